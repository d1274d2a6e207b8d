"""Saying why the first run is slow."""

import contextlib
import functools
import sys
from collections.abc import Iterator

from mpi4py import MPI

from ..kernels import cache


@contextlib.contextmanager
def announcing_compilation(comm: MPI.Comm) -> Iterator[None]:
    """Once for all the kernels that this block loads, if any is not in the cache."""

    @functools.cache
    def announce() -> None:
        if comm.rank == 0:
            text = "compiling the kernels for this kind of problem, which takes some seconds; later runs reuse them"
            print(f"phess: {text}", file=sys.__stderr__, flush=True)

    cache.announcers.append(announce)
    try:
        yield
    finally:
        cache.announcers.remove(announce)
