"""HDF5 files: phess's own, and any others."""

import errno
import functools
import os
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..coordinates import choose_variable, with_companions
from ..labelled import Labelled
from .stored import Index, StoredArray

H5_FORMAT_VERSION = 2


def open_hdf5(path: str) -> Any:
    h5py = require("h5py", "an HDF5 file")  # a tenth of a second that most runs need not spend
    faults = []
    # Many ranks read at once, and cluster file systems often have no locks. But if this program has the file open
    # already, HDF5 insists on the same setting.
    for locking in (False, None, True, "best-effort"):
        try:
            file = h5py.File(path, "r", locking=locking)
            break
        except OSError as error:
            faults.append(error)
    else:
        raise InputError(_why_not_open(faults))
    if is_own(file) and (version := file.attrs["format_version"]) > H5_FORMAT_VERSION:
        file.close()
        raise InputError(
            f"it has format version {version}, from a later phess; this one reads up to {H5_FORMAT_VERSION}"
        )
    return file


def _why_not_open(faults: list[OSError]) -> str:
    if any(fault.errno == errno.EAGAIN or "already open" in str(fault) for fault in faults):
        return "another program has it open for writing; close it there first"
    return os.strerror(faults[0].errno) if faults[0].errno else "it is truncated, or not an HDF5 file"


def is_own(file: Any) -> bool:
    """Whether phess wrote this HDF5 file."""
    has_its_attributes = {"format", "format_version", "box", "target_cells"} <= set(file.attrs)
    return has_its_attributes and str(file.attrs["format"]) == "phess"


def read_hdf5(path: str, dataset: str, dim: int) -> Labelled:
    with open_hdf5(path) as file:
        chosen = choose_dataset(file, dataset or "u" * is_own(file), dim)
        values = stored_array(chosen)
        scales = [dimension[0] if len(dimension) else None for dimension in chosen.dims]
        names = [d.label or (s.name.split("/")[-1] if s else "") for d, s in zip(chosen.dims, scales, strict=True)]
        if any(scales):
            source = Labelled(values, names, [scale[...] if scale else None for scale in scales])
        elif any(names):
            beside = [chosen.parent.get(name) if name else None for name in names]
            lines = [b if getattr(b, "shape", ()) == (n,) else None for b, n in zip(beside, chosen.shape, strict=True)]
            source = Labelled(values, names, [line[...] if line else None for line in lines])
        else:
            source = with_companions(values, datasets_beside(chosen))
        source.attributes = {name: chosen.attrs[name] for name in chosen.attrs if not name.isupper()}
        if is_own(file):
            source.target_cells = tuple(map(int, file.attrs["target_cells"]))
    return source


def choose_dataset(file: Any, wanted: str, dim: int) -> Any:
    if wanted and hasattr(file.get(wanted), "shape"):
        return file[wanted]
    shapes: dict[str, tuple[int, ...]] = {}
    file.visititems(lambda name, item: shapes.update({name: item.shape or ()} if hasattr(item, "shape") else {}))
    shapes = {name: shape for name, shape in shapes.items() if not name.startswith("#")}  # MATLAB's own records
    return file[choose_variable(shapes, wanted, dim, f"{file.filename}:NAME")]


def datasets_beside(dataset: Any) -> dict[str, Any]:
    items = dataset.parent.items()
    return {name: stored_array(item) for name, item in items if getattr(item, "shape", None) and item != dataset}


def stored_array(dataset: Any) -> StoredArray:
    read = functools.partial(_read, dataset.name)
    return StoredArray(dataset.file.filename, dataset.shape or (), dataset.dtype, read)


def _read(name: str, path: str, index: Index) -> np.ndarray:
    with open_hdf5(path) as file:
        return file[name][index]
