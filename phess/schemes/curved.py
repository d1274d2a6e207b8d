"""u = g where a domain ends. Points outside it are unknowns too, which stay 0."""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grid.extension import extended
from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.partition import index_in, shape_of
from ..grid.region import Region
from ..kernels.cache import blend_kernels, mask_kernels
from ..kernels.primitives import SINGLE
from ..problem.domain import Domain
from ..problem.fields import Pointwise
from ..problem.geometry import point_text
from ..runtime.events import SAMPLE
from ..runtime.failure import together
from .boundary import Boundary, Closure
from .dirichlet import large_constant


class CutArms(Closure):
    """A short arm makes a large row, so the rows of the points beside the boundary are scaled to the usual size."""

    is_free: np.ndarray

    def __init__(self, hierarchy: Hierarchy, region: Region) -> None:
        super().__init__(region.grid)
        self.hierarchy, self.region, self.is_free = hierarchy, region, region.is_free
        self.scales, self.blends = np.empty(len(region.cut)), np.empty((len(region.cut), math.comb(self.grid.dim, 2)))
        blend_kernels(self.grid.dim).choose(region.fractions, self.blends, self.scales)
        self.places = np.stack([region.in_ghosted(region.cut), region.cut], 1).ravel()
        self.steps = region.arms @ np.cumprod([1, *shape_of(self.grid.ghosted)[:-1]])
        self._coarser: dict[Grid, CutArms] = {}

    @classmethod
    def find(cls, hierarchy: Hierarchy, domain: Domain, directions: np.ndarray) -> "CutArms":
        with SAMPLE(), together(hierarchy.comm):
            region = Region(hierarchy.finest, domain, directions)
        return cls(hierarchy, region)

    def on(self, grid: Grid) -> "CutArms":
        """A slit or a hole that falls between the coarser grid's points must still cut its arms."""
        if grid not in self._coarser:
            fine = self.region
            is_doubtful = ~fine.is_inside
            is_doubtful.ravel("F")[fine.suspects] = True
            hidden = self.means_on(grid, is_doubtful) > 0
            with SAMPLE(), together(grid.comm):
                region = Region(grid, fine.domain, fine.directions, hidden, 2 * fine.probes)
            self._coarser[grid] = CutArms(self.hierarchy, region)
        return self._coarser[grid]

    def means_on(self, coarse: Grid, mask: np.ndarray) -> np.ndarray:
        """At its interior points."""
        slabs = ((slab, mask[index_in(self.grid.owned, slab)].astype(SINGLE)) for slab in self.grid.slabs)
        self.hierarchy.transfer("average", self.grid, coarse).from_slabs(slabs, means := coarse.zeros(precision=SINGLE))
        return means

    @functools.cached_property
    def geometry(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        return self.grid.geometry[0], self.region.run_table

    def complete_product(self, x: np.ndarray, product: np.ndarray) -> None:
        mask_kernels().put_outside(product.ravel("F"), self.is_free.ravel("F").view("u1"), self.weight, x.ravel("F"))

    def complete_restriction(self, means: np.ndarray) -> None:
        self.clear_outside(means)
        means.ravel("F")[self.region.cut] *= self.scales

    def complete_correction(self, x: np.ndarray) -> None:
        self.clear_outside(x)

    def complete_diagonal(self, diagonal: np.ndarray) -> None:
        diagonal[~self.is_free] = self.weight

    def clear_outside(self, values: np.ndarray) -> None:
        """Of an owned or a ghosted array; ghosts stay as they are."""
        mask = self.is_free if values.shape == self.is_free.shape else self._is_free_or_ghost
        mask_kernels().put_outside(values.ravel("F"), mask.ravel("F").view("u1"), 0.0, values.ravel("F"))

    @functools.cached_property
    def _is_free_or_ghost(self) -> np.ndarray:
        mask = np.ones(shape_of(self.grid.ghosted), bool, order="F")
        mask[self.grid.own_part] = self.is_free
        return mask


class Curved(Boundary):
    closure: CutArms
    next_order = 3

    def __init__(self, closure: CutArms, g: Pointwise, offset: float | None = None) -> None:
        """With no offset, it chooses one."""
        self.closure, self.g, grid, region = closure, g, closure.grid, closure.region
        is_on_face = region.is_inside.copy("F")
        is_on_face[grid.interior] = False
        on_faces = np.flatnonzero(is_on_face.ravel("F"))
        self._given = np.concatenate([on_faces, region.pinned])
        self._given_in_ghosted = region.in_ghosted(self._given)
        with SAMPLE(), together(grid.comm):
            self._values = _checked(g, np.concatenate([region.coordinates(on_faces), region.pinned_to], axis=1))
            at_ends = sample_ends(g, region)
        everywhere = np.concatenate([self._values, at_ends])
        low = float(grid.comm.allreduce(everywhere.min(initial=math.inf), MPI.MIN))
        high = float(grid.comm.allreduce(everywhere.max(initial=-math.inf), MPI.MAX))
        self.swing, self.offset = max(high - low, 0), large_constant(low, high) if offset is None else offset
        self._values -= self.offset
        self._at_ends = at_ends - self.offset
        self.terms = terms_of(region, self._at_ends)
        self.unknowns = int(grid.total(np.count_nonzero(region.is_free)))
        self.is_usable = self.unknowns > grid.total(len(region.cut))

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        """The last arguments of the kernels in `kernels/cuts.py`."""
        return self.closure.places, self.closure.steps, self.terms, self.closure.blends, self.closure.scales

    @functools.cached_property
    def _at_ends_along(self) -> list[np.ndarray]:
        """For each axis, g at the ends of the cut arms along it."""
        directions = np.nonzero(self.closure.region.is_cut)[1] // 2
        return [self._at_ends[directions == axis] for axis in range(self.closure.grid.dim)]

    def slope_at_cuts(self, ghosted: np.ndarray, axis: int) -> np.ndarray:
        """Of the parabola through the ends of both arms along an axis."""
        closure, u, at = self.closure, ghosted.ravel("F"), self.closure.places[::2]
        arms, is_cut = slice(2 * axis, 2 * axis + 2), closure.region.is_cut
        ends = u[at + closure.steps[arms, None]]
        ends.T[is_cut[:, arms]] = self._at_ends_along[axis]
        (ahead, behind), (p, q) = ends - u[at], closure.region.fractions[:, arms].T
        return (ahead * q / p - behind * p / q) / ((p + q) * closure.grid.spacing[axis])

    def on(self, hierarchy: Hierarchy, grid: Grid, u: np.ndarray) -> "Curved":
        coarse = Curved(self.closure.on(grid), self.g, self.offset)
        coarse.impose(u)
        return coarse

    def impose(self, u: np.ndarray) -> None:
        self.closure.clear_outside(u)
        u.ravel("F")[self._given] = self._values

    def restore(self, ghosted: np.ndarray) -> None:
        self.closure.clear_outside(ghosted)
        ghosted.ravel("F")[self._given_in_ghosted] = self._values

    def complete_residual(self, u: np.ndarray, residual: np.ndarray) -> None:
        self.closure.complete_product(u, residual)
        residual.ravel("F")[self._given] -= self.closure.weight * self._values

    @contextlib.contextmanager
    def extending(self, values: np.ndarray, target: Grid, degree: int = 3) -> Iterator[None]:
        grid, inside = self.closure.grid, self.closure.region.is_inside
        if not np.remainder(grid.cells, target.cells).any():  # it takes points only
            yield
            return
        values[...] = extended(grid, np.where(inside, values, np.nan), degree)
        yield
        values *= inside

    def hide_outside(self, u: np.ndarray) -> None:
        np.copyto(u, np.nan, where=~self.closure.region.is_inside)


def terms_of(region: Region, at_ends: np.ndarray) -> np.ndarray:
    """See `kernels/cuts.py`."""
    terms = np.empty((len(region.cut), 2 * len(region.arms)))
    mask_kernels().fill_terms(region.fractions, region.cut_flags, at_ends, terms)
    return terms


def sample_ends(g: Pointwise, region: Region) -> np.ndarray:
    """g where the cut arms end."""
    parts, box = [np.empty(0)], np.array(region.grid.box).T[..., None]
    for starts, vectors in region.cut_arms():
        values = _at(g, (starts + vectors).clip(*box))
        if not np.isfinite(values).all():  # rounding may put an end outside
            values = np.where(np.isfinite(values), values, _checked(g, (starts + (1 - 1e-11) * vectors).clip(*box)))
        parts.append(values)
    return np.concatenate(parts)


def _checked(g: Pointwise, points: np.ndarray) -> np.ndarray:
    values = _at(g, points)
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(
            f"g must be finite on the boundary, but it is {values[bad[0]]} at {point_text(points[:, bad[0]])}"
        )
    return values


def _at(g: Pointwise, points: np.ndarray) -> np.ndarray:
    return np.broadcast_to(g.at(list(points)), points.shape[1]).copy() if points.size else np.empty(0)
