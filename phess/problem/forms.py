"""From what the user gave for a field, in any of its forms, to a Field."""

import os
from typing import Any

import numpy as np

from ..errors import InputError
from .data import array_data
from .fields import Field, Formula, Function
from .files.opening import looks_like_file, open_data


def as_field(label: str, value: Any, dim: int) -> Field:
    if isinstance(value, os.PathLike):
        return open_data(label, os.fspath(value), dim)
    if isinstance(value, str):
        try:
            return Formula(label, value, dim)
        except InputError as error:
            if not looks_like_file(value):
                raise InputError(f"{label}: {error}") from None
        return open_data(label, value, dim)
    if callable(value):
        return Function(label, value)
    if data := array_data(label, value, dim):
        return data
    array = np.asarray(np.nan if np.ma.is_masked(value) else value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array):
        raise InputError(f"{label} must be a finite number, a formula, a file, an array or a callable, not {value!r}")
    return Formula(label, repr(float(array)), dim)
