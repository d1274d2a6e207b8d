"""A refinement study: one problem on several grids."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

from .. import driver
from ..errors import Interrupted, SolveError
from ..grid.transfer import Transfer
from ..problem.problem import Problem
from ..solution import Solution


class Line(NamedTuple):
    method: str
    cells: tuple[int, ...]
    error: float | None  # with no exact solution, the difference from the grid before
    rate: float | None
    iterations: int
    seconds: float
    failure: str | None


def refine(problem: Problem, grids: Sequence[tuple[int, ...]], method: str, comm: MPI.Comm) -> Iterator[Line]:
    before: tuple[Solution, float | None] | None = None
    for cells in grids:
        try:
            solution = driver.solve(problem, cells, method, comm)
        except Interrupted:
            raise
        except SolveError as failure:
            report, before = failure.report, None
            yield Line(method, cells, None, None, report.get("iterations", 0), report.get("seconds", 0), str(failure))
            continue
        report, rate = solution.report, None
        error = report["max_error"]
        if before and error is None:
            error = _difference(solution, before[0])
        if before and error and before[1]:
            refinement = math.prod(report["cells"]) / math.prod(before[0].report["cells"])
            rate = math.log(before[1] / error) / math.log(refinement) * problem.dim
        before = solution, error
        yield Line(method, tuple(report["cells"]), error, rate, report["iterations"], report["seconds"], None)


def _difference(fine: Solution, coarse: Solution) -> float:
    """max |fine − coarse| over the coarse points."""
    with fine._grid() as source, coarse._grid() as target:
        values, transfer = target.zeros(), Transfer("cubic", source, False, target, False)
        transfer(fine.local, values)
        transfer.destroy()
        return target.extremes(values - coarse.local)[0].magnitude
