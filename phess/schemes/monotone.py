"""The monotone scheme:  s = max over weights ρ ≥ 0 of sum 1 of  φ(A) f^(1/k) − Σ ρ_e d_e,   A = Σ ρ_e ê êᵀ,

where d_e is the second derivative along the lattice direction e. The best ρ, the policy, gives the Jacobian
−Σ ρ_e d_e. That is an M-matrix, and Newton's method is policy iteration.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.partition import shape_of
from ..grid.region import Region
from ..kernels.cache import monotone_kernels
from ..kernels.monotone import WORK_SPACE
from ..kernels.policy_quadratic import SLOTS
from ..problem.domain import Domain
from ..problem.fields import Pointwise
from ..runtime.events import LINEARISE, RESIDUAL, SAMPLE, SMOOTH
from ..runtime.failure import together
from .boundary import Boundary
from .curved import sample_ends, terms_of
from .scheme import Scheme
from .source import Source
from .sparse import SparseOperator


@functools.cache
def lattice_directions(dim: int, width: int) -> np.ndarray:
    """The coprime integer vectors with entries of at most that size, one of each ± pair. The shortest come first."""
    vectors = itertools.product(range(width, -width - 1, -1), repeat=dim)
    coprime = [e for e in vectors if math.gcd(*e) == 1 and e > (0,) * dim]
    return np.array(sorted(coprime, key=lambda e: (max(map(abs, e)), sum(map(abs, e)))))


def direction_vectors(units: np.ndarray, k: int) -> np.ndarray:
    """For k = 2, the traceless part of each ê êᵀ in an orthonormal basis; and else the unit vectors."""
    if k == 3:
        return units
    x, y, *z = units.T
    parts = [(x * x - y * y) / 2**0.5, 2**0.5 * x * y]
    if z:
        parts += [(x * x + y * y - 2 * z[0] ** 2) / 6**0.5, 2**0.5 * x * z[0], 2**0.5 * y * z[0]]
    return np.stack(parts, 1)


class Monotone(Scheme):
    has_coarse_levels = False
    width: int

    def __init__(
        self, hierarchy: Hierarchy, k: int, source: Source, boundary: Boundary, u: np.ndarray,
        domain: Domain | None, g: Pointwise, width: int,
    ) -> None:  # fmt: skip
        super().__init__(hierarchy, k, source, boundary, u)
        self.domain, self.g, self.width = domain, g, width
        self.cuttable_width: int | None = None  # if longer arms are to be used only where they are whole

    def with_width(self, width: int, cuttable_width: int) -> "Monotone":
        """With an iterate of its own."""
        other: Any = self._copy()
        other.width, other.cuttable_width, other.u = width, cuttable_width, self.u.copy("F")
        return other

    def set_width(self, width: int) -> None:
        """Before it is solved."""
        self.width = width
        self._coarser.clear()

    def _copy(self) -> Scheme:
        other = super()._copy()
        vars(other).pop("_tables", None)
        return other

    @property
    def stencil_grid(self) -> Grid:
        return self.hierarchy.widened(self.grid, self.width)

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """See `kernels/monotone.py`."""
        grid, directions = self.stencil_grid, lattice_directions(self.grid.dim, self.width)
        with SAMPLE(), together(grid.comm):
            region = Region(grid, self.domain, directions, is_free=self.boundary.closure.is_free)
            terms = terms_of(region, sample_ends(self.g, region) - self.offset)
        points = np.flatnonzero(region.is_free.ravel("F"))
        rows = np.full(len(points), -1)
        rows[np.searchsorted(points, region.cut)] = np.arange(len(region.cut))
        places = np.stack([region.in_ghosted(points), points, rows], 1).ravel()
        steps = region.arms @ np.cumprod([1, *shape_of(grid.ghosted)[:-1]])
        lengths = np.linalg.norm(directions * grid.spacing, axis=1)
        vectors = direction_vectors(directions * grid.spacing / lengths[:, None], self.k)
        policy = np.zeros((SLOTS + 1) * len(points), np.uint8), np.zeros((len(points), SLOTS))
        return places, steps, terms, lengths**-2, vectors, *policy

    def _visit(self, ghosted: np.ndarray, out: np.ndarray, updates: int) -> np.ndarray:
        """Returns u with the stencil's ghosts, after any updates."""
        grid, tables = self.stencil_grid, self._tables
        u = ghosted if grid is self.grid else grid.with_ghosts(ghosted[self.grid.own_part])
        if grid.is_active:
            cuttable = len(lattice_directions(grid.dim, self.cuttable_width or self.width))
            space = cuttable, self.boundary.closure.weight, np.empty(WORK_SPACE + len(tables[3]))
            monotone_kernels(grid.dim, self.k).visit(u, self.source.values, out, updates, *space, *tables)
        return u

    def roots(self, ghosted: np.ndarray, out: np.ndarray) -> None:
        with RESIDUAL():
            self._visit(ghosted, out, 0)

    def new_operator(self) -> SparseOperator:
        return SparseOperator(self.boundary.closure)

    def linearise(self, ghosted: np.ndarray, operator: Any, lift: float = 0.0) -> None:
        """With the policy of the last residual, which needs no lift."""
        grid, tables = self.stencil_grid, self._tables
        with LINEARISE():
            numbers = grid.numbers
            starts = np.concatenate([[0], numbers[grid.own_part].ravel("F")])
            most = grid.size + 2 * int(tables[-2][SLOTS :: SLOTS + 1].sum())
            rows = starts, np.empty(most, np.int64), np.empty(most)
            fill_rows = monotone_kernels(grid.dim, self.k).fill_rows
            fill_rows(numbers.ravel("F"), self.boundary.closure.weight, *rows, *tables)
            operator.rows = starts, rows[1][: starts[-1]], rows[2][: starts[-1]]

    def relax(self, ghosted: np.ndarray, target: np.ndarray | None, omega: float, sweeps: int = 1) -> None:
        assert target is None
        for _ in range(sweeps):
            self._sweep(ghosted, 1)
            self.grid.update_ghosts(ghosted)

    def relax_in_row_order(self, ghosted: np.ndarray) -> None:
        self._sweep(ghosted, 30)

    def _sweep(self, ghosted: np.ndarray, updates: int) -> None:
        with SMOOTH():
            u = self._visit(ghosted, self.source.values, updates)
            ghosted[self.grid.own_part] = u[self.stencil_grid.own_part]
