"""One solve, from a Problem to a Solution."""

import contextlib
import math
import os
import re
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .errors import InputError, SolveError, is_out_of_memory, out_of_memory_text
from .grid.dmda import Layout, choose_layout
from .grid.hierarchy import Hierarchy
from .grid.sampling import largest_difference, sample_problem
from .kernels.cache import array_kernels, equation_kernels, linear_kernels
from .output.atomic import check_writable
from .output.formats import Record
from .output.report import Report, finite, new_report
from .output.watch import Watch
from .problem.data import Data
from .problem.fields import Field
from .problem.forms import as_field
from .problem.problem import Problem
from .runtime import signals
from .runtime.compiling import announcing_compilation
from .runtime.failure import all_or_abort, root_cause, together
from .runtime.options import UserOptions
from .runtime.resources import check_fits, peak_memory_bytes
from .solution import Solution
from .solvers.attainable import unattainable
from .solvers.linear import needs_entries, uses_pcmg
from .solvers.method import Method, Result, Run
from .solvers.pcmg import grids_of_levels
from .solvers.scheme import Scheme
from .solvers.sequence import method_named, solve_sequence

_NOT_CONVERGED = 91  # PETSc's error code


def solve(
    problem: Problem,
    cells: Any,
    method_name: str,
    comm: MPI.Comm,
    initial: Any = None,
    checkpoint: Any = None,
    checkpoint_seconds: float = 600.0,
    verbose: bool = False,
) -> Solution:
    """Solve under the options that are in PETSc's database. See `phess.solve`."""
    with _freeing_petsc_objects(comm), all_or_abort(comm), contextlib.ExitStack() as stack:
        options, method = UserOptions(), method_named(method_name)
        with together(comm):
            start = None if initial is None else as_field("the initial field", initial, problem.dim)
        layout = check_request(problem, cells, method_name, comm, start)
        problem = problem._on(layout.cells)
        if isinstance(start, Data):
            start.cells_in(problem.box)
        checkpoint = None if checkpoint is None else os.fspath(checkpoint)
        if checkpoint is not None:
            _check_checkpoint(comm, checkpoint, checkpoint_seconds)
            stack.enter_context(signals.noting())
        hierarchy = Hierarchy(comm, problem.box, layout.cells, layout.processes)
        stack.callback(hierarchy.destroy)
        grid = hierarchy.finest
        if problem._exact:
            largest_difference(problem._exact, grid, None)
        doubts = [*(problem._doubts() if cells is None else ()), unattainable(problem._g, problem.k, grid)]
        with announcing_compilation(comm):  # now, outside the timer
            for k in {1, problem.k, *([2] if method_name == "double" else [])}:
                equation_kernels(problem.dim, k)
            linear_kernels(problem.dim), array_kernels()
        report = new_report(problem._describe(), method_name, grid.cells, comm.size, grid.partition.ranks)
        resumed = (
            math.prod(start.shape) if isinstance(start, Data) and _is_checkpoint(start, checkpoint, grid.cells) else 0
        )
        comm.Barrier()
        watch = Watch(comm, report, checkpoint, checkpoint_seconds, resumed, verbose)
        stack.callback(watch.end_progress)
        run = Run(options, watch)
        try:
            scheme = Scheme(hierarchy, grid, problem.k, *sample_problem(problem._f, problem._g, problem.k, grid))
            if uses_pcmg(options) and (wanted := options.integer("pc_mg_levels", 1)):
                levels = len(grids_of_levels(hierarchy, grid, wanted))
                doubts.append(f"-pc_mg_levels {wanted} is cut to {levels}: no grid is coarser" * (levels < wanted))
            for note in problem._notes():
                watch.note(note)
            for doubt in filter(None, doubts):
                watch.warn(doubt)
            result = _solve_sequence(method(run), scheme, start, layout, report)
            if scheme.offset:
                scheme.u += scheme.offset
                scheme.offset = 0.0
        finally:
            report["seconds"] = watch.seconds
        _complete(report, result, scheme, run)
        watch.save(scheme)
        if result.failure:
            raise SolveError(_explain(result, report, options), report)
        if problem._exact:
            report["max_error"] = largest_difference(problem._exact, grid, scheme.u)
        record = Record(comm, grid.cells, grid.owned, scheme.u, report["problem"], report, result.history)
        return Solution(record, grid.partition.processes, problem._exact)


