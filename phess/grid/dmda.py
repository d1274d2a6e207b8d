"""The requested grid as a DMDA: its size and process grid, from the user's -da_* options."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..problem.geometry import AXES, shape_text
from ..problem.problem import DEFAULT_CELLS
from ..runtime.options import UserOptions
from .grid import Grid
from .partition import process_grid


class Layout(NamedTuple):
    cells: tuple[int, ...]
    processes: tuple[int, ...]
    refinements: int | None  # from -snes_grid_sequence


def cell_counts(cells: Any, dim: int) -> tuple[int, ...]:
    counts = [cells] * dim if np.ndim(cells) == 0 else list(cells) * (dim if len(cells) == 1 else 1)
    if len(counts) != dim or not all(isinstance(n, int | np.integer) and n >= 2 for n in counts):
        raise InputError(f"cells must be one whole number, 2 or more, or {dim} of them; got {cells!r}")
    return tuple(map(int, counts))


def choose_layout(comm: MPI.Comm, dim: int, cells: Any, implied: Sequence[int] | None, options: UserOptions) -> Layout:
    """-da_grid_x counts points. -da_refine and -snes_grid_sequence refine the grid that is given, as in PETSc."""
    points = [options.integer(f"da_grid_{axis}", 3) for axis in AXES[:dim]]
    counts = cell_counts(cells if cells is not None else implied or DEFAULT_CELLS, dim)
    if cells is not None and any(given not in (None, n + 1) for given, n in zip(points, counts, strict=True)):
        raise InputError(f"-da_grid_* asks for other points than {shape_text(counts)} cells have; give one of the two")
    counts = tuple(given - 1 if given else n for given, n in zip(points, counts, strict=True))
    refinements = options.integer("snes_grid_sequence", 0)
    # With no size given there is no coarse grid to refine, and the sequence ends on the default one.
    doublings = refinements or 0 if cells is not None or any(points) else 0
    repeats = options.integer("da_refine", 0) or 0
    if repeats + doublings > 30:
        raise InputError(f"a grid that is refined {repeats + doublings} times is too large for any memory")
    ratios = [options.integer(f"da_refine_{axis}", 1) or 2 for axis in AXES[:dim]]
    counts = tuple(n * ratio**repeats * 2**doublings for n, ratio in zip(counts, ratios, strict=True))
    fixed = tuple(options.integer(f"da_processors_{axis}", 1) for axis in AXES[:dim])
    processes = process_grid(counts, comm.size, fixed)
    unconstrained = process_grid(counts, comm.size, (None,) * dim) or ()
    if processes is None or (np.prod(processes) < comm.size == np.prod(unconstrained)):
        wanted = shape_text([given or "any" for given in fixed])  # type: ignore[misc]
        raise InputError(f"-da_processors_*: {comm.size} ranks cannot split {shape_text(counts)} cells as {wanted}")
    return Layout(counts, processes, refinements)


def create_dmda(grid: Grid, options: UserOptions) -> PETSc.DMDA | None:
    """The DMDA whose global vectors are the grid's. A DMDA allows no idle ranks.

    Its index sets cost as much memory, and half as much time, as a whole full-multigrid solve. So a large grid
    gets one only if an option may use it.
    """
    wanted = grid.vector_sizes[1] <= 10**6 or options.matching("dm_|snes_(view_|monitor_|fd|type)|pc_type")
    if not wanted or grid.partition.ranks < grid.comm.size:
        return None
    dmda = PETSc.DMDA().create(
        sizes=[n + 1 for n in grid.cells],
        proc_sizes=grid.partition.processes,
        stencil_type=PETSc.DMDA.StencilType.BOX,
        stencil_width=1,
        comm=grid.comm,
    )
    return dmda
