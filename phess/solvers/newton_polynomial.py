"""Newton's method as the paper states it (`newton`):

    {S_k^ij(H_d u_m)} : H_d (u_{m+1} − u_m) = f − S_k(H_d u_m).

It converges to whichever root is near, admissible or not.
"""

import numpy as np
from petsc4py import PETSc

from .linear import LinearSolver
from .newton import Newton
from .operator import Operator
from .scheme import Scheme
from .stopping import Stopping


class NewtonPolynomial(Newton):
    name = "newton-polynomial"
    sequences_grids = False
    bytes_per_point = 560
    is_elliptic = False
    has_other_roots = True

    def function(self, scheme: Scheme, ghosted: np.ndarray, out: np.ndarray) -> None:
        out[...] = scheme.polynomial_residual(ghosted)

    def linearise(self, scheme: Scheme, ghosted: np.ndarray, operator: Operator, stopping: Stopping) -> None:
        scheme.linearise_polynomial(ghosted, operator)

    def forcing(self, stopping: Stopping) -> float:
        return 1e-8

    def limit_linear_solves(self, snes: PETSc.SNES, solver: LinearSolver) -> None:
        if solver.multigrid:
            solver.ksp.setTolerances(max_it=3000)

    def describe_steps(self, stopping: Stopping) -> None:
        stopping.function_is_s = stopping.takes_newton_steps = False
