"""The finest grid as a DMDA, which splits it among the ranks and carries its ghosts."""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..problem.geometry import Bounds
from ..runtime.events import GHOSTS
from .grid import Grid
from .layout import Layout
from .partition import Partition

# A DMDA's index sets and scatters cost about 95 ns and 45 bytes a point, as much as a whole full-multigrid solve.
MOST_POINTS_A_RANK = 10**6


def finest_grid(comm: MPI.Comm, box: Bounds, layout: Layout, needs_dmda: bool = False) -> Grid:
    """With large blocks or idle ranks, which a DMDA does not allow, the same blocks go without one."""
    cells, processes = layout
    is_small = math.prod(n + 1 for n in cells) <= MOST_POINTS_A_RANK * comm.size
    if math.prod(processes) < comm.size or not (is_small or needs_dmda):
        return Grid(comm, box, cells, Partition.even(cells, processes))
    dmda = create_dmda(comm, layout)
    return Grid(comm, box, cells, Partition(dmda.getOwnershipRanges()), dmda, DmdaHalo(dmda) if is_small else None)


def create_dmda(comm: MPI.Comm, layout: Layout) -> PETSc.DMDA:
    return PETSc.DMDA().create(
        sizes=[n + 1 for n in layout.cells],
        proc_sizes=layout.processes,
        stencil_type=PETSc.DMDA.StencilType.BOX,
        stencil_width=1,
        comm=comm,
    )


class DmdaHalo:
    def __init__(self, dmda: PETSc.DMDA) -> None:
        self.dmda = dmda

    def update(self, ghosted: np.ndarray) -> None:
        with GHOSTS():
            local = PETSc.Vec().createWithArray(ghosted.ravel("F"), comm=PETSc.COMM_SELF)
            self.dmda.localToLocal(local, local)
            local.destroy()

    def destroy(self) -> None:
        """The grid owns the DMDA."""
