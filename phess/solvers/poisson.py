"""Poisson solves with one set-up, and the start that they give."""

import contextlib
import math

import numpy as np
from petsc4py import PETSc

from ..runtime.options import UserOptions
from .linear import LinearSolver
from .method import Run, keep
from .multigrid import Smoothing
from .operator import Operator
from .scheme import Scheme


class Poisson:
    """With `steerable`, the user's -ksp_* and -pc_* options reach it."""

    def __init__(self, scheme: Scheme, run: Run, rtol: float, steerable: bool, stack: contextlib.ExitStack) -> None:
        self.grid, self.iterations = scheme.grid, 0
        self.ksp = ksp = keep(stack, PETSc.KSP().create(self.grid.comm))
        if not steerable:
            ksp.setOptionsPrefix("phess_start_")
        options, operator = run.options if steerable else UserOptions({}), Operator.laplacian(self.grid)
        poll = (lambda: run.observer.poll(scheme)) if steerable else lambda: None
        LinearSolver(ksp, scheme.hierarchy, operator, options, Smoothing(), stack, poll, is_elliptic=True).refresh()
        ksp.setTolerances(rtol=rtol, atol=0)
        ksp.incrementTabLevel(1)
        ksp.setFromOptions()
        self.b, self.x = (keep(stack, self.grid.vector(self.grid.zeros())) for _ in range(2))

    def raise_laplacian(self, u: np.ndarray, s: np.ndarray) -> bool:
        """Add n s to Δ_d u. Solving for the change is the same as starting from u. Returns whether it worked."""
        self.grid.write(self.b)[...] = self.grid.dim * s
        self.ksp.solve(self.b, self.x)
        u -= self.grid.read(self.x)
        self.iterations += self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        return reason > 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


def poisson_start(scheme: Scheme, run: Run, as_in_paper: bool) -> None:
    """Solve Δu = n (f / C(n, k))^(1/k), which is right where D²u is a multiple of I. The paper has 2√f for k = 2."""
    grid, k = scheme.grid, scheme.k
    factor = 2 if as_in_paper and k == 2 else grid.dim / math.comb(grid.dim, k) ** (1 / k)
    equation, s = scheme.with_source(1, factor * scheme.f ** (1 / k)), grid.zeros()
    # Starting from a corner's value keeps a large constant in g out of the tolerance.
    scheme.u[grid.interior] = grid.comm.bcast(scheme.u.flat[0] if grid.is_active else None)
    equation.residual(grid.with_ghosts(scheme.u), s)
    with contextlib.ExitStack() as stack:
        Poisson(scheme, run, 1e-12, False, stack).raise_laplacian(scheme.u, s)
