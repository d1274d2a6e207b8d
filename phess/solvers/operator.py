"""The linear operator L u = −A : H_d u on one grid, with multiples of the identity as boundary rows."""

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.partition import shape_of
from ..kernels.cache import linear_kernels
from ..runtime.events import APPLY, SMOOTH

HESSIAN_FLOPS = {2: 12, 3: 24}
# The entries of A that are stored, in order.
COMPONENTS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))}


class Operator:
    """Also the context of a matrix-free PETSc Mat.

    A is stored in single precision. That halves the memory traffic, and a Jacobian needs no more digits.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.is_symmetric = False  # once its boundary columns are dropped
        self.coefficients = np.empty((*shape_of(grid.owned), len(COMPONENTS[grid.dim])), np.float32, order="F")
        self.coefficients.fill(0)
        self._kernels = linear_kernels(grid.dim)
        self._flops = (HESSIAN_FLOPS[grid.dim] + 2 * len(COMPONENTS[grid.dim])) * grid.size

    @classmethod
    def laplacian(cls, grid: Grid) -> "Operator":
        """−Δ_d."""
        operator = cls(grid)
        operator.coefficients[..., : grid.dim] = 1
        operator.is_symmetric = True
        return operator

    @staticmethod
    def boundary_weight(grid: Grid) -> float:
        """About the diagonal of the other rows."""
        return 2 / min(grid.spacing) ** 2

    def average(self, finer: "Operator", hierarchy: Hierarchy, work: np.ndarray) -> None:
        """Take the local means of a finer operator's A."""
        restrict = hierarchy.transfer("average", finer.grid, self.grid)
        for component in range(self.coefficients.shape[-1]):
            restrict(finer.coefficients[..., component], work)
            self.coefficients[..., component] = work

    def apply(self, ghosted: np.ndarray, b: np.ndarray | None, out: np.ndarray) -> None:
        """At interior points, out = b − L x, or L x if there is no b."""
        if self.grid.is_active:
            with APPLY(self._flops):
                # The stand-in for b must not be `out`: overlapping arrays take the scalar loop.
                source = (ghosted, False) if b is None else (b, True)
                self._kernels.apply(ghosted, self.coefficients, *source, out, *self.grid.geometry)

    def relax(self, ghosted: np.ndarray, b: np.ndarray, lines: int | None, omega: float) -> None:
        """One sweep by points or by lines along an axis (x-lines ignore omega). Ghosts are current before and after."""
        if self.grid.is_active:
            system, space = (ghosted, self.coefficients, b), (self.grid.scratch, *self.grid.geometry)
            with SMOOTH(self._flops + 15 * self.grid.size):
                if lines is None:
                    self._kernels.relax_points(*system, omega, *space)
                elif lines == 0:
                    self._kernels.relax_x_lines(*system, *space)
                else:
                    self._kernels.relax_cross_lines(*system, lines, omega, *space)
        self.grid.update_ghosts(ghosted)

    def diagonal(self) -> np.ndarray:
        result = self.coefficients[..., : self.grid.dim] @ (2 / np.square(self.grid.spacing))
        for face in self.grid.faces:
            result[face] = self.boundary_weight(self.grid)
        return result

    def zero_guess(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A ghosted start for solving into x: 0, with the boundary rows solved."""
        ghosted = self.grid.room_for(x)
        ghosted.fill(0)
        for face in self.grid.faces:
            ghosted[self.grid.own_part][face] = b[face] / self.boundary_weight(self.grid)
        return ghosted

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source, result = self.grid.read(x), self.grid.write(y)
        self.apply(self.grid.with_ghosts(source), None, result)
        for face in self.grid.faces:
            result[face] = source[face] * self.boundary_weight(self.grid)

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self.grid.write(diagonal)[...] = self.diagonal()

    def SOR(
        self, mat: PETSc.Mat, b: PETSc.Vec, omega: float, kind: int, shift: float, outer: int, inner: int, x: PETSc.Vec
    ) -> None:
        source, result = self.grid.read(b), self.grid.write(x)
        from_zero = kind & PETSc.Mat.SORType.ZERO_INITIAL_GUESS
        ghosted = self.zero_guess(source, result) if from_zero else self.grid.with_ghosts(result)
        for _ in range(outer * inner):
            self.relax(ghosted, source, None, omega)
        self.grid.copy_back(ghosted, result)
