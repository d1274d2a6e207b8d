"""What all methods have in common: each solves on one grid as a SNES, and its result is certified."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..grid.dmda import create_dmda
from ..runtime.failure import all_or_abort
from ..runtime.options import ABSENT, UserOptions, overridden
from .certificate import ACCEPTABLE, ROUGH, certify, is_other_root
from .multigrid import Smoothing
from .richardson import Richardson
from .scheme import Scheme
from .stopping import GREW, NOT_FINITE, STALLED, Reason, Stopping

_FAILURES = {
    NOT_FINITE: ("DIVERGED_FNORM_NAN", "diverged: the residual is no longer finite"),
    GREW: ("DIVERGED_DTOL", "diverged: the residual kept growing"),
    STALLED: ("DIVERGED_STALLED", "stalled: the residual no longer falls"),
    Reason.DIVERGED_MAX_IT: ("DIVERGED_MAX_IT", "reached the iteration limit, -snes_max_it"),
    Reason.DIVERGED_LINEAR_SOLVE: ("DIVERGED_LINEAR_SOLVE", "diverged: a linear solve failed"),
}
_NAMES = {code: name for name, code in vars(Reason).items() if name.startswith(("CONVERGED_", "DIVERGED_"))}


class Observer(Protocol):
    """Called on all ranks. It may end the solve by raising the same exception on all."""

    def iterated(self, scheme: Scheme, iteration: int, residual: float) -> None: ...
    def poll(self, scheme: Scheme) -> None: ...
    def note(self, text: str) -> None: ...
    def warn(self, text: str) -> None: ...


@dataclass
class Result:
    reason: str
    failure: str | None  # completes "the method ..."
    residual: float
    iterations: int
    linear_iterations: int
    history: list[float] = field(default_factory=list)


@dataclass
class Run:
    """What lasts from grid to grid."""

    options: UserOptions
    observer: Observer
    smoothing: Smoothing = field(default_factory=Smoothing)
    richardson: Richardson = field(default_factory=Richardson)


class Method(ABC):
    name: ClassVar[str]
    sequences_grids: ClassVar[bool] = False
    max_iterations: ClassVar[int]
    patience: ClassVar[int]  # iterations without progress that count as a stall
    has_other_roots: ClassVar[bool] = False
    bytes_per_point: ClassVar[int] = 140

    def __init__(self, run: Run) -> None:
        self.run = run

    @classmethod
    def check_applies(cls, dim: int, k: int, options: UserOptions) -> None:
        if options.get("snes_type") in ("fas", "nasm", "aspin", "patch"):
            raise InputError(
                f"-snes_type {options.get('snes_type')} is not supported; nonlinear multigrid is -method fmg"
            )

    @abstractmethod
    def configure(self, snes: PETSc.SNES, scheme: Scheme, stopping: Stopping, stack: contextlib.ExitStack) -> None:
        """Give the SNES its type and callbacks."""

    def function(self, scheme: Scheme, ghosted: np.ndarray, out: np.ndarray) -> None:
        scheme.residual(ghosted, out)

    def linear_iterations(self, snes: PETSc.SNES) -> int:
        return snes.getLinearSolveIterations()

    def solve(self, scheme: Scheme, depth: int, restart: Callable[[], None]) -> Result:
        """Iterate on `scheme.u`, `depth` grids below the finest. `restart` puts the first iterate back."""
        grid, options = scheme.grid, self.run.options
        stopping = Stopping(scheme, options, self.patience, lambda *state: self.run.observer.iterated(scheme, *state))

        def evaluate(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            self.function(scheme, grid.with_ghosts(grid.read(x)), grid.write(f))
            scheme.boundary_residual(grid.read(x), grid.write(f))

        with contextlib.ExitStack() as stack:
            # phess sequences grids and reports failures itself, and only the finest grid is worth a view.
            hidden = [
                "snes_grid_sequence",
                "snes_error_if_not_converged",
                *(options.matching("snes_view") if depth else []),
            ]
            stack.enter_context(overridden(dict.fromkeys(hidden, ABSENT)))
            snes = keep(stack, PETSc.SNES().create(grid.comm))
            snes.incrementTabLevel(depth)
            if not depth and (dmda := create_dmda(grid, options)):
                snes.setDM(keep(stack, dmda))
            snes.setFunction(evaluate, keep(stack, grid.vector(grid.zeros())))
            snes.setTolerances(rtol=0, atol=0, stol=0, max_it=self.max_iterations)
            snes.setMaxFunctionEvaluations(2**31 - 1)
            snes.setConvergenceTest(stopping)
            if options.matching("snes_convergence_test|snes_norm_schedule"):  # then `stopping` is not called
                snes.setMonitor(lambda snes, iteration, norm: self.run.observer.iterated(scheme, iteration, norm))
            self.configure(snes, scheme, stopping, stack)
            snes.setFromOptions()
            with all_or_abort(grid.comm):  # before the stack unwinds, which may need all ranks
                snes.solve(None, keep(stack, grid.vector(scheme.u)))
            code, counts = (snes.getConvergedReason(), (snes.getIterationNumber(), self.linear_iterations(snes)))
        stopping.judge = None
        result = Result(*self._verdict(scheme, stopping, code), *counts, stopping.history)
        if not math.isfinite(result.residual):
            restart()
        return result

    def _verdict(self, scheme: Scheme, stopping: Stopping, code: int) -> tuple[str, str | None, float]:
        """A SNES's word is not enough: the user's options can make it say anything."""
        measured = stopping.certificate if stopping.function_is_s and code == Reason.CONVERGED_FNORM_ABS else None
        scheme.impose_boundary()
        final = measured or certify(scheme, scheme.u)
        name = _NAMES.get(code, str(code))
        if code > 0 and (final.within(ACCEPTABLE) or (measured and final.within(ROUGH) and not self.has_other_roots)):
            return name, None, final.residual
        # A result that would pass needs only a slight doubt to be refused.
        margin = 3 if code > 0 and final.within(ROUGH) else 30
        if self.has_other_roots and is_other_root(scheme, scheme.u, final, margin):
            return "NOT_ADMISSIBLE", "landed on a root that is not admissible", final.residual
        if code > 0 and stopping.user_decides and final.within(ROUGH):
            return name, None, final.residual
        if code > 0:
            return (
                "NOT_CERTIFIED",
                f"stopped ({name}) too far from the admissible solution to certify",
                final.residual,
            )
        name, failure = _FAILURES.get(code, (name, f"failed with {name}"))
        return name, failure, final.residual


def keep(stack: contextlib.ExitStack, handle: Any) -> Any:
    """Destroy a PETSc object with the stack: in parallel, dropping it does not free it."""
    stack.callback(handle.destroy)
    return handle
