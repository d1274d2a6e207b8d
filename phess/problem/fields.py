"""The forms that f, g and the other fields take. Each can fill any block of a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .formulas.operations import evaluate
from .formulas.parser import MAX_LENGTH, parse
from .geometry import Block, slabs

_CACHED_POINTS = 1 << 15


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

    def with_slopes(self, arguments: Sequence[np.ndarray], scales: Sequence[float]) -> tuple[Any, list[Any]]:
        """The values, and their derivatives by each argument, which varies on about that scale."""
        value, slopes = self.at(arguments), []
        for i, step in enumerate(1e-7 * np.asarray(scales)):
            # Backwards where the field ends, as at the side of the box.
            ahead, behind = ([*arguments[:i], arguments[i] + sign * step, *arguments[i + 1 :]] for sign in (1, -1))
            slope = (self.at(ahead) - value) / step
            if not np.isfinite(slope).all():
                slope = np.where(np.isfinite(slope), slope, (value - self.at(behind)) / step)
            slopes.append(slope)
        return value, slopes

    def fill(self, out: np.ndarray, block: Block, axes: Sequence[np.ndarray]) -> None:
        for part, index in slabs(block, len(block) - 1, _CACHED_POINTS):
            ticks = [axis[side.start : side.stop] for axis, side in zip(axes, part, strict=True)]
            # Reversed, so that NumPy's inner loops run along x, which is contiguous in `out`.
            out[index].T[...] = self.at(np.ix_(*ticks[::-1])[::-1])


class Formula(Pointwise):
    def __init__(self, label: str, text: str, dim: int, max_length: int = MAX_LENGTH) -> None:
        self.label, self.description, self.program = label, text.strip(), parse(text, dim, max_length)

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
