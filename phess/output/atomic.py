"""Writing files so that a failure leaves the earlier file intact, and large arrays from all ranks at once."""

import contextlib
import errno
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grid.partition import shape_of
from ..problem.geometry import Block, slabs
from ..runtime.failure import together

_POINTS_AT_ONCE = 1 << 22


def check_writable(comm: MPI.Comm, path: str, suffixes: Iterable[str] | None = None) -> None:
    if suffixes and suffix_of(path) not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(suffixes)}")
    with together(comm):
        if comm.rank == 0:
            try:
                if os.path.exists(path) and not os.path.isfile(path):
                    raise OSError(0, "it is a folder" if os.path.isdir(path) else "it is not a regular file")
                if os.path.exists(path) and not os.access(path, os.W_OK):
                    raise OSError(0, "it is read-only")
                os.remove(_create_beside(path))
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from None


def suffix_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


@contextlib.contextmanager
def replacing(comm: MPI.Comm, path: str) -> Iterator[str]:
    """Yields the name of an empty temporary file, which becomes `path` if the block succeeds."""
    temporary = ""
    try:
        with together(comm):
            temporary = _create_beside(path) if comm.rank == 0 else ""
        yield comm.bcast(temporary)
        with together(comm):
            if comm.rank == 0:
                with open(temporary, "rb+") as file:
                    os.fsync(file.fileno())
                if os.path.exists(path):
                    shutil.copymode(path, temporary)
                os.replace(temporary, os.path.realpath(path))
    except OSError as error:
        raise OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), path) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def write_bytes(comm: MPI.Comm, path: str, content: bytes) -> None:
    """Rank 0's content."""
    with replacing(comm, path) as temporary, together(comm):
        if comm.rank == 0:
            with open(temporary, "wb") as file:
                file.write(content)


def reserve(path: str, size: int) -> None:
    """Meet a full disk now, on one rank and with a proper error."""
    with open(path, "rb+") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise


def write_block(comm: MPI.Comm, path: str, offset: int, shape: Sequence[int], block: Block, local: np.ndarray) -> None:
    """Each rank writes its block of a C-ordered array that starts at that byte of the file."""
    parts = [index for _, index in slabs(block, 0, _POINTS_AT_ONCE)]
    layout = (
        MPI.DOUBLE.Create_subarray(shape, shape_of(block), [side.start for side in block])
        if parts
        else MPI.DOUBLE.Dup()
    )
    written = 0
    try:
        # By a short name: Open MPI overflows a buffer on long ones, and reads a colon as a prefix.
        with _inside(os.path.dirname(path)):
            file = MPI.File.Open(comm, os.path.basename(path), MPI.MODE_WRONLY)
    except MPI.Exception as error:
        raise OSError(0, f"MPI cannot open it: {error.Get_error_string()}") from None
    file.Set_view(offset, MPI.DOUBLE, layout.Commit())
    for turn in range(comm.allreduce(len(parts), MPI.MAX)):
        values, status = (np.ascontiguousarray(local[parts[turn]]) if turn < len(parts) else np.empty(0), MPI.Status())
        with contextlib.suppress(MPI.Exception):
            file.Write_all(values, status)
            written += status.Get_count(MPI.DOUBLE)
    file.Sync()
    file.Close()
    layout.Free()
    if comm.allreduce(written) != math.prod(shape):
        raise OSError(errno.EIO, os.strerror(errno.EIO))


@contextlib.contextmanager
def _inside(folder: str) -> Iterator[None]:
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def _create_beside(path: str) -> str:
    temporary = os.path.join(os.path.dirname(os.path.realpath(path)), f".phess-{secrets.token_hex(6)}.tmp")
    open(temporary, "x").close()
    return temporary
