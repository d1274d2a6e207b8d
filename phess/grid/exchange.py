"""Moving blocks of a grid between ranks, with a PetscSF.

It lists only the points that cross ranks or the ends of the grid, where a DMDA lists every point, and it allows
idle ranks.
"""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..problem.geometry import Block
from ..runtime.events import GHOSTS
from .partition import Partition, index_in, overlap, positions_in, shape_of, without


def _unit(array: np.ndarray) -> MPI.Datatype:
    return MPI.FLOAT if array.dtype == np.float32 else MPI.DOUBLE


class Exchange:
    """Links the arrays of a partitioned grid (ghosted or owned) to a buffer that holds any `wanted` block."""

    def __init__(self, comm: MPI.Comm, partition: Partition, ghosted: bool, wanted: Block) -> None:
        held, own = partition.block(comm.rank, ghosted), overlap(wanted, partition.block(comm.rank))
        self.in_array, self.in_buffer = index_in(held, own), index_in(wanted, own)
        links = [np.empty((0, 3), PETSc.IntType)]
        for part in without(wanted, own):
            columns = positions_in(wanted, part), *partition.locate(part, ghosted)
            links.append(np.stack([column.ravel("F") for column in columns], 1).astype(PETSc.IntType))
        graph = np.concatenate(links)
        graph = graph[np.argsort(graph[:, 0], kind="stable")]
        self.forest = PETSc.SF().create(comm)
        self.forest.setGraph(math.prod(shape_of(held)), graph[:, 0].copy(), graph[:, 1:].ravel())

    def fetch(self, array: np.ndarray, buffer: np.ndarray) -> None:
        """Fill the buffer from the owners. It may be the ghosted array itself."""
        with GHOSTS():
            self.forest.bcastBegin(_unit(array), array, buffer, MPI.REPLACE)
            if buffer is not array:
                buffer[self.in_buffer] = array[self.in_array]
            self.forest.bcastEnd(_unit(array), array, buffer, MPI.REPLACE)

    def update(self, ghosted: np.ndarray) -> None:
        """If the wanted block is the ghosted one, this is a grid's halo."""
        self.fetch(ghosted, ghosted)

    def sum_into(self, array: np.ndarray, buffer: np.ndarray) -> None:
        """Set the owners' values to the sum of all ranks' buffers."""
        with GHOSTS():
            array.fill(0)
            array[self.in_array] = buffer[self.in_buffer]
            self.forest.reduceBegin(_unit(array), buffer, array, MPI.SUM)
            self.forest.reduceEnd(_unit(array), buffer, array, MPI.SUM)

    def destroy(self) -> None:
        self.forest.destroy()
