"""The coarsest level of a singular system, solved together with its unknown constant."""

import numpy as np
from mpi4py import MPI

from ..schemes.operator import Operator
from .assembly import stencil_rows


class DenseSolver:
    """For a hundred points or so, which are on one rank unless this is the finest grid too."""

    def __init__(self, operator: Operator) -> None:
        self.grid = grid = operator.grid
        self.numbers = grid.partition.global_indices(grid.owned).ravel("F")
        if not (grid.is_active or grid.is_split):
            return
        # [L 1; 1ᵀ 0] [x; c] = [b; 0]
        matrix = np.zeros((grid.points + 1, grid.points + 1))
        for columns, values in zip(*stencil_rows(operator), strict=True):
            matrix[self.numbers, columns.ravel("F")] += values.ravel("F")
        matrix = self._summed(matrix)
        matrix[-1, :-1] = matrix[:-1, -1] = np.abs(matrix).max()
        try:
            self.inverse = np.linalg.inv(matrix)[self.numbers, :-1]
        except np.linalg.LinAlgError:  # the iterate is not finite, which the stopping rule will report
            self.inverse = np.zeros((self.numbers.size, grid.points))

    def solve(self, b: np.ndarray, ghosted: np.ndarray) -> None:
        grid = self.grid
        if grid.is_active or grid.is_split:
            whole = np.zeros(grid.points)
            whole[self.numbers] = b.ravel("F")
            ghosted[grid.own_part] += (self.inverse @ self._summed(whole)).reshape(b.shape, order="F")
        grid.update_ghosts(ghosted)

    def _summed(self, array: np.ndarray) -> np.ndarray:
        if self.grid.is_split:
            self.grid.comm.Allreduce(MPI.IN_PLACE, array)
        return array
