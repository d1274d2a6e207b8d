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


def _observed_order(gaps: list[_Gap]) -> float | None:
    """The p that explains the last two gaps."""
    if len(gaps) < 2:
        return None
    before, last = gaps[-2:]
    return observed_order((before.coarse_h, last.coarse_h, last.fine_h), before.size, last.size)


def _order(gaps: list[_Gap]) -> float | None:
    """That, if it is plausible."""
    order = _observed_order(gaps)
    return order if order is not None and 0.3 <= order <= 3 else None


def difference_on_coarser(fine: Scheme, coarse: Scheme, values: np.ndarray) -> np.ndarray:
    """The fine iterate minus the coarse one, at the coarse grid's points. It is put into `values`."""
    fine.interpolate(fine.u, coarse.grid, values)
    values -= coarse.u
    coarse.boundary.closure.complete_correction(values)
    coarse.boundary.normalise(values)
    return values


class Richardson:
    def __init__(self, extrapolates: bool = False) -> None:
        self.extrapolates = extrapolates
        self.solved: list[Scheme] = []
        self._gaps: list[_Gap] = []
        self._extrapolated_gaps: list[_Gap] = []
        self._difference: np.ndarray | None = None  # that makes the last gap, while it is needed

    def record(self, scheme: Scheme, converged: bool) -> None:
        """Take the result on the next finer grid."""
        if not converged:
            self.solved, self._gaps, self._extrapolated_gaps = [], [], []
            return
        if self.solved and min(self.solved[-1].grid.cells) >= _MIN_CELLS:
            coarse = self.solved[-1]
            difference = difference_on_coarser(scheme, coarse, coarse.grid.zeros())
            if self.extrapolates:
                self._extrapolated_gaps += self._gap_after_extrapolation(scheme, difference)
            self._difference = difference
            gap = _Gap(_width(coarse), _width(scheme), coarse.grid.extremes(difference)[0].magnitude)
            self._gaps = [*self._gaps, gap] if gap.size > _noise(coarse) else []
        self.solved.append(scheme)

    def _gap_after_extrapolation(self, scheme: Scheme, difference: np.ndarray) -> list[_Gap]:
        """Between this grid's extrapolated field and the last one's, if that has one."""
        if not self._gaps:
            return []
        coarse = self.solved[-1]
        widths = _width(coarse), _width(scheme)
        gap = -(1 + _Gap(*widths, 1).error(2)) * difference
        self._add_change(gap, 0)
        coarse.boundary.closure.complete_correction(gap)
        coarse.boundary.normalise(gap)
        return [_Gap(*widths, coarse.grid.extremes(gap)[0].magnitude)]

    def _add_change(self, values: np.ndarray, h: float) -> None:
        """What the last grid's solution would gain at order 2 if its spacing were h."""
        assert self._difference is not None
        last = self._gaps[-1]
        share = (last.fine_h**2 - h**2) / (last.coarse_h**2 - last.fine_h**2)
        self.solved[-2].add_change(share * self._difference, self.solved[-1].grid, values)

    def shows_second_order(self) -> bool:
        return abs((self.order() or 0) - 2) < 0.3

    def may_be_second_order(self) -> bool:
        return (self.order() or 2) > 1.5

    def extrapolated(self) -> np.ndarray:
        """The last grid's iterate, moved to where second order puts the exact solution."""
        scheme = self.solved[-1]
        self._add_change(values := scheme.u.copy("F"), 0)
        scheme.boundary.impose(values)
        scheme.boundary.normalise(values)
        return values

    def extrapolated_constant(self) -> float | None:
        coarse, fine = (scheme.constant for scheme in self.solved[-2:])
        return None if fine is None or coarse is None else fine + self._gaps[-1]._replace(size=fine - coarse).error(2)

    def extrapolated_estimate(self) -> float:
        """The largest error of that field. Its order is less than the best at corners."""
        order = min(_observed_order(self._extrapolated_gaps) or 0, self.solved[-1].boundary.next_order)
        is_regular = order > 2.5 and self._extrapolated_gaps[-1].size < 0.15 * self._gaps[-1].size
        # Otherwise the last gap is all that can be said.
        return self._extrapolated_gaps[-1].error(order - 0.2 if is_regular else 1) + self._left_by_uneven_ratios()

    def _left_by_uneven_ratios(self) -> float:
        """Odd counts are halved by a little less than 2, but one weight serves the errors of all axes."""
        coarse, fine = self.solved[-2:]
        gains = np.divide(fine.grid.cells, coarse.grid.cells) ** 2 - 1
        return self._gaps[-1].error(2) * float(np.ptp(gains) / gains.mean())

    def order(self) -> float | None:
        return _order(self._gaps)

    def estimate(self) -> float | None:
        """The largest discretisation error on the last grid."""
        order = _order(self._gaps)
        return None if order is None else self._gaps[-1].error(order)

    def _gap_of_next(self, scheme: Scheme) -> _Gap:
        coarse = self.solved[-1]
        [size] = coarse.grid.extremes(difference_on_coarser(scheme, coarse, coarse.grid.owned_work()))
        return _Gap(_width(coarse), _width(scheme), size.magnitude)

    def error_of_next(self, scheme: Scheme) -> float:
        """That on the grid being solved. An order under 1 counts as 1, so it errs on the small side."""
        gap = self._gap_of_next(scheme)
        return gap.error(float(np.clip(gap.size and _order([*self._gaps, gap]) or 2, 1, 2)))

    def confirms(self, scheme: Scheme) -> bool:
        """Whether the iterate on the grid being solved is where the coarser grids put it, at about second order."""
        if not self.solved:
            return False
        gap = self._gap_of_next(scheme)
        return gap.size <= _noise(self.solved[-1]) or (_observed_order([*self._gaps, gap]) or 0) > 1.5

    def predict(self, scheme: Scheme, coarse: Scheme) -> None:
        """Start the next grid from the coarse one, moved to where second order, if it shows, puts the solution."""
        start = coarse.u
        if self.shows_second_order() and self._difference is not None:
            self._add_change(start := coarse.u.copy("F"), _width(scheme))
        if not self.extrapolates:
            self._difference = None
        coarse.interpolate(start, scheme.grid, scheme.u)
        scheme.boundary.impose(scheme.u)
        scheme.boundary.level = coarse.boundary.level


def _noise(scheme: Scheme) -> float:
    """What is left of the solves themselves, which says nothing about the order."""
    [values] = scheme.grid.extremes(scheme.u)
    return 1e-10 * (values.high - values.low) + 1e-14 * values.magnitude


def _width(scheme: Scheme) -> float:
    return math.prod(scheme.grid.spacing) ** (1 / scheme.grid.dim)
