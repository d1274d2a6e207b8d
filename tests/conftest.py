import sys
from pathlib import Path

import hypothesis
import pytest

from phess.runtime.start import start

start()
from mpi4py import MPI  # noqa: E402

hypothesis.settings.register_profile("phess", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("phess")


def pytest_collection_modifyitems(config, items):
    """Under mpiexec, only the MPI tests. Otherwise the others: test_ranks.py launches the MPI ones."""
    parallel = MPI.COMM_WORLD.size > 1
    if parallel and not config.getoption("--with-mpi"):
        raise pytest.UsageError("under mpiexec, pass --with-mpi")
    allowed = {True} if parallel else {True, False} if config.getoption("--with-mpi") else {False}
    config.hook.pytest_deselected(items=[item for item in items if _is_mpi(item) not in allowed])
    items[:] = [item for item in items if _is_mpi(item) in allowed]
    for item in filter(_is_mpi, items):
        # A signal would not get through to a rank that waits inside MPI.
        item.add_marker(pytest.mark.timeout(180, method="thread"))


def _is_mpi(item):
    return item.get_closest_marker("mpi") is not None


def pytest_runtest_logreport(report):
    """The other ranks may be waiting for this one, so a failure ends the job."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(
            f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.stderr,
            flush=True,
        )
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, the same on all ranks."""
    shared = Path(MPI.COMM_WORLD.bcast(tmp_path))
    monkeypatch.chdir(shared)
    return shared
