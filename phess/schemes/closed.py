"""A box with no Dirichlet side: S_k(aI + D²u) = f, or s = a at every point, with u of mean 0.

The grid's ghosts do the wrapping and mirroring. The constant a is the mean of s, so the function that the methods
bring to 0 is s minus its mean, and the Jacobian's products lose theirs likewise.
"""

import numpy as np

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from .boundary import Boundary, Closure


class FreeConstant(Closure):
    leaves_constant_free = True

    def on(self, grid: Grid) -> "FreeConstant":
        return FreeConstant(grid)

    def complete_product(self, x: np.ndarray, product: np.ndarray) -> None:
        mean = self.grid.mean(product)
        product -= mean if self.response is None else mean * self.response


class Closed(Boundary):
    def __init__(self, grid: Grid) -> None:
        self.closure = FreeConstant(grid)

    def on(self, hierarchy: Hierarchy, grid: Grid, u: np.ndarray) -> "Closed":
        return Closed(grid)

    def normalise(self, u: np.ndarray) -> None:
        u -= self.closure.grid.mean(u)

    def complete_residual(self, u: np.ndarray, residual: np.ndarray) -> None:
        self.level = self.closure.grid.mean(residual)
        residual -= self.level
