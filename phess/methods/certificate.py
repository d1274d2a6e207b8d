"""How far an iterate is from the admissible solution.

s = 0 has the admissible root only. Its derivative −A : H has trace A = 1, so |x − centre|²/2 is a barrier, and an
iterate lies within about max|s| R²/2 of the solution, where R is half the diagonal of the box. That holds
however slowly a method contracts. (It is not a theorem: the scheme is not monotone.)
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ..grid.grid import Extremes, Grid
from ..schemes.scheme import Scheme

# Bounds on the distance, relative to max u − min u.
CONVERGED = 1e-11
ACCEPTABLE = 1e-8  # when progress beyond it is slow, as on degenerate problems
ROUGH = 1e-2  # the most that a user's own tolerance may leave


class Certificate(NamedTuple):
    residual: float  # max |s|
    norm: float  # the root mean square of s
    swing: float  # max u − min u
    unit: float  # the max |s| that stands for a distance of `swing`
    floor: float  # the max |s| that rounding u can cause
    level: float  # |a|, where D²u comes with aI

    def within(self, distance: float) -> bool:
        return self.residual <= max(distance * self.unit, self.floor)

    def is_near_root(self) -> bool:
        """Beside aI, the residual need only be small against a, however small u is."""
        return self.within(ROUGH) or self.residual <= ROUGH * self.level


def barrier(grid: Grid) -> float:
    """R²/2: the distance that max |s| = 1 stands for."""
    return sum((high - low) ** 2 for low, high in grid.box) / 8


def certify(scheme: Scheme, u: np.ndarray, s: np.ndarray | Extremes | None = None) -> Certificate:
    """`s` is the residual at u or its extremes, if either is at hand."""
    grid = scheme.grid
    if s is None:
        s = grid.zeros()
        scheme.evaluate(u, s)
    residual, values = (s, *grid.extremes(u)) if isinstance(s, Extremes) else grid.extremes(s, u)
    level = abs(scheme.boundary.level)
    # That of a|x|²/2 + u, which is the admissible function; but a faint u must not be lost beside it.
    swing = min(values.high - values.low + level * barrier(grid), 100 * (values.high - values.low))
    floor = 4 * sys.float_info.epsilon * (values.magnitude / min(grid.spacing) ** 2 + 4 * level)
    norm = residual.norm / math.sqrt(grid.points)
    return Certificate(residual.magnitude + 0 * floor, norm, swing, swing / barrier(grid), floor, level)


def is_other_root(scheme: Scheme, u: np.ndarray, certificate: Certificate, margin: float = 30) -> bool:
    """Whether S_k = f holds far better than s = 0. On the admissible branch, C(n, k) |s|^k ≲ |S_k − f|."""
    [defect] = scheme.grid.extremes(scheme.polynomial_residual(scheme.grid.with_ghosts(u)))
    explained = (defect.magnitude / math.comb(scheme.grid.dim, scheme.k)) ** (1 / scheme.k)
    return not certificate.within(ACCEPTABLE) and certificate.residual > margin * explained
