"""H u by centred differences: 9 points in 2D, and 19 in 3D."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from ..grid.partition import index_in, widened
from ..kernels.cache import equation_kernels, sensitivity_kernels
from ..problem.geometry import Block
from ..runtime.events import LINEARISE, RESIDUAL, SMOOTH
from .operator import HESSIAN_FLOPS, Operator
from .scheme import Scheme

_ROOT_FLOPS = {1: 5, 2: 30, 3: 150}


class Centred(Scheme):
    @property
    def _kernels(self) -> SimpleNamespace:
        return equation_kernels(self.grid.dim, self.k)

    def _flops(self, beyond_root: int = 0) -> int:
        return (HESSIAN_FLOPS[self.grid.dim] + _ROOT_FLOPS[self.k] + beyond_root) * self.grid.size

    def roots(self, ghosted: np.ndarray, out: np.ndarray) -> None:
        if self.grid.is_active:
            with RESIDUAL(self._flops()):
                self._kernels.residual(ghosted, self.source.values, out, *self.boundary.closure.geometry)

    def root_slabs(self, ghosted: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        grid = self.grid
        if len(grid.slabs) < 2:
            yield from super().root_slabs(ghosted)
            return
        self.source.update(ghosted)
        buffer = np.zeros((*self.u.shape[:-1], max(len(slab[-1]) for slab in grid.slabs)), order="F")
        offset = np.where(np.arange(3) == grid.dim - 1, 1, grid.geometry[1])
        for slab in grid.slabs:
            s = buffer[..., : len(slab[-1])]
            with RESIDUAL(self._flops() * s.size / grid.size):
                self._roots_in(slab, ghosted, s, offset)
            yield slab, s

    def _roots_in(self, slab: Block, ghosted: np.ndarray, out: np.ndarray, offset: np.ndarray) -> None:
        """`out` and `offset` are for the slab alone."""
        grid = self.grid
        around, f = index_in(grid.ghosted, widened(slab, 1))[-1], self.source.values[index_in(grid.owned, slab)]
        self._kernels.residual(ghosted[..., around], f, out, grid.geometry[0], offset)

    def new_operator(self, may_have_lower_order: bool = True) -> Operator:
        return Operator(self.boundary.closure, self.source.depends_on_u and may_have_lower_order)

    def laplacian(self) -> Operator:
        return self.new_operator(may_have_lower_order=False).as_laplacian()

    def linearise(self, ghosted: np.ndarray, operator: Operator, lift: float = 0.0) -> None:
        if (stiffness := self._second_order(ghosted, operator, lift)) is not None:
            self.source.linearise(ghosted, operator, stiffness)
        operator.finish()

    def _second_order(self, ghosted: np.ndarray, operator: Operator, lift: float) -> np.ndarray | None:
        """Fill in A. Returns 1 / (∂s/∂f) if f depends on u."""
        grid, f, geometry = self.grid, self.source.values, self.boundary.closure.geometry
        stiffness = grid.zeros() if self.source.depends_on_u else None
        if grid.is_active:
            with LINEARISE(self._flops(20)):
                self._kernels.coefficients(ghosted, f, lift, operator.second_order, *geometry)
                if stiffness is not None:
                    sensitivity_kernels(grid.dim, self.k).stiffness(ghosted, f, lift, stiffness, *geometry)
        return stiffness

    def relax(self, ghosted: np.ndarray, target: np.ndarray | None, omega: float, sweeps: int = 1) -> None:
        for _ in range(sweeps):
            if self.grid.is_active:
                self._sweep(ghosted, target, omega)
            self.grid.update_ghosts(ghosted)

    def _sweep(self, ghosted: np.ndarray, target: np.ndarray | None, omega: float) -> None:
        f, space = self.source.values, (self.grid.scratch, *self.boundary.closure.geometry)
        with SMOOTH(self._flops(25)):
            goal = (f, False) if target is None else (target, True)
            self._kernels.relax(ghosted, f, *goal, self.boundary.level, omega, *space)

    def relax_in_row_order(self, ghosted: np.ndarray) -> None:
        if self.grid.is_active:
            with SMOOTH(self._flops()):
                self._kernels.gauss_seidel(ghosted, self.source.values, *self.boundary.closure.geometry)

    def symmetric_function(self, ghosted: np.ndarray, order: int) -> np.ndarray:
        out = self.grid.zeros()
        if self.grid.is_active:
            with RESIDUAL(self._flops()):
                self._kernels.symmetric_function(ghosted, order, out, *self.boundary.closure.geometry)
        return out

    def linearise_polynomial(self, ghosted: np.ndarray, operator: Operator) -> None:
        if self.grid.is_active:
            with LINEARISE(self._flops()):
                self._kernels.polynomial_coefficients(ghosted, operator.coefficients, *self.boundary.closure.geometry)
