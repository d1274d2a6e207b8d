import contextlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, cli, command, run, started
from mpi4py import MPI
from petsc4py import PETSc

import phess
from phess.runtime import resources
from phess.runtime.start import _mpi_family, check_same_mpi, check_scalars

SABOTAGE = """
import os, sys, phess
from phess.cli.solve import main
from phess.solvers.operator import Operator
def fail(*arguments):
    raise RuntimeError("the product broke")
if os.environ["OMPI_COMM_WORLD_RANK"] in sys.argv[1]:
    Operator.mult = fail
"""


@pytest.mark.parametrize(
    "entry",
    [
        "phess.solve(phess.Problem.gallery('test1'), 16)",
        "main(['-cells', '16'])",
        pytest.param("main(['convergence', '-cells', '16'])", marks=pytest.mark.slow),
    ],
)
def test_an_exception_in_a_callback_on_one_rank_ends_the_job(entry):
    done = run(command("-c", SABOTAGE + entry, "1", ranks=2), status=3, timeout=60)
    assert "rank 1 failed, which ends the job: RuntimeError('the product broke')" in done.stderr


def test_an_exception_in_a_callback_on_all_ranks_can_be_caught():
    entry = (
        "try:\n    phess.solve(phess.Problem.gallery('test1'), 4, initial=0)\nexcept RuntimeError as e:\n    print(e)"
    )
    assert run(command("-c", SABOTAGE + entry, "01", ranks=2), timeout=60).stdout.count("the product broke") == 2


def test_separate_copies_are_detected_and_write_nothing(folder):
    with contextlib.ExitStack() as stack:
        words = command("-m", "phess", "-output", "u.npy")
        copies = [stack.enter_context(started(words, {"PMI_SIZE": "2", "PMI_RANK": rank})) for rank in "01"]
        errors = [copy.communicate(timeout=60)[1] for copy in copies]
    assert [copy.returncode for copy in copies] == [2, 2]
    assert ("2 separate one-rank copies" in errors[0], errors[1]) == (True, "")
    assert not os.listdir()


@pytest.mark.parametrize(
    "of_petsc, of_mpi4py, running, message",
    [
        (None, "Open MPI v4.1.4", False, "built without MPI"),
        (
            "MPICH Version:\t4.0\nMPICH date",
            "Open MPI v4.1.4, package",
            True,
            "MPICH Version: 4.0 and Open MPI v4.1.4",
        ),
        ("Open MPI v4.1.4", "Open MPI v4.1.4", False, "different MPI libraries"),
    ],
)
def test_mismatched_mpi(of_petsc, of_mpi4py, running, message):
    with pytest.raises(phess.InputError, match=message):
        check_same_mpi(of_petsc, of_mpi4py, running)


def test_the_mpi_family_is_read_from_the_compiled_modules(tmp_path):
    (tmp_path / "other.so").write_bytes(b"\0MPI_Comm_rank\0MPI_Comm_size\0")
    assert _mpi_family(PETSc.__file__) == _mpi_family(MPI.__file__) != ""
    assert "MPICH" in _mpi_family(tmp_path / "other.so")


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(scalar):
    with pytest.raises(phess.InputError, match=f"{np.dtype(scalar)}.*real scalars in double"):
        check_scalars(scalar)


def test_the_index_width_is_petscs(monkeypatch):
    monkeypatch.setattr(resources, "_available_bytes", lambda: 2**60)
    side = round(float(np.iinfo(PETSc.IntType).max) ** 0.5)
    resources.check_fits(MPI.COMM_SELF, (side - 9, side - 9), 0.01, 0)
    with pytest.raises(phess.InputError, match="with-64-bit-indices"):
        resources.check_fits(MPI.COMM_SELF, (side, side), 0.01, 0)
    assert not [path for path in (ROOT / "phess").rglob("*.py") if "int32" in path.read_text()]


def test_a_program_that_has_started_petsc_keeps_its_options():
    program = "import petsc4py; petsc4py.init(['x', '-snes_monitor']); import phess\n"
    assert "SNES Function" in run(command("-c", program + "phess.solve(phess.Problem(2, 1, 1, 0), 4)")).stdout


# The smallest group of kernels; prints how many were compiled.
LOAD = """
import numpy
from phess.kernels.cache import array_kernels
kernels = array_kernels()
assert kernels.extremes(numpy.array([3.0, -4.0])) == (-4, 3, 25)
print(sum(sum(kernel.stats.cache_misses.values()) for kernel in vars(kernels).values()))
"""


def test_jobs_on_a_cold_cache_compile_once_and_damage_is_repaired(tmp_path):
    cache = {"PHESS_CACHE_DIR": str(tmp_path)}
    with contextlib.ExitStack() as stack:
        jobs = [stack.enter_context(started(command("-c", LOAD), cache)) for _ in range(3)]
        assert sorted(int(job.communicate(timeout=120)[0]) for job in jobs) == [0, 0, 3]
    code = max(tmp_path.rglob("*.nbc"), key=os.path.getsize)
    content = code.read_bytes()
    code.write_bytes(content[:1000] + bytes(500) + content[1500:])
    assert [int(run(command("-c", LOAD), env=cache).stdout) for _ in range(2)] == [3, 0]


def test_a_read_only_install_home_and_cache(tmp_path):
    # Root ignores permissions, unless it gives that up.
    humble = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.getuid() == 0 else []
    if humble and not shutil.which("setpriv"):
        pytest.skip("as root, this needs setpriv")
    home, scratch = tmp_path / "home", tmp_path / "scratch"
    shutil.copytree(ROOT / "phess", home / "phess", ignore=shutil.ignore_patterns("__pycache__"))
    scratch.mkdir()
    places = {
        "HOME": str(home),
        "TMPDIR": str(scratch),
        "XDG_CACHE_HOME": "",
        "PHESS_CACHE_DIR": "",
        "NUMBA_CACHE_DIR": "",
    }
    try:
        run(command("-c", LOAD), env=places | {"PHESS_CACHE_DIR": str(home / "filled")}, cwd=home)
        run(["chmod", "-R", "a-w", home])
        settings = [{"PHESS_CACHE_DIR": str(home / "filled")}, {}, {}]
        counts = [int(run(humble + command("-c", LOAD), env=places | more, cwd=home).stdout) for more in settings]
    finally:
        run(["chmod", "-R", "u+w", home])
    assert counts == [0, 3, 0]
    assert not Path(home, ".cache").exists()


def test_a_closed_pipe_is_no_crash():
    with started(command("-m", "phess", "-cells", 16, "-method", "gauss-seidel", "-snes_monitor")) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == ""
        process.stdout = None


def test_errors_inside_petsc_have_no_traceback():
    done = cli("-cells", 16, "-pc_type", "ilu", ranks=2, status=2)
    assert done.stderr.count("PETSc cannot work with these options") == 1
    assert "Traceback" not in done.stderr
