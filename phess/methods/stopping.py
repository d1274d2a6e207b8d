"""The stopping rule that all methods share, as a SNES convergence test."""

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from ..grid.grid import Extremes, Grid
from ..runtime.settings import NonlinearSettings
from ..schemes.scheme import Scheme
from .certificate import ACCEPTABLE, CONVERGED, Certificate, certify, is_other_root
from .progress import Progress

Reason = PETSc.SNES.ConvergedReason
GO_ON, DONE = 0, Reason.CONVERGED_FNORM_ABS
# PETSc has renamed these.
NOT_FINITE, TOO_MANY_EVALUATIONS, STALLED, GREW = -4, -2, -8, -9


class Conduct(NamedTuple):
    """What the stopping rule may assume of a method, as it is set up for one grid."""

    patience: int  # iterations without progress that count as a stall
    function_is_s: bool = False  # then the SNES's own vector saves an evaluation
    measured: Callable[[], Extremes] | None = None  # the residual at the scheme's u, which saves even the norms
    # For Newton steps, which measure the error: the share of it that the last one left.
    left_by_step: Callable[[], float] | None = None
    has_other_roots: bool = False
    own_rule: Callable[[], int] = lambda: GO_ON  # gives a reason to stop, or GO_ON


def step_size(snes: PETSc.SNES, grid: Grid) -> float:
    """Of Newton's last, before any damping."""
    step = snes.getSolutionUpdate()
    [size] = grid.extremes(grid.read(step))
    step.destroy()
    return (size.high - size.low) / 2 if grid.is_closed else size.magnitude


class Stopping:
    """It goes by the certificate, unless the user sets tolerances, which mean what they do in PETSc."""

    def __init__(
        self,
        scheme: Scheme,
        conduct: Conduct,
        settings: NonlinearSettings,
        progress: Progress,
        observe: Callable[[int, float], None],
    ) -> None:
        self.scheme, self.conduct, self.settings = scheme, conduct, settings
        self.progress, self.observe = progress, observe

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        now = self._certify(snes)
        self.progress.record(iteration, now, norms[2])
        if not (math.isfinite(now.residual) and math.isfinite(norms[2])):
            return NOT_FINITE
        self.observe(iteration, now.residual)
        if self.settings.sets_tolerances:
            reason = self._by_tolerances(snes, *norms) or (DONE if now.within(0) else GO_ON)
        else:
            reason = DONE if self._is_converged(snes, now) else GO_ON
        return reason or self.conduct.own_rule() or self._by_failure(snes, now)

    def _certify(self, snes: PETSc.SNES) -> Certificate:
        if self.conduct.measured:
            return certify(self.scheme, self.scheme.u, self.conduct.measured())
        grid, solution, function = self.scheme.grid, snes.getSolution(), snes.getFunction()[0]
        now = certify(self.scheme, grid.read(solution), grid.read(function) if self.conduct.function_is_s else None)
        solution.destroy()
        function.destroy()
        return now

    def _by_tolerances(self, snes: PETSc.SNES, x_norm: float, step_norm: float, norm: float) -> int:
        rtol, atol, stol, _ = snes.getTolerances()
        has_stepped = self.progress.iteration > 0
        if norm < atol:
            return Reason.CONVERGED_FNORM_ABS
        if has_stepped and norm <= rtol * self.progress.norms[0]:
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.CONVERGED_SNORM_RELATIVE if has_stepped and step_norm < stol * x_norm else GO_ON

    def _is_converged(self, snes: PETSc.SNES, now: Certificate) -> bool:
        if now.residual <= CONVERGED * now.unit:
            return True
        if not now.within(ACCEPTABLE):
            return False
        if self.conduct.left_by_step:
            return self._is_step_negligible(snes, now, self.conduct.left_by_step()) or self._has_tried_enough(10)
        # A resumed run may start close, and a slow linear method needs about N² iterations for the last digits.
        return now.within(0) or self._has_tried_enough(max(self.scheme.grid.cells) ** 2 + 10)

    def _is_step_negligible(self, snes: PETSc.SNES, now: Certificate, share_left: float) -> bool:
        """On fine grids rounding noise in s hides a smooth error, but a Newton step still shows it."""
        if not self.progress.iteration:
            return False
        grid = self.scheme.grid
        allowed = CONVERGED * now.swing / (share_left if now.within(0) else 1)
        noise = now.floor * min(grid.spacing) ** 2
        return step_size(snes, grid) <= allowed + noise

    def _has_tried_enough(self, grace: int) -> bool:
        """As many iterations again as it took to become acceptable, and some more."""
        return self.progress.iteration > 2 * (self.progress.acceptable_at or 0) + grace

    def _by_failure(self, snes: PETSc.SNES, now: Certificate) -> int:
        progress, first, last = self.progress, self.progress.norms[0], self.progress.norms[-1]
        if progress.iteration and 0 < self.settings.growth_limit * first < last:
            return GREW
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return TOO_MANY_EVALUATIONS
        if progress.iterations_without_gain > max(self.conduct.patience, progress.best_at // 2):
            return DONE if now.within(ACCEPTABLE) and not self.settings.sets_tolerances else STALLED
        if last < 1e-10 * first and self.conduct.has_other_roots and is_other_root(self.scheme, self.scheme.u, now):
            return STALLED
        return GO_ON
