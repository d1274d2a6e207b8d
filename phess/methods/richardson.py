"""What the solutions on successive grids say about the discretisation error: u_h ≈ u + C h^p."""

import math
from typing import NamedTuple

import numpy as np

from ..grid.order import observed_order
from ..schemes.scheme import Scheme

_MIN_CELLS = 4


class _Gap(NamedTuple):
    coarse_h: float
    fine_h: float
    size: float  # max |u_fine − u_coarse|

    def error(self, order: float) -> float:
        """On the finer grid."""
        return self.size / ((self.coarse_h / self.fine_h) ** order - 1)


def _order(gaps: list[_Gap]) -> float | None:
    """The p that explains the last two gaps, if it is plausible."""
    if len(gaps) < 2:
        return None
    before, last = gaps[-2:]
    order = observed_order((before.coarse_h, last.coarse_h, last.fine_h), before.size, last.size)
    return order if order is not None and 0.3 <= order <= 3 else None


def difference_on_coarser(fine: Scheme, coarse: Scheme) -> np.ndarray:
    """The fine iterate minus the coarse one, at the coarse grid's points."""
    values = coarse.grid.zeros()
    fine.interpolate(fine.u, coarse.grid, values)
    values -= coarse.u
    coarse.boundary.closure.complete_correction(values)
    coarse.boundary.normalise(values)
    return values


class Richardson:
    def __init__(self) -> None:
        self.solved: list[Scheme] = []
        self._gaps: list[_Gap] = []
        self._difference: np.ndarray | None = None

    def record(self, scheme: Scheme, converged: bool) -> None:
        """Take the result on the next finer grid."""
        if not converged:
            self.solved, self._gaps = [], []
            return
        if self.solved and min(self.solved[-1].grid.cells) >= _MIN_CELLS:
            coarse = self.solved[-1]
            self._difference = difference_on_coarser(scheme, coarse)
            gap, values = coarse.grid.extremes(self._difference, coarse.u)
            # What is left of the solves themselves says nothing about the order.
            significant = gap.magnitude > 1e-10 * (values.high - values.low) + 1e-14 * values.magnitude
            self._gaps = [*self._gaps, _Gap(_width(coarse), _width(scheme), gap.magnitude)] if significant else []
        self.solved.append(scheme)

    def order(self) -> float | None:
        return _order(self._gaps)

    def estimate(self) -> float | None:
        """The largest discretisation error on the last grid."""
        order = _order(self._gaps)
        return None if order is None else self._gaps[-1].error(order)

    def error_of_next(self, scheme: Scheme) -> float:
        """That on the grid being solved. An order under 1 counts as 1, so it errs on the small side."""
        coarse = self.solved[-1]
        [size] = coarse.grid.extremes(difference_on_coarser(scheme, coarse))
        gap = _Gap(_width(coarse), _width(scheme), size.magnitude)
        return gap.error(float(np.clip(gap.size and _order([*self._gaps, gap]) or 2, 1, 2)))

    def predict(self, scheme: Scheme, coarse: Scheme) -> None:
        """Start the next grid from the coarse one, moved to where second order, if it shows, puts the solution."""
        start = coarse.u
        if abs((_order(self._gaps) or 0) - 2) < 0.3 and self._difference is not None:
            last, start = self._gaps[-1], coarse.u.copy("F")
            self._difference *= (last.fine_h**2 - _width(scheme) ** 2) / (last.coarse_h**2 - last.fine_h**2)
            self.solved[-2].interpolate(self._difference, coarse.grid, start, add=True)
            self._difference = None
        coarse.interpolate(start, scheme.grid, scheme.u)
        scheme.boundary.impose(scheme.u)
        scheme.boundary.level = coarse.boundary.level


def _width(scheme: Scheme) -> float:
    return math.prod(scheme.grid.spacing) ** (1 / scheme.grid.dim)
