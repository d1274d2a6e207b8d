"""Transfers along one axis, between any two cell counts: the grids need not be nested."""

import functools
from typing import Literal, NamedTuple

import numpy as np

Kind = Literal["linear", "cubic", "cubic-inner", "average"]


class Entries(NamedTuple):
    """A sparse matrix, sorted by row. Rows are target points, and columns source points."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def within(self, rows: range, columns: range) -> "Entries":
        keep = (self.rows >= rows.start) & (self.rows < rows.stop)
        keep &= (self.columns >= columns.start) & (self.columns < columns.stop)
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])


def lagrange_weights(positions: np.ndarray, taps: int) -> np.ndarray:
    """[position, tap], for values at 0, 1, ..., taps − 1."""
    weights = np.ones((len(positions), taps))
    for tap, other in np.argwhere(~np.eye(taps, dtype=bool)):
        weights[:, tap] *= (positions - other) / (tap - other)
    return weights


@functools.lru_cache(maxsize=256)
def entries(kind: Kind, source: int, target: int) -> Entries:
    """`linear` and `cubic` interpolate; `cubic-inner` ignores both boundaries; `average` is full weighting.

    Boundary values depend on boundary values alone.
    """
    rows = np.arange(target + 1)[:, None]
    if kind == "average":
        reach = -(-source // target)
        columns = rows * source // target + np.arange(-reach, reach + 1)
        values = np.maximum(0, source - np.abs(columns * target - rows * source)).astype(float)
        values[[0, -1]] = columns[[0, -1]] == [[0], [source]]
        values /= values.sum(1, keepdims=True)
    else:
        margin = int(kind == "cubic-inner")
        taps = min(2 if kind == "linear" else 4, source + 1 - 2 * margin)
        first = np.clip(rows * source // target - taps // 2 + 1, margin, source - margin + 1 - taps)
        columns, position = first + np.arange(taps), (rows * source - first * target) / target
        values = lagrange_weights(position[:, 0], taps)
        if margin:
            values[[0, -1]] = 0
    keep = values != 0
    return Entries(np.broadcast_to(rows, keep.shape)[keep], columns[keep], values[keep])


@functools.lru_cache(maxsize=1024)
def reach(kind: Kind, source: int, target: int, rows: range, columns: range) -> tuple[range, range]:
    """The rows and the columns that have entries in this part of the matrix."""
    part = entries(kind, source, target).within(rows, columns)
    if not part.rows.size:
        return range(0), range(0)
    return range(part.rows[0], part.rows[-1] + 1), range(part.columns.min(), part.columns.max() + 1)


@functools.lru_cache(maxsize=1024)
def band(
    kind: Kind, source: int, target: int, rows: range, columns: range, out: range, held: range
) -> tuple[np.ndarray, np.ndarray]:
    """That part as the transfer kernel takes it, for arrays that hold the points `out` and `held`."""
    part = entries(kind, source, target).within(rows, columns)
    row, column = part.rows - out.start, part.columns - held.start
    starts = np.full(len(out), len(held), np.int64)
    np.minimum.at(starts, row, column)
    taps = int((column - starts[row]).max(initial=0)) + 1
    # A row with no entries still multiplies something by 0: make that an owned point, which is finite.
    starts = np.minimum(np.where(starts == len(held), columns.start - held.start, starts), len(held) - taps)
    weights = np.zeros((len(out), taps))
    weights[row, column - starts[row]] = part.values
    return starts, weights
