"""The forms that f, g and the other fields take. Each can fill any block of a grid."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .formula import parse
from .operations import AXES, evaluate

Bounds = tuple[tuple[float, float], ...]
Block = tuple[range, ...]  # grid indices along x, y, z
_CACHED_POINTS = 1 << 15


def coordinates_of(box: Bounds, cells: Sequence[int]) -> list[np.ndarray]:
    return [np.linspace(low, high, count + 1) for (low, high), count in zip(box, cells, strict=True)]


def point_text(point: Sequence[float]) -> str:
    return f"({', '.join(AXES[: len(point)])}) = ({', '.join(f'{x:.6g}' for x in point)})"


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def slabs(block: Block, axis: int, points: int) -> Iterator[tuple[Block, tuple[slice, ...]]]:
    """Cut a block across an axis into parts of about that many points, each with its index in the block."""
    size = int(np.prod([len(side) for side in block]))
    step = max(1, points * len(block[axis]) // max(size, 1))
    for start in range(0, len(block[axis]) if size else 0, step):
        index = tuple(slice(start, start + step) if i == axis else slice(None) for i in range(len(block)))
        yield tuple(side[part] for side, part in zip(block, index, strict=True)), index


class Field(ABC):
    label: str  # what the user calls it, for messages
    description: str  # for reports
    rounding = 1e-13  # relative error that its values may carry

    @abstractmethod
    def fill(self, out: np.ndarray, block: Block, axes: Sequence[np.ndarray]) -> None:
        """Write the values on a block of the grid with these coordinates into `out`, indexed [x, y, z]."""


class Pointwise(Field):
    """A field that has a value anywhere."""

    @abstractmethod
    def at(self, coordinates: Sequence[np.ndarray]) -> Any:
        """The values at coordinates that broadcast against each other."""

    def fill(self, out: np.ndarray, block: Block, axes: Sequence[np.ndarray]) -> None:
        for part, index in slabs(block, len(block) - 1, _CACHED_POINTS):
            ticks = [axis[side.start : side.stop] for axis, side in zip(axes, part, strict=True)]
            # Reversed, so that NumPy's inner loops run along x, which is contiguous in `out`.
            out[index].T[...] = self.at(np.ix_(*ticks[::-1])[::-1])


class Formula(Pointwise):
    def __init__(self, label: str, text: str, dim: int) -> None:
        self.label, self.description, self.program = label, text.strip(), parse(text, dim)

    def at(self, coordinates: Sequence[np.ndarray]) -> Any:
        return evaluate(self.program, coordinates)


class Function(Pointwise):
    """A user's callable, which is handed full arrays of equal shape, indexed [x, y, z]."""

    def __init__(self, label: str, function: Callable[..., Any]) -> None:
        self.label, self.function = label, function
        self.description = f"<callable {getattr(function, '__name__', type(function).__name__)}>"

    def at(self, coordinates: Sequence[np.ndarray]) -> Any:
        arguments = [x.copy().T for x in np.broadcast_arrays(*coordinates)]
        try:
            values = np.ma.asanyarray(self.function(*arguments))
        except Exception as error:
            raise InputError(f"the callable for {self.label} raised {type(error).__name__}: {error}") from error
        if values.dtype.kind not in "biuf" or values.shape not in ((), arguments[0].shape):
            raise InputError(
                f"the callable for {self.label} must return real numbers in the shape of its arguments, "
                f"{arguments[0].shape}; it returned {values.dtype} of shape {values.shape}"
            )
        return values.astype(float, copy=False).filled(np.nan).T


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
