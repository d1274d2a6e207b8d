"""The whole of a field on one rank, or on all."""

import numpy as np
from mpi4py import MPI

from .partition import Partition, index_in, shape_of


def gather(comm: MPI.Comm, partition: Partition, local: np.ndarray, root: int | None) -> np.ndarray | None:
    """`local` may have further axes after the grid's."""
    components = local.shape[len(partition.whole) :]
    whole = np.empty(shape_of(partition.whole) + components) if root in (None, comm.rank) else None
    # Block by block: a single Gatherv would overflow MPI's 32-bit counts, and need a second copy.
    for rank, block in partition.owners(partition.whole):
        part = np.ascontiguousarray(local) if rank == comm.rank else np.empty(shape_of(block) + components)
        if root is None:
            comm.Bcast(part, rank)
        elif rank != root and comm.rank == rank:
            comm.Send(part, root)
        elif rank != root and comm.rank == root:
            comm.Recv(part, rank)
        if whole is not None:
            whole[index_in(partition.whole, block)] = part
    return whole
