"""Opening data files. Binary ones are only mapped or indexed here, so that each rank reads its own part."""

import os
import re
from typing import Any

import numpy as np

from ..errors import InputError
from .fields import Data
from .tables import read_table

H5_FORMAT_VERSION = 1
MAX_TABLE_BYTES = 1 << 27
_UNREADABLE = {".mat", ".npz", ".xls", ".xlsx", ".ods", ".vtr"}


def looks_like_file(text: str) -> bool:
    return os.path.exists(split_dataset(text)[0]) or bool(re.search(r"\.[A-Za-z]\w{1,4}(:.*)?$", text))


def split_dataset(name: str) -> tuple[str, str]:
    """The file and the dataset in "file.h5:dataset"."""
    path, colon, dataset = name.rpartition(":")
    return (path, dataset) if colon and not os.path.exists(name) else (name, "")


def open_data(label: str, name: str, dim: int) -> Data:
    path, dataset = split_dataset(name)
    path, suffix = os.path.expanduser(path), os.path.splitext(path)[1].lower()
    try:
        with open(path, "rb") as file:
            magic = file.read(6)
        if suffix in _UNREADABLE:
            raise InputError(f"phess does not read {suffix} files; save it as .npy, HDF5 or a text table")
        if magic.startswith(b"\x89HDF") or suffix in (".h5", ".hdf5"):
            values: Any = Hdf5Dataset(path, dataset, dim)
        elif dataset:
            raise InputError("only an HDF5 file has datasets")
        elif magic == b"\x93NUMPY" or suffix == ".npy":
            values = _map_npy(path)
        else:
            values = _read_text(path, dim)
    except (InputError, OSError) as error:
        raise InputError(f"{label}: cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    data = Data(label, name, values, dim)
    if isinstance(values, Hdf5Dataset) and values.attributes.get("format") == "phess":
        data.box = tuple((float(low), float(high)) for low, high in values.attributes["box"])
        data.target_cells = tuple(map(int, values.attributes["target_cells"]))
    return data


def _map_npy(path: str) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header raises almost anything
        raise InputError(f"it is truncated, or not a .npy file of numbers ({error})") from None


def _read_text(path: str, dim: int) -> np.ndarray:
    if dim != 2:
        raise InputError("text tables are for 2 dimensions; use .npy or HDF5")
    with open(path, "rb") as file:
        raw = file.read(MAX_TABLE_BYTES + 1)
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(f"a text table may have {MAX_TABLE_BYTES >> 20} MiB; use .npy or HDF5")
    return read_table(raw)


def open_hdf5(path: str) -> Any:
    import h5py  # a tenth of a second that most runs need not spend

    try:
        # Many ranks read at once, and cluster file systems often have no locks.
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(os.strerror(error.errno) if error.errno else "it is truncated, or not an HDF5 file") from None
    if file.attrs.get("format") == "phess" and (version := file.attrs["format_version"]) > H5_FORMAT_VERSION:
        file.close()
        raise InputError(
            f"it has format version {version}, from a later phess; this one reads up to {H5_FORMAT_VERSION}"
        )
    return file


class Hdf5Dataset:
    """A dataset whose file is open only while it is read, so that it can be replaced in between."""

    def __init__(self, path: str, name: str, dim: int) -> None:
        self.path = os.path.abspath(path)
        with open_hdf5(path) as file:
            self.attributes = dict(file.attrs) if file.attrs.get("format") == "phess" else {}
            shapes: dict[str, tuple[int, ...]] = {}
            file.visititems(lambda key, item: shapes.update({key: item.shape or ()} if hasattr(item, "shape") else {}))
            fitting = ["u"] if self.attributes else [key for key, shape in shapes.items() if len(shape) == dim]
            self.name = name.strip("/") or (fitting[0] if len(fitting) == 1 else "")
            if self.name not in shapes:
                listing = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:20]) or "none"
                fault = f"it has no dataset '{name}'" if name else f"name a {dim}-dimensional dataset, as {path}:NAME"
                raise InputError(f"{fault}. Its datasets: {listing}")
            self.shape, self.dtype = shapes[self.name], file[self.name].dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return file[self.name][index]
