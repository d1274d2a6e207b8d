"""A solution, spread over the ranks that computed or loaded it."""

import contextlib
import os
from typing import Any

import numpy as np
from mpi4py import MPI

from .errors import InputError, require
from .grid.derivatives import gradient, hessian
from .grid.grid import Grid
from .grid.partition import Partition, index_in, process_grid, shape_of
from .grid.redistribute import redistribute
from .output.atomic import check_writable
from .output.formats import FRAMES, Record, read_description, write_field
from .problem.fields import Field, Formula
from .problem.files.opening import open_data
from .runtime.failure import all_or_abort, together


class Solution:
    """What `phess.solve` and `phess.load` return. Call its methods on all ranks.

    Arrays are indexed [x, y, z] and include the boundary.
    """

    def __init__(self, record: Record, processes: tuple[int, ...], exact: Field | None) -> None:
        self._record, self._processes, self._exact = record, processes, exact

    def __repr__(self) -> str:
        return f"<Solution of {self.report['problem']['name']} on {self._record.cells} cells: {self.report['reason']}>"

    @property
    def local(self) -> np.ndarray:
        """This rank's part, `gather()[index]`. It is empty on a rank that the grid had no room for."""
        return self._record.local

    @property
    def index(self) -> tuple[slice, ...]:
        """Where `local` lies in the whole grid."""
        return index_in(tuple(map(range, self._record.shape)), self._record.block)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The whole grid's points along each axis."""
        return tuple(self._record.axes)

    @property
    def report(self) -> dict[str, Any]:
        return self._record.report

    def gather(self, part: np.ndarray | None = None, *, root: int | None = None) -> np.ndarray | None:
        """The whole of u, or of `gradient()` or `hessian()`: on all ranks, or on `root` with None elsewhere."""
        record = self._record
        part = record.local if part is None else np.asarray(part, float)
        with all_or_abort(record.comm):
            with together(record.comm):
                if root is not None and root not in range(record.comm.size):
                    raise InputError(f"root must be a rank from 0 to {record.comm.size - 1}, not {root!r}")
                if part.shape[: len(record.cells)] != record.local.shape:
                    raise InputError(
                        f"an array of shape {part.shape} does not match the local part, {record.local.shape}"
                    )
            receives = root in (None, record.comm.rank)
            wanted = tuple(range(n if receives else 0) for n in record.shape)
            whole = redistribute(record.comm, record.block, part, wanted, "C")
        return whole if receives else None

    def gradient(self) -> np.ndarray:
        """This rank's part of the gradient, [x, y, z, i]: centred differences, one-sided on the boundary."""
        with self._grid() as grid:
            return gradient(grid, self.local)

    def hessian(self) -> np.ndarray:
        """This rank's part of the scheme's Hessian, [x, y, z, i, j]. It is NaN on the boundary."""
        with self._grid() as grid:
            return hessian(grid, self.local)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npy, .h5 or .vtr file."""
        with all_or_abort(self._record.comm):
            check_writable(self._record.comm, os.fspath(path), FRAMES)
            write_field(self._record, os.fspath(path))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, slice: str | None = None, title: str | None = None
    ) -> Any:
        """Draw u, its error and the convergence history, in 3D on a plane such as "z=0.5".

        Writes a .png, .pdf or .svg file if one is named. Returns the Matplotlib figure on rank 0.
        """
        with all_or_abort(self._record.comm):
            with together(self._record.comm):
                require("matplotlib.figure", "drawing")
            from .output.plot import plot_solution  # Matplotlib takes long to import

            return plot_solution(self._record, self._exact, None if path is None else os.fspath(path), slice, title)

    @contextlib.contextmanager
    def _grid(self) -> Any:
        record = self._record
        grid = Grid(record.comm, record.problem["box"], record.cells, self._processes)
        with all_or_abort(record.comm):
            try:
                yield grid
            finally:
                grid.destroy()


def load(path: str, comm: MPI.Comm) -> Solution:
    with all_or_abort(comm), together(comm):
        problem, report, history = read_description(path)
        data = open_data("the solution", path, problem["dim"])
        processes = process_grid(data.cells, comm.size, (None,) * problem["dim"]) or ()
        block = Partition(data.cells, processes).block(comm.rank)
        record = Record(comm, data.cells, block, np.empty(shape_of(block), order="F"), problem, report, history)
        data.fill(record.local, block, record.axes)
    try:
        exact = Formula("the exact solution", problem["exact"] or "", problem["dim"])
    except InputError:  # there is none, or it was not a formula
        exact = None
    return Solution(record, processes, exact)
