"""From values on one uniform lattice to the points of another, one axis at a time."""

import math
from typing import NamedTuple

import numpy as np


class Taps(NamedTuple):
    """Point i gets `weights[i]` times the values from `first[i]` on, which may lie beyond the stored ones."""

    first: np.ndarray
    weights: np.ndarray

    def reach(self, points: range) -> range:
        return range(self.first[points[0]], self.first[points[-1]] + self.weights.shape[1])

    def apply(self, values: np.ndarray, axis: int, points: range) -> np.ndarray:
        """`values` holds the reach of these points along that axis."""
        if self.weights.shape[1] == 1 and values.shape[axis] == len(points):
            return values
        first, weights = self.first[points.start : points.stop], self.weights[points.start : points.stop]
        along = np.moveaxis(values, axis, -1)
        terms = (along[..., first - first[0] + tap] * weights[:, tap] for tap in range(weights.shape[1]))
        return np.moveaxis(sum(terms), -1, axis)


def hat_taps(stored_cells: int, cells: int, points: int, inset: float, averages: bool) -> Taps:
    """Linear interpolation, of values that begin `inset` of their cells inside the box.

    With `averages`, values that are finer than the grid all count, under a hat as wide as two of its cells.
    """
    positions = np.arange(points) * stored_cells / cells - inset
    radius = max(1.0, stored_cells / cells) if averages else 1.0
    first = np.floor(positions - radius).astype(int) + 1
    distances = first[:, None] + np.arange(math.ceil(2 * radius)) - positions[:, None]
    weights = np.maximum(radius - np.abs(distances), 0)
    weights = weights[:, : np.flatnonzero(weights.any(axis=0))[-1] + 1]
    return Taps(first, weights / weights.sum(axis=1, keepdims=True))
