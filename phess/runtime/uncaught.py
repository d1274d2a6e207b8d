"""Ending the whole job when the user's own program fails on one rank.

Left alone, that rank would wait in PETSc's or MPI's shutdown for the others, which wait for it.
"""

import atexit
import sys
import time
from types import TracebackType
from typing import Any

_SECONDS_FOR_OTHERS = 1.0  # if they have failed too, to say so and write what they have


def end_job_on_uncaught_exception() -> None:
    print_it = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        print_it(kind, error, trace)
        is_interactive = sys.flags.inspect or hasattr(sys, "ps1")
        if (world := _world()) and not is_interactive and getattr(error, "_ranks_raising", 1) < world.size:
            print(f"phess: error: rank {world.rank} failed, which ends the job: {error!r}", file=sys.stderr)
            _abort(world, 1)

    sys.excepthook = hook


def keep_mpi4py_runners_promise(mpi: Any) -> None:
    """`python -m mpi4py` aborts after sys.exit(1) on one rank, but only once PETSc's shutdown has returned."""
    if ask_to_abort := getattr(mpi, "_set_abort_status", None):

        def abort_sooner(status: Any) -> None:
            ask_to_abort(status)
            code = status.code if isinstance(status, SystemExit) else status
            if (world := _world()) and world.size > 1 and code:
                atexit.register(_abort, world, code if isinstance(code, int) else 1)

        mpi._set_abort_status = abort_sooner


def _world() -> Any:
    """None unless MPI is running."""
    mpi = sys.modules.get("mpi4py.MPI")
    if not mpi and (petsc := sys.modules.get("petsc4py.PETSc")) and petsc.Sys.isInitialized():
        return petsc.COMM_WORLD.tompi4py()
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _abort(world: Any, status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(_SECONDS_FOR_OTHERS)
    world.Abort(status)
