"""The discrete problem on one grid: S_k(H_d u) = f at interior points, u = g on the boundary.

This is the seam between the discretisation and the methods: they call nothing else that knows the equation.
"""

import numpy as np

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..kernels.cache import equation_kernels
from ..runtime.events import LINEARISE, RESIDUAL, SAMPLE, SMOOTH
from .operator import HESSIAN_FLOPS, Operator

_ROOT_FLOPS = {1: 5, 2: 30, 3: 150}


class Scheme:
    """`f` and the iterate `u` are owned arrays. The boundary of `u` holds g. The solution is `u` + `offset`."""

    def __init__(
        self, hierarchy: Hierarchy, grid: Grid, k: int, f: np.ndarray, u: np.ndarray, offset: float = 0.0
    ) -> None:
        self.hierarchy, self.grid, self.k, self.f, self.u = hierarchy, grid, k, f, u
        self.offset = offset
        self.boundary = [(face, u[face].copy()) for face in grid.faces]
        self._kernels = equation_kernels(grid.dim, k)
        self._flops = (HESSIAN_FLOPS[grid.dim] + _ROOT_FLOPS[k]) * grid.size
        self._sampled: dict[Grid, Scheme] = {}

    def on(self, grid: Grid) -> "Scheme":
        """The same problem on a coarser grid, with f and g taken from this one's."""
        if grid not in self._sampled:
            f, u = grid.zeros(), grid.new_iterate()
            self.hierarchy.transfer("cubic-inner", self.grid, grid)(self.f, f)
            self.hierarchy.transfer("cubic", self.grid, grid)(self.u, u)
            if self.k > 1:
                with SAMPLE():
                    np.maximum(f, 0, out=f)
            self._sampled[grid] = Scheme(self.hierarchy, grid, self.k, f, u, self.offset)
        return self._sampled[grid]

    def with_source(self, k: int, f: np.ndarray) -> "Scheme":
        """Another equation for the same u."""
        return Scheme(self.hierarchy, self.grid, k, f, self.u, self.offset)

    def impose_boundary(self) -> None:
        for face, g in self.boundary:
            self.u[face] = g

    def boundary_residual(self, u: np.ndarray, out: np.ndarray) -> None:
        for face, g in self.boundary:
            out[face] = (u[face] - g) * Operator.boundary_weight(self.grid)

    def residual(self, ghosted: np.ndarray, out: np.ndarray) -> None:
        """out = s at interior points: the largest real root of S_k(H + sI) = f."""
        if self.grid.is_active:
            with RESIDUAL(self._flops):
                self._kernels.residual(ghosted, self.f, out, *self.grid.geometry)

    def symmetric_function(self, ghosted: np.ndarray, order: int) -> np.ndarray:
        """S_order(H u) at interior points, and 0 on the boundary."""
        out = self.grid.zeros()
        if self.grid.is_active:
            with RESIDUAL(self._flops):
                self._kernels.symmetric_function(ghosted, order, out, *self.grid.geometry)
        return out

    def polynomial_residual(self, ghosted: np.ndarray) -> np.ndarray:
        return self.f - self.symmetric_function(ghosted, self.k)

    def linearise(self, ghosted: np.ndarray, operator: Operator, lift: float = 0.0) -> None:
        """Make the operator the derivative of s, taken at a Hessian that is `lift` more convex."""
        if self.grid.is_active:
            with LINEARISE(self._flops + 20 * self.grid.size):
                out = operator.coefficients
                self._kernels.coefficients(ghosted, self.f, lift, out, self.grid.scratch, *self.grid.geometry)

    def linearise_polynomial(self, ghosted: np.ndarray, operator: Operator) -> None:
        """Make the operator the derivative of f − S_k."""
        if self.grid.is_active:
            with LINEARISE(self._flops):
                self._kernels.polynomial_coefficients(ghosted, operator.coefficients, *self.grid.geometry)

    def relax(self, ghosted: np.ndarray, target: np.ndarray | None, omega: float) -> None:
        """One vectorised sweep towards s = target, or 0. Ghosts are current before and after."""
        if self.grid.is_active:
            with SMOOTH(self._flops + 25 * self.grid.size):
                goal = (self.f, False) if target is None else (target, True)
                self._kernels.relax(ghosted, self.f, *goal, omega, self.grid.scratch, *self.grid.geometry)
        self.grid.update_ghosts(ghosted)

    def relax_in_row_order(self, ghosted: np.ndarray) -> None:
        if self.grid.is_active:
            with SMOOTH(self._flops):
                self._kernels.gauss_seidel(ghosted, self.f, *self.grid.geometry)
