"""MATLAB's .mat files. f(i, j) is at (x_i, y_j), unless x and y beside it say otherwise."""

from typing import Any

import numpy as np

from ...errors import InputError, require
from ..coordinates import choose_variable, is_coordinate, with_companions
from ..labelled import Labelled
from .hdf5 import choose_dataset, datasets_beside, open_hdf5, stored_array
from .stored import Index


def read_matlab(path: str, dataset: str, dim: int) -> Labelled:
    with open(path, "rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    return (_read_version_7_3 if is_hdf5 else _read_earlier_version)(path, dataset, dim)


def _read_earlier_version(path: str, dataset: str, dim: int) -> Labelled:
    io = require("scipy.io", "a MATLAB file")
    try:
        shapes = {name: shape for name, shape, _ in io.whosmat(path, appendmat=False)}
        name = choose_variable(shapes, dataset, dim, f"{path}:NAME")
        wanted = {name, *filter(is_coordinate, shapes)}
        loaded = io.loadmat(path, appendmat=False, variable_names=list(wanted))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file raises almost anything
        raise InputError(f"it is truncated, or not a MATLAB file ({error})") from None
    arrays = {key: loaded[key].toarray() if hasattr(loaded[key], "toarray") else loaded[key] for key in wanted}
    return with_companions(arrays.pop(name), arrays)


def _read_version_7_3(path: str, dataset: str, dim: int) -> Labelled:
    with open_hdf5(path) as file:
        chosen = choose_dataset(file, dataset, dim)
        if chosen.attrs.get("MATLAB_class") == b"char":
            raise InputError(f"{chosen.name[1:]} is text")
        others = {name: _Reversed(other) for name, other in datasets_beside(chosen).items()}
        return with_companions(_Reversed(stored_array(chosen)), others)


class _Reversed:
    """HDF5 lists a MATLAB array's axes last first."""

    def __init__(self, stored: Any) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.stored[index[::-1]].T

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.stored, dtype).T
