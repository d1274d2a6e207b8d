"""The stopping rule that all methods share, as a SNES convergence test."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..runtime.options import UserOptions
from .certificate import ACCEPTABLE, CONVERGED, Certificate, certify, is_other_root
from .scheme import Scheme

Reason = PETSc.SNES.ConvergedReason
# PETSc has renamed these.
NOT_FINITE, TOO_MANY_EVALUATIONS, STALLED, GREW = -4, -2, -8, -9
# A method's own say: a reason to stop, or 0.
Judge = Callable[[int, Certificate], int]


class Stopping:
    """It goes by the certificate, unless the user sets tolerances, which mean what they do in PETSc."""

    def __init__(
        self, scheme: Scheme, options: UserOptions, patience: int, observe: Callable[[int, float], None]
    ) -> None:
        self.scheme, self.patience, self.observe = scheme, patience, observe
        self.user_decides = bool(options.matching("snes_[ras]tol$"))
        self.growth_limit = PETSc.Options().getReal("snes_divergence_tolerance", 1e8)
        self.function_is_s = False  # then the SNES's own vector saves an evaluation
        self.takes_newton_steps = False  # then a step measures the error
        self.step_allowance = 10.0  # the last step over the error that it leaves
        self.judge: Judge | None = None
        self.history: list[float] = []
        self.norms: list[float] = []
        self.certificate: Certificate | None = None
        self._best, self._best_at = math.inf, 0
        self._acceptable_at: int | None = None

    @property
    def iterations_without_progress(self) -> int:
        return len(self.history) - 1 - self._best_at

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        grid, solution, function = self.scheme.grid, snes.getSolution(), snes.getFunction()[0]
        self.certificate = now = certify(
            self.scheme, grid.read(solution), grid.read(function) if self.function_is_s else None
        )
        solution.destroy()
        function.destroy()
        self.history.append(now.residual)
        self.norms.append(norms[2])
        if not (math.isfinite(now.residual) and math.isfinite(norms[2])):
            return NOT_FINITE
        self.observe(iteration, now.residual)
        if now.norm < 0.999 * self._best:
            self._best, self._best_at = now.norm, iteration
        if self._acceptable_at is None and now.within(ACCEPTABLE):
            self._acceptable_at = iteration
        if self.user_decides:
            reason = self._by_tolerances(snes, iteration, *norms) or (
                Reason.CONVERGED_FNORM_ABS if now.within(0) else 0
            )
        else:
            reason = self._by_certificate(snes, iteration, now)
        return reason or (self.judge and self.judge(iteration, now)) or self._by_failure(snes, iteration, now)

    def _by_tolerances(self, snes: PETSc.SNES, iteration: int, x_norm: float, step_norm: float, norm: float) -> int:
        rtol, atol, stol, _ = snes.getTolerances()
        if norm < atol:
            return Reason.CONVERGED_FNORM_ABS
        if iteration and norm <= rtol * self.norms[0]:
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.CONVERGED_SNORM_RELATIVE if iteration and step_norm < stol * x_norm else 0

    def _by_certificate(self, snes: PETSc.SNES, iteration: int, now: Certificate) -> int:
        if now.residual <= CONVERGED * now.unit or (now.within(0) and not self.takes_newton_steps):
            return Reason.CONVERGED_FNORM_ABS
        if self._acceptable_at is None or not now.within(ACCEPTABLE):
            return 0
        # On fine grids rounding noise in s hides a smooth error, but a Newton step still shows it.
        if self.takes_newton_steps and iteration:
            step = snes.getSolutionUpdate()
            [size] = self.scheme.grid.extremes(self.scheme.grid.read(step))
            step.destroy()
            noise = now.floor * min(self.scheme.grid.spacing) ** 2
            if size.magnitude <= (self.step_allowance if now.within(0) else 1) * CONVERGED * now.swing + noise:
                return Reason.CONVERGED_FNORM_ABS
        # A resumed run may start close, and a slow linear method needs about N² iterations for the last digits.
        grace = 10 if self.takes_newton_steps else max(self.scheme.grid.cells) ** 2 + 10
        return Reason.CONVERGED_FNORM_ABS if iteration > 2 * self._acceptable_at + grace else 0

    def _by_failure(self, snes: PETSc.SNES, iteration: int, now: Certificate) -> int:
        if iteration and 0 < self.growth_limit * self.norms[0] < self.norms[-1]:
            return GREW
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return TOO_MANY_EVALUATIONS
        if iteration - self._best_at > max(self.patience, self._best_at // 2):
            return Reason.CONVERGED_FNORM_ABS if now.within(ACCEPTABLE) and not self.user_decides else STALLED
        if self.norms[-1] < 1e-10 * self.norms[0] and is_other_root(self.scheme, self.scheme.u, now):
            return STALLED
        return 0
