"""What the right-hand side depends on: the seam for sources."""

import numpy as np

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..runtime.events import SAMPLE

# A grid resolves a field if local means differ from point values by less than this share of its range.
_RESOLVED = 0.1


class Source:
    """f(x). `values` is an owned array, which is 0 at points that have no stencil."""

    depends_on_u = False

    def __init__(self, grid: Grid, values: np.ndarray, may_be_negative: bool = False) -> None:
        self.grid, self.values, self.may_be_negative = grid, values, may_be_negative

    def on(self, hierarchy: Hierarchy, grid: Grid) -> "Source":
        """The same on a coarser grid."""
        values = grid.zeros()
        hierarchy.transfer("cubic-inner", self.grid, grid)(self.values, values)
        if grid.is_closed:  # the constant depends on the mass
            hierarchy.transfer("average", self.grid, grid)(self.values, means := grid.zeros())
            gap, extremes = grid.extremes(means - values, means)
            values = values if gap.magnitude <= _RESOLVED * (extremes.high - extremes.low) else means
        if not self.may_be_negative:
            with SAMPLE():
                np.maximum(values, 0, out=values)
        return Source(grid, values, self.may_be_negative)
