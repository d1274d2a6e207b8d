"""Loops that know no equation: tensor-product transfers, and extremes. They take flattened arrays."""

from collections.abc import Callable

import numpy as np

from .primitives import Array, Pointer, inline, larger, pointer, unordered_sum


@inline
def _accumulate(out: Pointer, weight: float, row: Pointer, count: int, first: bool) -> None:
    if first:
        for i in range(count):
            out[i] = weight * row[i]
    elif weight != 0:
        for i in range(count):
            out[i] += weight * row[i]


@inline
def _gather(out: Pointer, row: Pointer, starts: Array, weights: Array, taps: int) -> None:
    start, weight = pointer(starts, 0), pointer(weights, 0)
    for i in range(starts.size):
        total = 0.0
        for tap in range(taps):
            total += weight[i * taps + tap] * row[start[i] + tap]
        out[i] = total


def build() -> dict[Callable[..., object], str]:
    """The kernels, each with its argument types (see `cache.py`)."""

    def transfer(
        source: Array, width: int, height: int, out: Array, add: bool, scratch: Array,
        x_starts: Array, x_weights: Array, y_starts: Array, y_weights: Array, z_starts: Array, z_weights: Array,
    ) -> None:  # fmt: skip
        """out = (Wx ⊗ Wy ⊗ Wz) source, or out += that. Row i of W has `weights[i]` from column `starts[i]` on.

        Each source row is combined in z and gathered in x once, into a ring of rows that the y weights combine.
        """
        count, x_taps, y_taps = x_starts.size, x_weights.shape[1], y_weights.shape[1]
        combined = pointer(scratch, y_taps * count)
        held = np.empty(y_taps, np.int64)
        for z in range(z_starts.size):
            held[:] = -1
            for y in range(y_starts.size):
                result, first = pointer(out, (z * y_starts.size + y) * count), not add
                for y_tap in range(y_taps):
                    if y_weights[y, y_tap] == 0:
                        continue
                    j = y_starts[y] + y_tap
                    ring = pointer(scratch, (j % y_taps) * count)
                    if held[j % y_taps] != j:
                        held[j % y_taps] = j
                        for z_tap in range(z_weights.shape[1]):
                            row = pointer(source, ((z_starts[z] + z_tap) * height + j) * width)
                            _accumulate(combined, z_weights[z, z_tap], row, width, z_tap == 0)
                        # A constant tap count unrolls.
                        if x_taps == 1:
                            _gather(ring, combined, x_starts, x_weights, 1)
                        elif x_taps == 2:
                            _gather(ring, combined, x_starts, x_weights, 2)
                        elif x_taps == 3:
                            _gather(ring, combined, x_starts, x_weights, 3)
                        elif x_taps == 4:
                            _gather(ring, combined, x_starts, x_weights, 4)
                        else:
                            _gather(ring, combined, x_starts, x_weights, x_taps)
                    _accumulate(result, y_weights[y, y_tap], ring, count, first)
                    first = False
                for i in range(count if first else 0):
                    result[i] = 0.0

    def extremes(values: Array) -> tuple[float, float, float]:
        """The minimum, the maximum and the sum of squares. Only the sum is sure to show a NaN."""
        row, low, high, squares = pointer(values, 0), -1e308, -1e308, 0.0
        for i in range(values.size):
            low, high, squares = (larger(low, -row[i]), larger(high, row[i]), unordered_sum(squares, row[i] * row[i]))
        return -low, high, squares

    rest = "int int reals bool reals" + " integers table" * 3
    return {transfer: f"reals {rest}, singles {rest}", extremes: "reals"}
