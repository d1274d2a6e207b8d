"""The lifetimes of PETSc's objects. In parallel, dropping one does not free it."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc


def keep(stack: contextlib.ExitStack, handle: Any) -> Any:
    """Destroy it with the stack."""
    stack.callback(handle.destroy)
    return handle


@contextlib.contextmanager
def freeing_dropped_objects(comm: MPI.Comm) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A traceback holds the arguments of callbacks. PETSc would free them after Python has shut down, and crash.
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        PETSc.garbage_cleanup(comm)
