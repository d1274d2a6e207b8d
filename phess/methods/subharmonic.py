"""The subharmonicity-preserving iteration (`k-H1-iterativeD`):

    Δ_d u_{m+1} = ((Δ_d u_m)^k + (f − S_k(H_d u_m)) / c)^(1/k),   c = C(n, k) / n^k.

For k ≤ 2 the right side is Δ_d u_m + n s. For k = 3 the radicand can be negative, and has its real cube root.
"""

import functools

import numpy as np
from petsc4py import PETSc

from ..schemes.scheme import Scheme
from .iteration import ArrayIteration
from .method import Method, Stage
from .poisson import Poisson
from .stopping import Conduct, Reason


class Subharmonic(Method):
    name = "subharmonic"
    max_iterations = 1_000_000
    patience = 100
    has_other_roots = True  # for k = 3

    def configure(self, stage: Stage) -> Conduct:
        self.poisson = Poisson(stage.scheme, self.run, 1e-6, True, stage.stack)
        step = functools.partial(self.step, stage.scheme)
        return ArrayIteration(self.name, stage.scheme.grid, step, self.run.settings.nonlinear).install(
            stage, self.patience
        )

    def step(self, scheme: Scheme, u: np.ndarray, s: np.ndarray) -> int | None:
        if scheme.k == 3:
            ghosted = scheme.grid.with_ghosts(u)
            mean = scheme.symmetric_function(ghosted, 1) / 3
            s = np.cbrt(mean**3 + scheme.polynomial_residual(ghosted)) - mean
        return self.solve_poisson(u, s)

    def solve_poisson(self, u: np.ndarray, s: np.ndarray) -> int | None:
        return None if self.poisson.raise_laplacian(u, s) else Reason.DIVERGED_LINEAR_SOLVE

    def linear_iterations(self, snes: PETSc.SNES) -> int:
        return self.poisson.iterations
