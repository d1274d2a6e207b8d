"""Full multigrid: on each grid, from the coarsest up, FAS V-cycles bring s(u) = 0 within the discretisation error."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..grid.grid import Extremes
from ..problem.statement import Statement
from ..runtime.settings import NonlinearSettings, Settings
from ..schemes.choice import Choice
from ..schemes.scheme import Scheme
from .fas import Cycle
from .iteration import Iteration
from .method import Method, Result, Run, Stage, Start
from .newton import Newton
from .richardson import Richardson
from .stopping import DONE, GO_ON, STALLED, Conduct

_TELLING_CELLS = 12  # a stall on a coarser grid says little about the finer ones
_BEST_RATE, _SLOW_RATE = 0.15, 0.5
# Algebraic error over discretisation error. The next grid's start and the error estimate magnify a coarse grid's.
_FINEST_SHARE, _COARSE_SHARE = 0.05, 0.01


class FullMultigrid(Method):
    name = "fmg"
    sequences_grids = needs_coarser_solution = True
    works_in_vectors = False
    max_iterations = 100
    bytes_per_point = 48
    advice = Newton.advice

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.newton: Newton | None = None
        self.cycle: Cycle | None = None

    @classmethod
    def check_applies(cls, statement: Statement, choice: Choice, settings: Settings) -> None:
        if settings.nonlinear.snes_type not in ("", "python"):
            raise InputError("the method fmg is a SNES of its own, and conflicts with -snes_type")
        super().check_applies(statement, choice, settings)

    def solve(self, scheme: Scheme, depth: int, start: Start) -> Result:
        if self.newton:
            return self.newton.solve(scheme, depth, start)
        cycled = super().solve(scheme, depth, start)
        if cycled.failure or not depth:
            self.cycle = None
        if not cycled.is_stuck or cycled.reason == "FOLDED":
            return cycled
        if not cycled.residual <= cycled.history[0]:
            start.put_back()
        newton = Newton(self.run)
        if not depth or min(scheme.grid.cells) >= _TELLING_CELLS:
            self.run.observer.note(f"multigrid cycles stall on {scheme.grid}; handing over to Newton's method")
            self.newton = newton
        return newton.solve(scheme, depth, start).after(cycled)

    def configure(self, stage: Stage) -> Conduct:
        settings, norms = self.run.settings.nonlinear, stage.progress.norms
        self.cycle = cycle = Cycle(stage.scheme, self.cycle)
        is_close = _Closeness(stage, cycle, self.run.richardson) if self.run.richardson.solved else None

        def own_rule() -> int:
            if len(norms) > 3 and norms[-1] > _SLOW_RATE**2 * norms[-3]:
                return STALLED
            return DONE if is_close and not settings.sets_tolerances and is_close() else GO_ON

        return _Cycling(stage, cycle, settings).install(stage, patience=3)._replace(own_rule=own_rule)


class _Cycling(Iteration):
    def __init__(self, stage: Stage, cycle: Cycle, settings: NonlinearSettings) -> None:
        progress = stage.progress
        # A rough source, like a given start, leaves a large smooth error.
        begins_in_full = stage.start.is_given or stage.scheme.source.is_rough

        def step(u: np.ndarray, s: np.ndarray) -> None:
            cycle.step(is_full=begins_in_full and not progress.iteration)

        super().__init__("full multigrid: FAS V-cycles", stage.scheme.grid, step, settings)
        self.cycle, self.progress = cycle, progress

    def measure(self, function: PETSc.Vec) -> Extremes:
        return self.cycle.evaluate(follows_step=bool(self.progress.norms))

    def arrays(self, x: PETSc.Vec, function: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        return self.cycle.scheme.u, np.empty(0)


class _Closeness:
    """Whether the algebraic error is small beside the discretisation error, which the gap to the coarser grid shows."""

    def __init__(self, stage: Stage, cycle: Cycle, richardson: Richardson) -> None:
        self.scheme, self.progress, self.cycle, self.richardson = stage.scheme, stage.progress, cycle, richardson
        self.share = _COARSE_SHARE if stage.depth else _FINEST_SHARE
        self.is_start_given = stage.start.is_given
        self.changes: list[float] = []

    def __call__(self) -> bool:
        """Once for each iterate."""
        certificate = self.progress.certificate
        if not self.progress.iteration or certificate is None:
            return False
        self.changes.append(self.cycle.last_correction())
        to_come = self._changes_to_come()
        if math.isinf(to_come) or not certificate.is_near_root():
            return False
        return to_come <= self.share * self.richardson.error_of_next(self.scheme)

    def _changes_to_come(self) -> float:
        """A geometric series."""
        changes, norms = self.changes, self.progress.norms
        if (
            len(changes) == 1 and self.is_start_given
        ):  # a full cycle leaves a rough residual, which overstates the error
            return changes[0] * norms[1] / norms[0]
        if len(changes) < 2 or not changes[-2]:
            return math.inf
        rate = max(changes[-1] / changes[-2], norms[-1] / norms[-2], _BEST_RATE)
        return changes[-1] * rate / (1 - rate) if rate < 0.9 else math.inf
