"""NetCDF files, classic or version 4."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..coordinates import Variable, choose_variable, with_dimensions
from ..labelled import Labelled
from ..packing import unpacked
from .hdf5 import is_own, open_hdf5
from .stored import Index, StoredArray


def is_netcdf(path: str, start: bytes) -> bool:
    """Version 4 is HDF5 inside, and may have any name."""
    if not start.startswith(b"\x89HDF"):
        return start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
    with open_hdf5(path) as file:
        marked = "_NCProperties" in file.attrs or "_nc3_strict" in file.attrs
        has_dimensions = any("_Netcdf4Dimid" in item.attrs for item in file.values() if item is not None)
        return (marked or has_dimensions) and not is_own(file)


def read_netcdf(path: str, dataset: str, dim: int) -> Labelled:
    with _opened(path) as file:
        if file.file_format.startswith("NETCDF3"):
            _check_length(path, file)
        variables = dict(_variables_in(file))
        shapes = {name: variable.shape for name, variable in variables.items()}
        name = choose_variable(shapes, dataset.lstrip("/"), dim, f"{path}:NAME")
        group, others = name.rpartition("/")[0], {}
        for key, variable in variables.items():  # those of outer groups first, so that nearer ones replace them
            if (
                key != name
                and f"{group}/".startswith(key[: key.rfind("/") + 1])
                and isinstance(variable.dtype, np.dtype)
            ):
                dimensions, values, attributes = _variable(path, key, variable)
                is_packed = attributes.keys() & {"scale_factor", "add_offset"}
                others[variable.name] = Variable(
                    dimensions, unpacked(values, attributes) if is_packed else values, attributes
                )
        return with_dimensions(_variable(path, name, variables[name]), others)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Cython's remark on NumPy's version
        netcdf = require("netCDF4", "a NetCDF file")
    try:
        # By its full path: the library would take some names for addresses on a network.
        with netcdf.Dataset(os.path.abspath(path)) as file:
            file.set_auto_maskandscale(False)
            yield file
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OSError(f"it is truncated, open for writing, or not a NetCDF file ({cause})") from None


def _check_length(path: str, file: Any) -> None:
    """NetCDF's library reads zeros beyond the end of a classic file. SciPy notices, but lacks the newest variant."""
    is_whole = os.path.getsize(path) > sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values())
    if file.file_format != "NETCDF3_64BIT_DATA":
        try:
            require("scipy.io", "a NetCDF file").netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError, IndexError):
            is_whole = False
    if not is_whole:
        raise InputError("it is truncated")


def _variables_in(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _variables_in(inner)


def _variable(path: str, name: str, variable: Any) -> Variable:
    attributes, dtype = dict(variable.__dict__), np.dtype(variable.dtype)
    # What was never written holds the type's default. Packed integers may use that value too.
    if dtype.kind == "f" or (dtype.kind in "iu" and dtype.itemsize > 1 and "scale_factor" not in attributes):
        attributes.setdefault("_FillValue", require("netCDF4", "a NetCDF file").default_fillvals[dtype.str[1:]])
    values = StoredArray(path, variable.shape, dtype, functools.partial(_read, name))
    return Variable(variable.dimensions, values, attributes)


def _read(name: str, path: str, index: Index) -> np.ndarray:
    with _opened(path) as file:
        return np.asarray(file[name][index])
