"""What the linear solves on one grid after another learn about their cycles, and what memory they may spend on them."""

import math
from dataclasses import dataclass

import numpy as np

# Rates of the residual, a cycle. Quick cycles gain nothing from earlier directions. A cycle by lines costs nearly three
# by points, and where those are slow it leaves between 0.15 and 0.6.
_QUICK, _SLOW = 0.3, 0.6
_SLOW_AT_EFFORT = {1: 0.4, 2: 0.93, 4: 0.96}
# For each point of the grid: the coefficients and the number of arrays that the cycles by lines add.
_COEFFICIENT_BYTES, _ARRAYS = 26, 6
DIRECTIONS = 5  # of a Krylov method, which the memory check allows for


@dataclass
class Smoothing:
    by_lines: bool = False
    spare_bytes: float = math.inf  # for each point of the finest grid, beyond what the method needs in any case
    rate: float = 1.0  # in the latest solve
    effort: int = 1  # multiplies the sweeps
    is_cramped: bool = False  # whether it would go by lines if there were room

    def learn(self, rate: float, precision: np.dtype) -> bool:
        """Returns whether the cycles go by lines from now on, and did not before."""
        self.rate, cost = rate, _COEFFICIENT_BYTES + _ARRAYS * precision.itemsize
        if self.by_lines or not rate > _SLOW:
            return False
        self.is_cramped = cost > self.spare_bytes
        if not self.is_cramped:
            self.by_lines, self.rate = True, _QUICK
        return self.by_lines

    def adapt_effort(self, most: int) -> None:
        """Between solves. Where cycles gain little, a restarted Krylov method stalls; more smoothing cures that."""
        if self.by_lines or self.is_cramped:
            if self.effort < most and self.rate > _SLOW_AT_EFFORT[self.effort]:
                self.effort, self.rate = 2 * self.effort, _QUICK
            elif self.rate < _QUICK**2 and self.effort > 1:
                self.effort, self.rate = self.effort // 2, _QUICK

    @property
    def is_quick(self) -> bool:
        return self.rate < _QUICK and not self.by_lines

    def restart(self, wanted: int) -> int:
        """For PETSc's FGMRES, which keeps two arrays an iteration. It leaves room for cycles by lines."""
        room = self.spare_bytes - _COEFFICIENT_BYTES - 8 * _ARRAYS
        return int(min(wanted, DIRECTIONS + max(room, 0) / 16))
