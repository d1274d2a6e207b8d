"""Opening data files. Binary ones are only mapped or indexed here, so that each rank reads its own part."""

import os
import re
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...errors import InputError
from ..data import Data
from .tables import read_table

H5_FORMAT_VERSION = 1
MAX_TABLE_BYTES = 1 << 27
_UNREADABLE = {".mat", ".npz", ".xls", ".xlsx", ".ods", ".vtr"}


def looks_like_file(text: str) -> bool:
    return os.path.exists(split_dataset(text)[0]) or bool(
        re.search(r"(?<!\bnp)(?<!math)(?<!numpy)\.[A-Za-z]\w{1,4}(:.*)?$", text)
    )


def split_dataset(name: str) -> tuple[str, str]:
    """The file and the dataset in "file.h5:dataset"."""
    path, colon, dataset = name.rpartition(":")
    return (path, dataset) if colon and not os.path.exists(name) else (name, "")


def open_data(label: str, name: str, dim: int) -> Data:
    path, dataset = split_dataset(name)
    suffix = os.path.splitext(path)[1].lower()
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
            values = NpyArray(path)
        else:
            values = _read_text(path, dim)
    except (InputError, OSError) as error:
        raise InputError(f"{label}: cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    data = Data(label, name, values, dim)
    if isinstance(values, Hdf5Dataset) and values.attributes:
        data.box = tuple((float(low), float(high)) for low, high in values.attributes["box"])
        data.target_cells = tuple(map(int, values.attributes["target_cells"]))
    return data


class StoredArray(ABC):
    """An array whose file is open only while it is read: a file that changes under a memory map crashes its reader."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(path)
        self._state = self._current_state()

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        if self._current_state() != self._state:
            raise OSError("it has changed since it was opened; make the Problem again")
        return self._read(index)

    def _current_state(self) -> tuple[int, int]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    @abstractmethod
    def _read(self, index: tuple[slice, ...]) -> np.ndarray: ...


class NpyArray(StoredArray):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        try:
            mapped = np.lib.format.open_memmap(path, mode="r")
        except Exception as error:  # a damaged header raises almost anything
            raise InputError(f"it is truncated, or not a .npy file of numbers ({error})") from None
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.lib.format.open_memmap(self.path, mode="r")[index]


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
    if is_own(file) and (version := file.attrs["format_version"]) > H5_FORMAT_VERSION:
        file.close()
        raise InputError(
            f"it has format version {version}, from a later phess; this one reads up to {H5_FORMAT_VERSION}"
        )
    return file


def is_own(file: Any) -> bool:
    """Whether phess wrote this HDF5 file."""
    return {"format", "format_version", "box", "target_cells"} <= set(file.attrs) and str(
        file.attrs["format"]
    ) == "phess"


class Hdf5Dataset(StoredArray):
    def __init__(self, path: str, name: str, dim: int) -> None:
        super().__init__(path)
        with open_hdf5(path) as file:
            self.attributes = dict(file.attrs) if is_own(file) else {}
            shapes: dict[str, tuple[int, ...]] = {}
            file.visititems(lambda key, item: shapes.update({key: item.shape or ()} if hasattr(item, "shape") else {}))
            fitting = ["u"] if self.attributes else [key for key, shape in shapes.items() if len(shape) == dim]
            self.name = name or (fitting[0] if len(fitting) == 1 else "/")
            if not hasattr(dataset := file.get(self.name), "shape"):
                listing = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:20]) or "none"
                fault = f"it has no dataset '{name}'" if name else f"name a {dim}-dimensional dataset, as {path}:NAME"
                raise InputError(f"{fault}. Its datasets: {listing}")
            self.shape, self.dtype = dataset.shape or (), dataset.dtype

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return file[self.name][index]
