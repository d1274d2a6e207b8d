"""One solve, from a problem to a Solution."""

import contextlib
import math
import re
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .errors import InputError, SolveError, is_out_of_memory, out_of_memory_text
from .grid.dmda import finest_grid
from .grid.grid import Grid
from .grid.hierarchy import Hierarchy
from .grid.partition import Partition
from .grid.sampling import largest_difference
from .linear.pcmg import grids_of_levels
from .methods.method import Result, Run
from .methods.sequence import solve_sequence
from .output.formats import Record
from .output.report import Report, finite, new_report
from .output.watch import Watch
from .planning import Plan, Request, make_plan
from .problem.statement import Statement
from .runtime import signals
from .runtime.compiling import announcing_compilation
from .runtime.failure import all_or_abort, root_cause
from .runtime.handles import freeing_dropped_objects, keep
from .runtime.resources import peak_memory_bytes
from .schemes.attainable import unattainable
from .schemes.discretise import discretise, load_kernels
from .schemes.repeats import repeated_ends
from .schemes.scheme import Scheme
from .solution import Givens, Solution

_NOT_CONVERGED = 91  # PETSc's error code


def solve(statement: Statement, request: Request, comm: MPI.Comm) -> Solution:
    """Solve under the options that are in PETSc's database. See `phess.solve`."""
    with freeing_dropped_objects(comm), all_or_abort(comm), contextlib.ExitStack() as stack:
        plan = make_plan(statement, request, comm)
        statement = plan.statement
        if plan.checkpoint is not None:
            stack.enter_context(signals.noting())
        with announcing_compilation(comm):
            load_kernels(statement, {statement.k, *plan.method.auxiliary_orders})
        doubts = _doubts(plan, request, comm)
        watch = _start_watch(plan, request, comm)
        stack.callback(watch.end_progress)
        run, report = Run(plan.settings, watch), watch.report
        try:
            grid = finest_grid(comm, statement.box, plan.layout, plan.settings.grid.uses_dmda)
            scheme = discretise(statement, keep(stack, Hierarchy(grid)))
            if (is_free := scheme.boundary.closure.is_free) is not None:
                report["unknowns"] = comm.allreduce(int(np.count_nonzero(is_free)))
            for note in statement.notes():
                watch.note(note)
            for doubt in doubts:
                watch.warn(doubt)
            # The stopping rule reports what is not finite.
            with _translating_petscs_errors(plan, report), np.errstate(all="ignore"), all_or_abort(comm):
                result = solve_sequence(plan.method(run), scheme, plan.start, plan.overwrites_start)
            u = scheme.solution()
        finally:
            report["seconds"] = watch.seconds
        _complete(report, result, scheme, u, run)
        watch.save(scheme)
        if result.failure:
            raise SolveError(_explain(result, plan), report)
        for doubt in scheme.source.doubts():
            watch.warn(doubt)
        for note in scheme.source.notes(grid.with_ghosts(scheme.u)) if scheme.source.depends_on_u else ():
            watch.note(note)
        if statement.comparable:
            report["max_error"] = largest_difference(statement.comparable, grid, u)
        record = Record(comm, grid.cells, grid.owned, u, report["problem"], report, result.history)
        return Solution(
            record,
            plan.layout.processes,
            Givens(statement.comparable, statement.domain, statement.g, scheme.source.pictured()),
        )


def _doubts(plan: Plan, request: Request, comm: MPI.Comm) -> list[str]:
    """Check the fields that the solve itself does not, and say what deserves a warning."""
    statement = plan.statement
    hierarchy = Hierarchy(grid := Grid(comm, statement.box, plan.layout.cells, Partition.even(*plan.layout)))
    if statement.comparable:
        largest_difference(statement.comparable, grid, None)
    doubts = statement.doubts() if request.cells is None else []
    doubts += unattainable(statement.g, statement.k, grid) if statement.g and not statement.domain else []
    for data in statement.data:
        doubts += repeated_ends(data, grid) if data.values.shape == data.shape else []
    if (wanted := plan.settings.linear.multigrid.levels) and (
        levels := len(grids_of_levels(hierarchy, grid, wanted))
    ) < wanted:
        doubts.append(f"-pc_mg_levels {wanted} is cut to {levels}: no grid is coarser")
    return doubts


def _start_watch(plan: Plan, request: Request, comm: MPI.Comm) -> Watch:
    cells, processes, _ = plan.layout
    report = new_report(plan.statement.describe(), plan.method.name, cells, comm.size, math.prod(processes))
    comm.Barrier()
    return Watch(comm, report, plan.checkpoint, request.checkpoint_seconds, plan.resumed_points, request.verbose)


@contextlib.contextmanager
def _translating_petscs_errors(plan: Plan, report: Report) -> Iterator[None]:
    try:
        yield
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
        if plan.settings.given:
            raise InputError(f"PETSc cannot work with these options: {message}") from None
        raise


def _complete(report: Report, result: Result, scheme: Scheme, u: np.ndarray, run: Run) -> None:
    report.update(
        converged=not result.failure,
        reason=result.reason,
        iterations=result.iterations,
        linear_iterations=result.linear_iterations,
        residual=finite(result.residual),
        error_estimate=run.richardson.estimate(),
        constant=finite(scheme.constant),
        min_u=None
        if result.failure
        else scheme.grid.comm.allreduce(float(np.fmin.reduce(u, None, initial=np.inf)), MPI.MIN),
        seconds=scheme.grid.comm.allreduce(report["seconds"], MPI.MAX),
        peak_memory_bytes=scheme.grid.comm.allreduce(peak_memory_bytes()),
    )


def _explain(result: Result, plan: Plan) -> str:
    options_may_be_why = plan.settings.steers_solvers and plan.method.sequences_grids
    advice = "Try it without PETSc's solver options." if options_may_be_why else plan.method.advice
    if plan.statement.target and not options_may_be_why:
        advice = "Try more cells, or a larger -floor."
    if plan.statement.f.depends_on_u and not options_may_be_why:
        advice = "With an f that depends on u there may be no solution. If there is one, try -initial near it."
    state = f"iteration {result.iterations}, max |s| = {result.residual:.2e}"
    return f"{plan.method.name} {result.failure} ({state}). {advice}"
