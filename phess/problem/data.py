"""A field that is given as values on one grid."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .fields import Field
from .geometry import Block, Bounds, shape_text, slabs


class Data(Field):
    """Values on one grid: an array, or something on disk that can be sliced like one."""

    def __init__(self, label: str, description: str, values: Any, dim: int) -> None:
        self.label, self.description, self.values = label, description, values
        self.shape: tuple[int, ...] = tuple(values.shape)
        self.box: Bounds | None = None  # known of phess's own files
        self.target_cells: tuple[int, ...] | None = None  # the grid that a checkpoint's run was heading for
        if values.dtype.kind not in "biuf":
            raise InputError(f"{label}: {description} holds {values.dtype} values, not real numbers")
        if len(self.shape) != dim:
            raise InputError(f"{label}: {description} has shape {self.shape}, but the problem has {dim} dimensions")
        if min(self.shape) < (1 if label == "f" else 3):  # f may omit the boundary
            raise InputError(f"{label}: {description} has shape {self.shape}; a grid has 3 points a side or more")
        self.strides = (1,) * dim
        if values.dtype.kind == "f":
            self.rounding = max(self.rounding, 4 * float(np.finfo(values.dtype).eps))

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(points - 1 for points in self.shape)

    def thinned(self, cells: Sequence[int]) -> "Data":
        """Every so many points, if that gives a grid of these cells."""
        thin = copy.copy(self)
        if all(mine >= n and mine % n == 0 for mine, n in zip(self.cells, cells, strict=True)):
            thin.strides = tuple(mine // n for mine, n in zip(self.cells, cells, strict=True))
            thin.shape = tuple(n + 1 for n in cells)
        return thin

    def check_shape(self, cells: Sequence[int], may_omit_boundary: bool) -> None:
        full, inner = tuple(n + 1 for n in cells), tuple(n - 1 for n in cells)
        if self.shape != full and not (may_omit_boundary and self.shape == inner):
            raise InputError(
                f"{self.label}: {self.description} has shape {shape_text(self.shape)}, but {shape_text(cells)} cells "
                f"need {shape_text(full)}"
                + f", or {shape_text(inner)} without the boundary" * may_omit_boundary
                + ". The axis order is [x, y, z]."
            )

    def fill(self, out: np.ndarray, block: Block, axes: Sequence[np.ndarray]) -> None:
        omitted = (len(axes[0]) - self.shape[0]) // 2
        for part, index in slabs(block, 0, 1 << 22):
            sides = zip(part, self.strides, strict=True)
            stored = tuple(slice((side.start - omitted) * n, (side.stop - omitted) * n, n) for side, n in sides)
            try:
                out[index] = self.values[stored]
            except OSError as error:
                raise InputError(f"{self.label}: cannot read {self.description}: {error.strerror or error}") from error


def array_data(label: str, value: Any, dim: int) -> Data | None:
    """None if the value has no axes."""
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{label} is not an array of numbers: {error}") from None
    return Data(label, "<array>", array, dim) if array.ndim else None
