"""The default preconditioner: matrix-free geometric multigrid for L u = −A : H_d u.

Coarse operators average A. Where A is nearly isotropic, one V-cycle with a point smoother does. Near a singularity
A couples strongly along some axes only, and not the same ones everywhere. Then one V-cycle for each axis follow
each other: it solves whole lines along that axis, and coarsens the others.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..grid.hierarchy import Hierarchy
from ..problem.operations import AXES
from .operator import Operator

OMEGA = 1.15
POINT_SWEEPS = 2


@dataclass
class Smoothing:
    """What the grids of one solve have learnt from each other."""

    by_lines: bool = False


class Cycle:
    """A V-cycle from this operator down: by points, or by lines along the axis `lines`."""

    def __init__(
        self, hierarchy: Hierarchy, operator: Operator, lines: int | None, defect: np.ndarray
    ) -> None:
        self.hierarchy, self.operator, self.lines, self.defect = hierarchy, operator, lines, defect
        self.coarser: Cycle | None = None
        if coarse := hierarchy.coarser(operator.grid, lines):
            self.coarser = Cycle(hierarchy, Operator(coarse), lines, coarse.zeros())
            self.coarse_b, self.coarse_x = coarse.zeros(), coarse.zeros(ghosted=True)
            self.restrict = hierarchy.transfer("average", operator.grid, coarse)
            self.prolong = hierarchy.transfer("linear", coarse, operator.grid, True, True)

    def refresh(self) -> None:
        if self.coarser:
            self.coarser.operator.average(self.operator, self.hierarchy, self.coarse_b)
            self.coarser.refresh()

    def __call__(self, x: np.ndarray, b: np.ndarray) -> None:
        """Improve the ghosted x."""
        if not self.coarser:  # one point, or one line
            self.operator.relax(x, b, self.lines)
            return
        self._smooth(x, b)
        self.operator.apply(x, b, self.defect)
        self.restrict(self.defect, self.coarse_b)
        self.coarse_x.fill(0)
        self.coarser(self.coarse_x, self.coarse_b)
        self.prolong(self.coarse_x, x, add=True)
        self.operator.grid.update_ghosts(x)
        self._smooth(x, b)

    def _smooth(self, x: np.ndarray, b: np.ndarray) -> None:
        for _ in range(POINT_SWEEPS if self.lines is None else 1):
            self.operator.relax(x, b, self.lines, OMEGA)

    def describe(self) -> list[str]:
        grid = self.operator.grid
        return [
            f"{grid} on {grid.partition.ranks} rank(s)",
            *(self.coarser.describe() if self.coarser else []),
        ]


class Multigrid:
    """The context of a PETSc PC."""

    def __init__(self, hierarchy: Hierarchy, operator: Operator, smoothing: Smoothing) -> None:
        self.hierarchy, self.operator, self.smoothing = hierarchy, operator, smoothing
        self.defect = operator.grid.zeros()
        self.cycles: list[Cycle] = []

    def setUp(self, pc: PETSc.PC | None = None) -> None:
        wanted = list(range(self.operator.grid.dim)) if self.smoothing.by_lines else [None]
        if [cycle.lines for cycle in self.cycles] != wanted:
            self.cycles = [Cycle(self.hierarchy, self.operator, lines, self.defect) for lines in wanted]
        for cycle in self.cycles:
            cycle.refresh()

    def switch_to_lines(self) -> None:
        self.smoothing.by_lines = True
        self.setUp()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        grid = self.operator.grid
        source, result = grid.read(b), grid.write(x)
        ghosted = self.operator.zero_guess(source, result)
        for cycle in self.cycles:
            cycle(ghosted, source)
        grid.copy_back(ghosted, result)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        for cycle in self.cycles:
            smoother = "point SOR" if cycle.lines is None else f"zebra {AXES[cycle.lines]}-line"
            levels = cycle.describe()
            viewer.printfASCII(
                f"  matrix-free geometric multigrid: V-cycle, {smoother} smoother, levels={len(levels)}\n"
            )
            for level in levels:
                viewer.printfASCII(f"    {level}\n")
