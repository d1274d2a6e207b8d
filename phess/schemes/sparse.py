"""A Jacobian that is given by its entries, whose pattern may change at every step."""

import numpy as np

from .boundary import Closure


class SparseOperator:
    def __init__(self, closure: Closure) -> None:
        self.closure, self.grid = closure, closure.grid
        own = self.grid.partition.global_indices(self.grid.owned).ravel("F")
        self.rows = np.arange(own.size + 1), own, np.ones(own.size)  # this rank's, compressed
