"""An array that stays in its file."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Index = tuple[slice, ...]


class StoredArray:
    """Its file is open only while it is read: a file that changes under a memory map crashes its reader."""

    def __init__(self, path: str, shape: Sequence[int], dtype: Any, read: Callable[[str, Index], np.ndarray]) -> None:
        self.path, self.shape, self.dtype, self._read = os.path.abspath(path), tuple(shape), np.dtype(dtype), read
        self._state = self._current_state()

    def __getitem__(self, index: Index) -> np.ndarray:
        if self._current_state() != self._state:
            raise OSError("it has changed since it was opened; make the Problem again")
        return self._read(self.path, index)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self[tuple(slice(0, n) for n in self.shape)], dtype)

    def _current_state(self) -> tuple[int, int]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns
