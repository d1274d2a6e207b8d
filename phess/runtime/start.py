"""The one place where PETSc and MPI are started, and checked for being usable together."""

import ctypes
import functools
import glob
import mmap
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import InputError, is_out_of_memory
from .launcher import launched_as
from .uncaught import keep_mpi4py_runners_promise


def start(arguments: Sequence[str] = ()) -> None:
    """Initialise PETSc with these options, unless the calling program already has."""
    late = "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized()
    if not late:
        _initialise(arguments)
    from petsc4py import PETSc

    if late and arguments:
        warnings.warn("PETSc was initialised before phess: -help, -log_view and -info come too late", stacklevel=2)
        PETSc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in arguments))
    _check_installation()


def _initialise(arguments: Sequence[str]) -> None:
    try:
        import mpi4py  # noqa: F401
        import petsc4py
        import petsc4py.lib

        extension = petsc4py.lib.ImportPETSc()
    except ImportError as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from None
        raise InputError(f"PETSc does not load: {error}. {_how_to_get_petsc()}") from None
    except ValueError as error:
        raise InputError(
            f"petsc4py does not load ({error}). If it was built with NumPy 1, as Debian's is, "
            f"remove the NumPy {np.__version__} that pip added."
        ) from None
    # Open MPI and the MPICH family have the same function names: mixed, they crash before they can be asked.
    families = _mpi_family(extension.__file__), _mpi_family(getattr(find_spec("mpi4py.MPI"), "origin", ""))
    if all(families):
        check_same_mpi(*families, True)
    try:
        petsc4py.init(["phess", *arguments])
    except RuntimeError:
        raise InputError(f"PETSc cannot read its options: {' '.join(arguments)}") from None


def _how_to_get_petsc() -> str:
    debians = sorted(glob.glob("/usr/lib/petscdir/petsc[0-9]*/*-real"))
    if debians and os.environ.get("PETSC_DIR") not in debians:
        state = f"is {os.environ['PETSC_DIR']}" if os.environ.get("PETSC_DIR") else "is not set"
        return f"PETSC_DIR {state}, and the system's petsc4py needs: export PETSC_DIR={debians[-1]}"
    return "phess needs petsc4py and mpi4py: load their module, or put the checkout's ./run before the command."


def _mpi_family(extension: str) -> str:
    """By the symbols that a compiled module refers to; "" if it shows no MPI."""
    with open(extension, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as code:
        if code.find(b"ompi_mpi_comm_null") >= 0:
            return "Open MPI"
        return "one of the MPICH family" if code.find(b"\0MPI_Comm_size\0") >= 0 else ""


@functools.cache
def petsc_library() -> ctypes.CDLL:
    """PETSc's C functions and those of its MPI, for the few that petsc4py does not wrap."""
    from petsc4py import PETSc

    return ctypes.CDLL(PETSc.__file__)


@functools.cache
def _check_installation() -> None:
    import mpi4py
    from petsc4py import PETSc

    check_scalars(PETSc.ScalarType)
    if PETSc.Sys.getVersion() < (3, 18):
        raise InputError(f"phess needs PETSc 3.18 or later, not {'.'.join(map(str, PETSc.Sys.getVersion()))}")
    # PETSc has started its MPI. Left alone, an mpi4py on another one would start that too, and may abort.
    theirs, mpi4py.rc.initialize = mpi4py.rc.initialize, False
    from mpi4py import MPI

    mpi4py.rc.initialize = theirs
    check_same_mpi(_mpi_of_petsc(), MPI.Get_library_version(), MPI.Is_initialized())
    MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_RETURN)
    keep_mpi4py_runners_promise(MPI)
    count = launched_as()[1]
    if count > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {count} separate one-rank copies instead of one job on {count} ranks. It does not "
            f"belong to PETSc's MPI, {mpi_name(MPI.Get_library_version())}: use that MPI's mpiexec. If separate "
            "copies are what you want, give each its own files and set PHESS_SEPARATE_COPIES=1."
        )


def check_scalars(scalar_type: Any) -> None:
    if np.dtype(scalar_type) != np.float64:
        raise InputError(
            f"this PETSc computes with {np.dtype(scalar_type)}; phess needs one built with real scalars in double "
            "precision (--with-scalar-type=real --with-precision=double)"
        )


def check_same_mpi(of_petsc: str | None, of_mpi4py: str, mpi4py_is_running: bool) -> None:
    if of_petsc is None:
        raise InputError(
            "this PETSc was built without MPI, so mpiexec would start separate one-rank copies. "
            "Rebuild it with mpicc on the PATH."
        )
    if mpi_name(of_petsc) != mpi_name(of_mpi4py) or not mpi4py_is_running:
        raise InputError(
            f"PETSc and mpi4py use different MPI libraries: {mpi_name(of_petsc)} and {mpi_name(of_mpi4py)}. "
            "Rebuild mpi4py with PETSc's mpicc: pip install --force-reinstall --no-binary mpi4py mpi4py"
        )


def mpi_name(library_version: str) -> str:
    return " ".join(library_version.strip("\0").split("\n")[0].split(",")[0].split())


def _mpi_of_petsc() -> str | None:
    if not hasattr(petsc_library(), "MPI_Get_library_version"):
        return None
    text = ctypes.create_string_buffer(1 << 15)
    petsc_library().MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    return text.value.decode(errors="replace")
