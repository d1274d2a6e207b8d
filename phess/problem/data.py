"""A field that is given as values on one grid, and how those values sit on a solve's grid."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .fields import Field
from .geometry import AXES, Block, Bounds, box_text, shape_text, slabs

# Where values lie along an axis: the first and the last are this many half cells inside the box.
AT_POINTS, AT_CENTRES, INSIDE_ONLY = 0, 1, 2
_POINTS_AT_ONCE = 1 << 22


class Ticks(NamedTuple):
    """Evenly spaced, rising coordinates along one axis."""

    first: float
    last: float
    count: int  # type: ignore[assignment]
    tolerance: float

    def side(self, margin: int) -> tuple[float, float]:
        """The side of the box that has them that many half cells inside it."""
        if margin == AT_POINTS:
            return self.first, self.last
        overhang = margin * (self.last - self.first) / (self.count - 1) / 2
        digits = 12 - math.ceil(math.log10(self.last - self.first))  # so that 0 does not come out as 1e-17
        return round(self.first - overhang, digits) + 0.0, round(self.last + overhang, digits) + 0.0


class Data(Field):
    """An array, or something that can be sliced like one, indexed [x, y, z]."""

    def __init__(self, label: str, description: str, values: Any, dim: int) -> None:
        self.label, self.description, self.values = label, description, values
        self.shape: tuple[int, ...] = tuple(values.shape)
        if values.dtype.kind not in "biuf":
            raise InputError(f"{label}: {description} holds {values.dtype} values, not real numbers")
        if len(self.shape) != dim:
            raise InputError(f"{label}: {description} has shape {self.shape}, but the problem has {dim} dimensions")
        # Only f can do without values on the boundary.
        self.margins = (AT_POINTS, AT_CENTRES, INSIDE_ONLY) if label == "f" else (AT_POINTS,)
        if min(self.shape) < 3 - self.margins[-1]:
            raise InputError(f"{label}: {description} has shape {self.shape}; a grid has 3 points a side or more")
        if values.dtype.kind == "f":
            self.rounding = max(self.rounding, 4 * float(np.finfo(values.dtype).eps))
        self.ticks: tuple[Ticks | None, ...] = (None,) * dim  # the coordinates that came with the values
        self.target_cells: tuple[int, ...] | None = None  # the grid that a checkpoint's run was heading for
        self.doubt = ""  # why the shape may not be the grid's
        self.notes: tuple[str, ...] = ()
        self._margin, self._strides = AT_POINTS, (1,) * dim

    @property
    def cells(self) -> tuple[int, ...]:
        """If the values are at the grid's points."""
        return tuple(points - 1 for points in self.shape)

    def box(self) -> Bounds | None:
        """What the coordinates say, if there are any."""
        if not any(self.ticks):
            return None
        return tuple(ticks.side(self._margin) if ticks else (0.0, 1.0) for ticks in self.ticks)

    def cells_in(self, box: Bounds) -> tuple[int, ...]:
        """The grid that the values belong to in this box. Coordinates that do not fit it are refused."""
        is_placed = self.margins == (self._margin,)
        for margin in self.margins:
            if all(self._spans(side, ticks, margin) for side, ticks in zip(box, self.ticks, strict=True) if ticks):
                return self.cells if is_placed else tuple(n + margin for n in self.cells)
        spans = [f"{t.first:g} <= {axis} <= {t.last:g}" for axis, t in zip(AXES, self.ticks, strict=False) if t]
        placing = ", as cell centres," * (self._margin == AT_CENTRES)
        raise InputError(
            f"{self.label}: {self.description} has the coordinates {', '.join(spans)}, which{placing} do not fit "
            f"the problem's box, {box_text(box)}"
        )

    @staticmethod
    def _spans(side: tuple[float, float], ticks: Ticks, margin: int) -> bool:
        return bool(np.allclose(side, ticks.side(margin), rtol=0, atol=ticks.tolerance))

    def on(self, cells: Sequence[int], may_thin: bool = False) -> "Data":
        """These values at the points of a grid. With `may_thin`, they may be on one that is some times finer."""
        if self.cells == tuple(cells) and self.margins == (self._margin,):
            return self
        for margin in self.margins:
            stored = [points - 1 + margin for points in self.values.shape]
            if stored == list(cells):
                return self._placed(cells, margin, (1,) * len(cells))
        for margin in self.margins if may_thin else ():
            strides, rests = np.divmod([points - 1 + margin for points in self.values.shape], cells)
            if strides.all() and not rests.any():
                return self._placed(cells, margin, tuple(strides.tolist()))
        full, inner = (shape_text([n + more for n in cells]) for more in (1, -1))
        others = f", or {inner} without the boundary, or {shape_text(cells)} at the cells' centres"
        raise InputError(
            f"{self.label}: {self.description} has shape {shape_text(self.shape)}, but {shape_text(cells)} cells need "
            f"{full}{others * (len(self.margins) > 1)}. The axis order is [x, y, z]."
        )

    def _placed(self, cells: Sequence[int], margin: int, strides: tuple[int, ...]) -> "Data":
        placed = copy.copy(self)
        placed.shape, placed.margins = tuple(n + 1 for n in cells), (margin,)
        placed._margin, placed._strides = margin, strides
        if margin == AT_CENTRES:
            placed.notes += (
                f"{self.label}: {self.description} has one value for each cell, and is taken as cell-centred data; "
                "each grid point gets the mean of the cells around it",
            )
        return placed

    def fill(self, out: np.ndarray, block: Block, axes: Sequence[np.ndarray]) -> None:
        for part, index in slabs(block, 0, _POINTS_AT_ONCE // math.prod(self._strides)):
            values = self._read(self._stored_indices(part))
            for axis in range(len(block) if self._margin == AT_CENTRES else 0):
                along = np.moveaxis(np.asarray(values, float), axis, 0)
                values = np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis)
            out[index] = values[tuple(slice(None, None, stride) for stride in self._strides)]

    def stored_blocks(self, block: Block) -> list[Block]:
        """The parts of the values that `fill` reads for this block."""
        pieces = _pieces(self._stored_indices(block)) if all(block) else ()
        return [tuple(range(side.start, side.stop) for side in stored) for _, stored in pieces]

    def _stored_indices(self, block: Block) -> list[np.ndarray]:
        """Along each axis, the values that these grid points lie at or between."""
        before, after = int(self._margin != AT_POINTS), int(self._margin != INSIDE_ONLY)
        return [
            np.arange(side.start * stride - before, side[-1] * stride + after).clip(0, count - 1)
            for side, stride, count in zip(block, self._strides, self.values.shape, strict=True)
        ]

    def _read(self, indices: list[np.ndarray]) -> np.ndarray:
        try:
            pieces = [(place, self.values[stored]) for place, stored in _pieces(indices)]
        except OSError as error:
            raise InputError(f"{self.label}: cannot read {self.description}: {error.strerror or error}") from error
        if len(pieces) == 1:
            return pieces[0][1]
        values = np.empty(list(map(len, indices)))
        for place, piece in pieces:
            values[place] = piece
        return values


def _pieces(indices: list[np.ndarray]) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Cut the product of these indices into contiguous blocks: where each lies among them, and among the values."""
    runs = []
    for along in indices:
        cuts = [0, *(np.flatnonzero(np.diff(along) != 1) + 1).tolist(), len(along)]
        runs.append([(slice(a, b), slice(int(along[a]), int(along[a]) + b - a)) for a, b in itertools.pairwise(cuts)])
    for piece in itertools.product(*runs):
        yield tuple(place for place, _ in piece), tuple(stored for _, stored in piece)
