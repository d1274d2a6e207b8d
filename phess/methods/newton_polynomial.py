"""Newton's method as the paper states it (`newton`):

    {S_k^ij(H_d u_m)} : H_d (u_{m+1} − u_m) = f − S_k(H_d u_m).

It converges to whichever root is near, admissible or not.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..schemes.scheme import Scheme
from .method import Method, Stage
from .newton import Newton, Solver
from .progress import Progress
from .stopping import Conduct


class NewtonPolynomial(Newton):
    name = "newton-polynomial"
    sequences_grids = solves_monotone = False
    bytes_per_point = 560
    is_elliptic = False
    has_other_roots = True
    advice = Method.advice
    prepare_given_start = Method.prepare_given_start

    def function(self, scheme: Scheme, u: np.ndarray, out: np.ndarray) -> None:
        out[...] = scheme.polynomial_residual(scheme.grid.with_ghosts(u))
        scheme.boundary.complete_residual(u, out)

    def linearise(self, stage: Stage, ghosted: np.ndarray, operator: Any) -> None:
        stage.scheme.linearise_polynomial(ghosted, operator)

    def forcing(self, progress: Progress) -> float:
        return 1e-8

    def conduct(self, solver: Solver) -> Conduct:
        return Conduct(self.patience)

    def limit_linear_solves(self, stage: Stage, ksp: PETSc.KSP) -> None:
        ksp.setTolerances(max_it=3000)
