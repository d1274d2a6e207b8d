"""Newton's method on the admissible root:  A : H_d δ = s,  u ← u + δ,

where s is the largest real root of S_k(H_d u + sI) = f, and A is {S_k^ij(H_d u + sI)} over its trace.
A is positive semidefinite at every iterate, and is kept away from singular, so the steps need no damping.
"""

import contextlib
import functools
import math

import numpy as np
from petsc4py import PETSc

from .certificate import CONVERGED
from .linear import LinearSolver
from .method import Method, keep
from .operator import Operator
from .scheme import Scheme
from .stopping import Stopping

# Where f is small, A is nearly singular and follows the noise in u: steps overshoot, and multigrid fails. Linearising
# this fraction of the mean |s| further inside the cone calms it, and vanishes as the iteration converges.
_LIFT = 0.15
_LOOSEST, _TIGHTEST = 0.1, 1e-5


class Newton(Method):
    name = "newton"
    sequences_grids = True
    max_iterations = 300
    patience = 30
    is_elliptic = True  # at every iterate

    def configure(self, snes: PETSc.SNES, scheme: Scheme, stopping: Stopping, stack: contextlib.ExitStack) -> None:
        options, operator = self.run.options, Operator(scheme.grid)
        snes.setType(PETSc.SNES.Type.NEWTONLS)
        stack.enter_context(options.defaults({"snes_linesearch_type": "basic"}))
        ksp = keep(stack, snes.getKSP())
        poll, smoothing = functools.partial(self.run.observer.poll, scheme), self.run.smoothing
        solver = LinearSolver(ksp, scheme.hierarchy, operator, options, smoothing, stack, poll, self.is_elliptic)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, action: PETSc.Mat, preconditioned: PETSc.Mat) -> None:
            self.linearise(scheme, scheme.grid.with_ghosts(scheme.grid.read(x)), operator, stopping)
            solver.refresh()
            if action != preconditioned:
                action.assemble()
            if not options.matching("ksp_rtol|snes_ksp_ew"):
                ksp.setTolerances(rtol=self.forcing(stopping))

        snes.setJacobian(jacobian, solver.matrix.mat)
        self.limit_linear_solves(snes, solver)
        self.describe_steps(stopping)

    def linearise(self, scheme: Scheme, ghosted: np.ndarray, operator: Operator, stopping: Stopping) -> None:
        exact = stopping.certificate is None or "snes_test_jacobian" in self.run.options
        mean = 0.0 if exact else stopping.norms[-1] / math.sqrt(scheme.grid.vector_sizes[1])
        caution = max(1, stopping.iterations_without_progress / 3)
        scheme.linearise(ghosted, operator, _LIFT * caution * mean)

    def forcing(self, stopping: Stopping) -> float:
        """The linear tolerance: Eisenstat and Walker's second choice, but no tighter than the stopping rule needs."""
        now, norms = stopping.certificate, stopping.norms
        if now is None or not now.residual or not now.unit:
            return _TIGHTEST
        expected = (norms[-1] / norms[-2]) ** 2 if len(norms) > 1 else now.residual / now.unit
        enough = 0.3 * max(CONVERGED * now.unit, now.floor) / now.residual
        tolerance = min(_LOOSEST, max(expected, enough, _TIGHTEST))
        stopping.step_allowance = 1 / tolerance
        return tolerance

    def limit_linear_solves(self, snes: PETSc.SNES, solver: LinearSolver) -> None:
        # An unfinished solve is still a useful step, and the next Jacobian is a better one.
        if solver.multigrid and not self.run.options.matching("ksp_max_it|ksp_rtol"):
            solver.ksp.setTolerances(max_it=20)
            snes.setMaxKSPFailures(self.max_iterations)

    def describe_steps(self, stopping: Stopping) -> None:
        plain = self.run.options.get("snes_type", "newtonls") == "newtonls" and not self.run.options.matching("npc_")
        stopping.function_is_s = plain
        stopping.takes_newton_steps = plain and not self.run.options.matching("snes_lag_jac|ksp_max_it|ksp_[ra]tol")
