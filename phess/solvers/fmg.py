"""Full multigrid. On each grid, from the coarsest up, FAS V-cycles solve s_h(u_h) = t_h by

    s_H(u_H) = s_H(I u_h) + R (t_h − s_h(u_h)),     u_h ← u_h + P (u_H − I u_h),

with t = 0 on the grid being solved, and nonlinear Gauss–Seidel as the smoother.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..runtime.options import UserOptions
from . import iteration
from .certificate import ROUGH, Certificate
from .method import Method, Result, Run
from .newton import Newton
from .richardson import on_coarser
from .scheme import Scheme
from .stopping import STALLED, Reason, Stopping

_OMEGA = 1.2
_SWEEPS_BEFORE, _SWEEPS_AFTER = 1, 2
_BEST_RATE, _SLOW_RATE = 0.15, 0.5
# Algebraic error over discretisation error. The next grid's start and the error estimate magnify a coarse grid's.
_FINEST_SHARE, _COARSE_SHARE = 0.05, 0.01


class Cycle:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, grid, hierarchy = scheme, scheme.grid, scheme.hierarchy
        self.coarser: Cycle | None = None
        if coarse := hierarchy.coarser(grid):
            self.coarser = Cycle(scheme.on(coarse))
            self.coarse_u, self.coarse_start = coarse.zeros(ghosted=True), coarse.zeros(ghosted=True)
            self.coarse_target, self.coarse_s = coarse.zeros(), coarse.zeros()
            self.sample = hierarchy.transfer("cubic", grid, coarse, True, True)
            self.restrict = hierarchy.transfer("average", grid, coarse)
            self.prolong = hierarchy.transfer("linear", coarse, grid, True, True)

    def correct(self, u: np.ndarray, defect: np.ndarray) -> None:
        """The coarse-grid correction of the ghosted u, given s − t."""
        if not self.coarser:
            return
        coarse, start, target, s = self.coarser.scheme, self.coarse_start, self.coarse_target, self.coarse_s
        self.sample(u, start)
        coarse.grid.update_ghosts(start)
        self.coarse_u[...] = start
        self.restrict(defect, target)
        coarse.residual(start, s)
        np.subtract(s, target, out=target)
        self.coarser.smooth(self.coarse_u, target, _SWEEPS_BEFORE)
        coarse.residual(self.coarse_u, s)
        s -= target
        self.coarser.correct(self.coarse_u, s)
        self.coarser.smooth(self.coarse_u, target, _SWEEPS_AFTER)
        self.coarse_u -= start
        self.prolong(self.coarse_u, u, add=True)
        self.scheme.grid.update_ghosts(u)

    def smooth(self, u: np.ndarray, target: np.ndarray | None, sweeps: int) -> None:
        for _ in range(sweeps):
            self.scheme.relax(u, target, _OMEGA if self.coarser else 1.0)


class FullMultigrid(Method):
    name = "fmg"
    sequences_grids = True
    max_iterations = 100
    patience = 3
    bytes_per_point = 48

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.newton: Newton | None = None

    @classmethod
    def check_applies(cls, dim: int, k: int, options: UserOptions) -> None:
        if options.get("snes_type", "python") != "python":
            raise InputError("the method fmg is a SNES of its own, and conflicts with -snes_type")

    def solve(self, scheme: Scheme, depth: int, restart: Callable[[], None]) -> Result:
        if self.newton:
            return self.newton.solve(scheme, depth, restart)
        self.share = _COARSE_SHARE if depth else _FINEST_SHARE
        cycled = super().solve(scheme, depth, restart)
        if cycled.reason not in ("DIVERGED_STALLED", "DIVERGED_DTOL", "DIVERGED_FNORM_NAN"):
            return cycled
        self.run.observer.note(f"multigrid cycles stall on {scheme.grid}; handing over to Newton's method")
        if not cycled.residual <= cycled.history[0]:
            restart()
        self.newton = Newton(self.run)
        result = self.newton.solve(scheme, depth, restart)
        result.iterations += cycled.iterations
        result.history[:0] = cycled.history[:-1]
        return result

    def configure(self, snes: PETSc.SNES, scheme: Scheme, stopping: Stopping, stack: contextlib.ExitStack) -> None:
        grid, cycle = scheme.grid, Cycle(scheme)

        def step(u: np.ndarray, s: np.ndarray) -> None:
            # The SNES has just evaluated s, and with it the ghosts of u. Smoothing only afterwards reuses both.
            ghosted = grid.room_for(u)
            cycle.correct(ghosted, s)
            cycle.smooth(ghosted, None, _SWEEPS_AFTER)
            grid.copy_back(ghosted, u)

        iteration.install(snes, "full multigrid: FAS V-cycles", step, stopping, self.run.options, stack)
        stopping.judge = self._judge(scheme, stopping)

    def _judge(self, scheme: Scheme, stopping: Stopping) -> Callable[[int, Certificate], int]:
        """Stops when the changes still to come, a geometric series, are small beside the gap to the coarser grid."""
        richardson, changes = self.run.richardson, []
        coarse = richardson.solved[-1] if richardson.solved and not stopping.user_decides else None
        seen: list[np.ndarray] = []

        def judge(cycles: int, now: Certificate) -> int:
            norms = stopping.norms
            if cycles >= 3 and norms[-1] > _SLOW_RATE**2 * norms[-3]:
                return STALLED
            if coarse is None:
                return 0
            seen.append(on_coarser(scheme, coarse))
            if not cycles:
                return 0
            before = seen.pop(0)
            change, gap = (a.magnitude for a in coarse.grid.extremes(before - seen[0], seen[0] - coarse.u))
            changes.append(change)
            if cycles < 2 or not changes[-2]:
                return 0
            rate = max(changes[-1] / changes[-2], norms[-1] / norms[-2], _BEST_RATE)
            allowed = self.share * richardson.second_order_error(scheme, gap)
            if rate < 0.9 and change * rate / (1 - rate) <= allowed and now.within(ROUGH / 10):
                return Reason.CONVERGED_FNORM_ABS
            return 0

        return judge