@contextlib.contextmanager
def _freeing_petsc_objects(comm: MPI.Comm) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A traceback holds the arguments of callbacks. PETSc would free them after Python has shut down, and crash.
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        PETSc.garbage_cleanup(comm)


def check_request(problem: Problem, cells: Any, method_name: str, comm: MPI.Comm, start: Field | None = None) -> Layout:
    """Refuse what can be refused without any work, and lay out the grid."""
    options, method = UserOptions(), method_named(method_name)
    layout = choose_layout(comm, problem.dim, cells, problem._implied_cells(start) if cells is None else None, options)
    method.check_applies(problem.dim, problem.k, options)
    problem._on(layout.cells)
    options.check_types()
    with together(comm):
        options.check_viewer_files()
    request = layout.cells, problem.k, problem.box, method.name
    if comm.allreduce(request != comm.bcast(request), MPI.LOR):
        raise InputError("the ranks were given different grids or problems; pass comm= to solve different ones")
    entries = (9 if problem.dim == 2 else 19) if needs_entries(options) else 0
    check_fits(comm, layout.cells, method.bytes_per_point + 70 * entries, entries)
    return layout


def _is_checkpoint(start: Data, checkpoint: str | None, cells: tuple[int, ...]) -> bool:
    """Whether the run resumes from the file that it will save to."""
    is_same = checkpoint is not None and os.path.realpath(start.description) == os.path.realpath(checkpoint)
    return is_same and start.target_cells == cells


def _check_checkpoint(comm: MPI.Comm, path: str, seconds: float) -> None:
    if not isinstance(seconds, int | float | np.number) or not seconds >= 0:
        raise InputError(f"checkpoint_seconds must be 0 or more, not {seconds!r}")
    check_writable(comm, path, [".h5"])


def _solve_sequence(method: Method, scheme: Scheme, start: Field | None, layout: Layout, report: Report) -> Result:
    try:
        # The stopping rule reports what is not finite.
        with np.errstate(all="ignore"), all_or_abort(scheme.grid.comm):
            return solve_sequence(method, scheme, start, layout.refinements)
    except PETSc.Error as error:
        cause = root_cause(error)
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        if is_out_of_memory(cause):
            raise MemoryError(out_of_memory_text()) from None
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(cause).splitlines()[1:]]
        message = " ".join(line for line in lines if not re.match(r"\w+\(\) at ", line))
        if cause.ierr == _NOT_CONVERGED:  # under -ksp_error_if_not_converged
            report["reason"] = "DIVERGED_LINEAR_SOLVE"
            raise SolveError(f"PETSc: {message}", report) from None
        if method.run.options.given:
            raise InputError(f"PETSc cannot work with these options: {message}") from None
        raise


def _complete(report: Report, result: Result, scheme: Scheme, run: Run) -> None:
    report.update(
        converged=not result.failure,
        reason=result.reason,
        iterations=result.iterations,
        linear_iterations=result.linear_iterations,
        residual=finite(result.residual),
        error_estimate=run.richardson.estimate(),
        min_u=None if result.failure else scheme.grid.extremes(scheme.u)[0].low,
        seconds=scheme.grid.comm.allreduce(report["seconds"], MPI.MAX),
        peak_memory_bytes=scheme.grid.comm.allreduce(peak_memory_bytes()),
    )


def _explain(result: Result, report: Report, options: UserOptions) -> str:
    if options.matching("(?!.*(monitor|view|reason))(snes|ksp|pc|mg)_") and report["method"] in ("newton", "fmg"):
        advice = "Try it without PETSc's solver options."
    elif report["method"] in ("newton", "fmg"):
        advice = "Try -snes_grid_sequence 0, or -method gauss-seidel, which is slow but robust."
    else:
        advice = "Try -method newton, whose equation has no other root."
    state = f"iteration {result.iterations}, max |s| = {result.residual:.2e}"
    return f"{report['method']} {result.failure} ({state}). {advice}"
