"""Optimal transport: det(I + D²u) = c ρ₀(x) / ρ₁(x + ∇u), on a box with no Dirichlet side.

Both densities are scaled to mean 1, so c is near 1. It is the c that makes the mean of s equal to 1.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grid.exchange import Exchange
from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.partition import shape_of
from ..kernels.cache import transport_kernels
from ..kernels.primitives import SINGLE
from ..problem.geometry import PERIODIC, folded, point_text
from .densities import Density, SplineDensity, blurred_where_thin, coarsened, spline_at_points
from .operator import Operator
from .scheme import Scheme
from .source import Source
from .varying import Slab, VaryingSource

_MOST_RESCALINGS = 8
_LEAST_BLURRED, _FIRST_BLURRED, _MOST_BLURRED = 1 / 32, 1 / 4, 16
_FLAT = 1e-9  # a volume that rounding cannot tell from 0
_MASS_TOLERANCE = 0.005


class Densities(NamedTuple):
    source: np.ndarray  # at the grid's points
    target: Density
    # What coarser grids take their means from.
    source_samples: np.ndarray
    target_samples: np.ndarray


class Transport(VaryingSource):
    def __init__(self, grid: Grid, densities: Densities, ratio_of_masses: float, is_finest: bool = True) -> None:
        super().__init__(grid)
        self.densities, self.ratio_of_masses = densities, ratio_of_masses
        self._given_target = densities.target
        # With a smaller c, much of the source has gone to a few huge cells where the target is thin.
        self._least_factor = 0.85 if is_finest else 0.0
        self.is_finest = is_finest
        self.factor = 1.0  # c
        self.blurred = {"source": 0.0, "target": 0.0}  # below these shares of their means
        self._slope = 1 / grid.dim  # of the mean of s, by log c
        self._tries: list[tuple[float, float]] = []

    def on(self, finer: Scheme, coarse: Scheme) -> "Transport":
        """A density that the coarser grid does not resolve is blurred to what it does: point values would mislead."""
        fine, hierarchy, grid = self.densities, finer.hierarchy, coarse.grid
        source, source_is_resolved = coarsened(hierarchy, self.grid, grid, fine.source_samples)
        target, target_is_resolved = coarsened(hierarchy, self.grid, grid, fine.target_samples)
        if source_is_resolved:
            hierarchy.transfer("cubic", self.grid, grid)(fine.source, at_points := grid.zeros())
        else:
            at_points = spline_at_points(grid, source)
        function = self._given_target if target_is_resolved else SplineDensity(grid, target)
        return Transport(
            grid, Densities(np.maximum(at_points, 0), function, source, target), self.ratio_of_masses, False
        )

    def eased(self, hierarchy: Hierarchy, is_folded: bool) -> "Transport | None":
        """Folds come from a rough source, and stalls from a rough target."""
        name = "source" if is_folded else "target"
        if self.blurred[name] >= _MOST_BLURRED:
            return None
        return self._with_blur(hierarchy, name, max(_FIRST_BLURRED, 4 * self.blurred[name]))

    def sharpened(self, hierarchy: Hierarchy) -> "Transport | None":
        level = self.blurred["target"]
        if not level:
            return None
        sharper = self._with_blur(hierarchy, "target", level / 2 if level > _LEAST_BLURRED else 0)
        sharper._least_factor = min(0.98, self.factor - 0.005)  # it is no gain if it loses mass
        return sharper

    def following(self, hierarchy: Hierarchy, coarser: Source) -> "Transport":
        assert isinstance(coarser, Transport)
        self.factor, level = coarser.factor, coarser.blurred["target"]
        return self._with_blur(hierarchy, "target", level) if level else self

    def _with_blur(self, hierarchy: Hierarchy, name: str, level: float) -> "Transport":
        grid, densities, eased = self.grid, self.densities, copy.copy(self)
        if name == "source":
            source = spline_at_points(grid, blurred_where_thin(hierarchy, grid, densities.source_samples, level))
            eased.densities = densities._replace(source=source)
        elif not level:
            eased.densities = densities._replace(target=self._given_target)
        else:
            target = SplineDensity(grid, blurred_where_thin(hierarchy, grid, densities.target_samples, level))
            eased.densities = densities._replace(target=target)
        eased.blurred = self.blurred | {name: level}
        return eased

    def fault(self, u: np.ndarray, level: float) -> tuple[str, str] | None:
        if abs(level - 1) > 1e-3 or self.factor < self._least_factor:
            return "DIVERGED_STALLED", "found no map that balances the masses"
        if self.is_finest and (volume := self._least_volume(u)) < -_FLAT:
            return "FOLDED", f"converged to a map that folds a cell, to {volume:.2g} of its volume"
        return None

    def _least_volume(self, u: np.ndarray) -> float:
        grid = self.grid
        # The cells whose first corner is this rank's, and a layer around their corners.
        axes = zip(grid.owned, grid.cells, strict=True)
        block = tuple(range(side.start - 1, min(side.stop, n) + 2) if side else side for side, n in axes)
        exchange, arrays = Exchange(grid.comm, grid.partition, False, block), []
        for owned in (u, self.densities.source):
            arrays.append(np.empty(shape_of(block), order="F"))
            exchange.fetch(owned, arrays[-1])
        exchange.destroy()
        volume = transport_kernels(grid.dim).least_volume(*arrays, 1 / np.array(grid.spacing)) if all(block) else 1.0
        return grid.comm.allreduce(volume, MPI.MIN)

    @property
    def constant(self) -> float:
        """c, for the densities as they were given."""
        return self.factor * self.ratio_of_masses

    def pictured(self) -> dict[str, np.ndarray]:
        return {"source": self.densities.source_samples, "target": self.densities.target_samples}

    def doubts(self) -> list[str]:
        doubts = [
            f"the grid does not resolve the {name}, so its part below {level:g} times its mean was blurred, the more "
            "the thinner it is; the map is for that density. Use more cells, or -floor"
            for name, level in self.blurred.items()
            if level
        ]
        if abs(self.factor - 1) > _MASS_TOLERANCE:
            doubts.append(
                f"the grid does not resolve the densities: c is {self.factor:.3g} times the ratio of their masses, "
                "and should equal it. Use more cells, or smooth them"
            )
        return doubts

    def value(self, slab: Slab) -> Any:
        points = self._moved(slab)[0]
        target = self.densities.target.at(points)
        if (bad := (target <= 0) | ~np.isfinite(target)).any() and np.isfinite(points).all():
            where = point_text([x[np.broadcast_to(bad, x.shape)][0] for x in points])
            raise InputError(f"the target must be positive and finite, but is not at {where}; try -floor 0.01")
        return self.factor * self.densities.source[slab.where] / target

    def lower_order(self, slab: Slab, stiffness: np.ndarray) -> list[Any]:
        """Also turns the stiffness into the rows' weights."""
        points, signs = self._moved(slab)
        target, slopes = self.densities.target.with_slopes(points)
        stiffness *= target
        by_slope = -self.values[slab.where] / stiffness
        return [
            slope * (by_slope if np.ndim(sign) == 0 else by_slope * sign)
            for slope, sign in zip(slopes, signs, strict=True)
        ]

    def _moved(self, slab: Slab) -> tuple[list[np.ndarray], list[Any]]:
        """x + ∇u, folded into the box, and −1 where that mirrors it."""
        points, signs = [], []
        for x, shift, (low, high), side in zip(
            slab.coordinates, slab.gradient, self.grid.box, self.grid.sides, strict=True
        ):
            points.append(moved := np.add(shift, x, out=shift))
            signs.append(1.0)
            if moved.min() < low or moved.max() > high:
                signs[-1] = 1.0 if side == PERIODIC else np.where((moved < low) | (moved > high), -1.0, 1.0)
                points[-1] = low + folded(moved - low, high - low, side)
        return points, signs

    def update(self, ghosted: np.ndarray) -> None:
        super().update(ghosted)
        self._tries.clear()

    def rescale(self, level: float, residual: np.ndarray) -> bool:
        """A secant step on log c."""
        size = self.grid.extremes(residual)[0].norm / math.sqrt(self.grid.points)
        if not abs(level - 1) > max(1e-3 * size, 1e-15) or len(self._tries) == _MOST_RESCALINGS:
            return False
        logarithm = math.log(self.factor)
        if self._tries and abs(logarithm - self._tries[-1][0]) > 1e-12:
            self._slope = max((level - self._tries[-1][1]) / (logarithm - self._tries[-1][0]), 1e-3)
        self._tries.append((logarithm, level))
        change = math.exp(np.clip(logarithm + np.clip((1 - level) / self._slope, -1, 1), -3, 3) - logarithm)
        self.factor *= change
        self.values *= change
        return True

    def linearise(self, ghosted: np.ndarray, operator: Operator, stiffness: np.ndarray) -> None:
        """In the continuum, ρ₁ times the stiffness turns the operator into −div(ρ₁ cof(I + D²u) ∇δ)."""
        response = np.divide(self.values, stiffness, out=np.empty_like(stiffness, SINGLE))
        response /= self.grid.mean(response)
        super().linearise(ghosted, operator, stiffness)
        operator.closure.response, operator.row_weights = response, stiffness.astype(SINGLE)
