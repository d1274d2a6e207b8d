"""Full multigrid: on each grid, from the coarsest up, FAS V-cycles bring s(u) = 0 within the discretisation error."""

import math

import numpy as np

from ..errors import InputError
from ..problem.statement import Statement
from ..runtime.settings import Settings
from ..schemes.scheme import Scheme
from . import iteration
from .certificate import ROUGH
from .fas import Cycle
from .method import Method, Result, Run, Stage, Start
from .newton import Newton
from .richardson import Richardson, on_coarser
from .stopping import DONE, GO_ON, STALLED, Conduct

_BEST_RATE, _SLOW_RATE = 0.15, 0.5
# Algebraic error over discretisation error. The next grid's start and the error estimate magnify a coarse grid's.
_FINEST_SHARE, _COARSE_SHARE = 0.05, 0.01


class FullMultigrid(Method):
    name = "fmg"
    sequences_grids = needs_coarser_solution = True
    max_iterations = 100
    bytes_per_point = 48
    advice = Newton.advice

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.newton: Newton | None = None

    @classmethod
    def check_applies(cls, statement: Statement, settings: Settings) -> None:
        if settings.nonlinear.snes_type not in ("", "python"):
            raise InputError("the method fmg is a SNES of its own, and conflicts with -snes_type")

    def solve(self, scheme: Scheme, depth: int, start: Start) -> Result:
        if self.newton:
            return self.newton.solve(scheme, depth, start)
        cycled = super().solve(scheme, depth, start)
        if not cycled.is_stuck or cycled.reason == "FOLDED":
            return cycled
        self.run.observer.note(f"multigrid cycles stall on {scheme.grid}; handing over to Newton's method")
        if not cycled.residual <= cycled.history[0]:
            start.put_back()
        self.newton = Newton(self.run)
        return self.newton.solve(scheme, depth, start).after(cycled)

    def configure(self, stage: Stage) -> Conduct:
        settings, norms = self.run.settings.nonlinear, stage.progress.norms
        is_close = _Closeness(stage, self.run.richardson) if self.run.richardson.solved else None

        cycle = Cycle(stage.scheme)

        def step(u: np.ndarray, s: np.ndarray) -> None:
            cycle.step(u, s, is_full=stage.start.is_given and not stage.progress.iteration)

        def own_rule() -> int:
            if len(norms) > 3 and norms[-1] > _SLOW_RATE**2 * norms[-3]:
                return STALLED
            return DONE if is_close and not settings.sets_tolerances and is_close() else GO_ON

        conduct = iteration.install(stage, "full multigrid: FAS V-cycles", step, settings, patience=3)
        return conduct._replace(own_rule=own_rule)


class _Closeness:
    """Whether the algebraic error is small beside the discretisation error, which the gap to the coarser grid shows."""

    def __init__(self, stage: Stage, richardson: Richardson) -> None:
        self.scheme, self.progress, self.richardson = stage.scheme, stage.progress, richardson
        self.coarse, self.share = richardson.solved[-1], _COARSE_SHARE if stage.depth else _FINEST_SHARE
        self.began_with_full_cycle = stage.start.is_given
        self.before: np.ndarray | None = None
        self.changes: list[float] = []

    def __call__(self) -> bool:
        """Once for each iterate."""
        before, self.before = self.before, on_coarser(self.scheme, self.coarse)
        now, certificate = self.before, self.progress.certificate
        if before is None or certificate is None:
            return False
        change, gap = (a.magnitude for a in self.coarse.grid.extremes(before - now, now - self.coarse.u))
        self.changes.append(change)
        allowed = self.share * self.richardson.second_order_error(self.scheme, gap)
        return certificate.within(ROUGH / 10) and self._changes_to_come() <= allowed

    def _changes_to_come(self) -> float:
        """A geometric series."""
        changes, norms = self.changes, self.progress.norms
        if len(changes) == 1 and self.began_with_full_cycle:  # it leaves a rough residual, which overstates the error
            return changes[0] * norms[1] / norms[0]
        if len(changes) < 2 or not changes[-2]:
            return math.inf
        rate = max(changes[-1] / changes[-2], norms[-1] / norms[-2], _BEST_RATE)
        return changes[-1] * rate / (1 - rate) if rate < 0.9 else math.inf
