"""Poisson solves with one set-up, and the start that they give."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.options import UserOptions
from .linear import LinearSolver
from .method import keep
from .multigrid import Smoothing
from .operator import Operator
from .scheme import Scheme


class Poisson:
    def __init__(
        self,
        scheme: Scheme,
        options: UserOptions,
        rtol: float,
        poll: Callable[[], None],
        stack: contextlib.ExitStack,
    ) -> None:
        self.grid, self.iterations = scheme.grid, 0
        self.ksp = keep(stack, PETSc.KSP().create(self.grid.comm))
        LinearSolver(
            self.ksp, scheme.hierarchy, Operator.laplacian(self.grid), options, Smoothing(), stack, poll
        ).refresh()
        self.ksp.setTolerances(rtol=rtol, atol=0)
        self.b, self.x = (keep(stack, self.grid.vector(self.grid.zeros())) for _ in range(2))

    def raise_laplacian(self, u: np.ndarray, s: np.ndarray) -> bool:
        """Add n s to Δ_d u. Solving for the change is the same as starting from u. Returns whether it worked."""
        self.grid.write(self.b)[...] = s
        self.ksp.solve(self.b, self.x)
        u -= self.grid.read(self.x)
        self.iterations += self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        return reason > 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


def poisson_start(scheme: Scheme, as_in_paper: bool) -> None:
    """Solve Δu = n (f / C(n, k))^(1/k), which is right where D²u is a multiple of I. The paper has 2√f for k = 2."""
    grid, k = scheme.grid, scheme.k
    factor = 2 if as_in_paper and k == 2 else grid.dim / math.comb(grid.dim, k) ** (1 / k)
    equation, s = scheme.with_source(1, factor * scheme.f ** (1 / k)), grid.zeros()
    # Starting from a corner's value keeps a large constant in g out of the tolerance.
    scheme.u[grid.interior] = grid.comm.bcast(scheme.u.flat[0] if grid.is_active else None)
    equation.residual(grid.with_ghosts(scheme.u), s)
    with contextlib.ExitStack() as stack:
        Poisson(scheme, UserOptions({}), 1e-12, lambda: None, stack).raise_laplacian(scheme.u, s)
