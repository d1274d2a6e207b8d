"""Poisson solves with one set-up, and the start that they give."""

import contextlib
import math

import numpy as np
from petsc4py import PETSc

from ..linear.smoothing import Smoothing
from ..linear.solver import LinearSolver
from ..runtime.handles import keep
from ..runtime.settings import Settings
from ..schemes.scheme import Scheme
from .method import Run


class Poisson:
    """With `steerable`, the user's -ksp_* and -pc_* options reach it."""

    def __init__(self, scheme: Scheme, run: Run, rtol: float, steerable: bool, stack: contextlib.ExitStack) -> None:
        self.grid, self.iterations = scheme.grid, 0
        self.ksp = ksp = keep(stack, PETSc.KSP().create(self.grid.comm))
        if not steerable:
            ksp.setOptionsPrefix("phess_start_")
        settings, operator = (
            run.settings if steerable else Settings(),
            scheme.laplacian(),
        )
        self.is_partial = settings.linear.limits_iterations
        smoothing = Smoothing(spare_bytes=run.smoothing.spare_bytes)
        poll = (lambda: run.observer.poll(scheme)) if steerable else lambda: None
        LinearSolver(ksp, scheme.hierarchy, operator, settings, smoothing, stack, poll, is_elliptic=True).refresh()
        ksp.setTolerances(rtol=rtol, atol=0)
        ksp.incrementTabLevel(1)
        ksp.setFromOptions()
        self.b, self.x = (keep(stack, self.grid.vector(self.grid.zeros())) for _ in range(2))

    def raise_laplacian(self, u: np.ndarray, s: np.ndarray) -> bool:
        """Add n s to Δ_d u. Solving for the change is the same as starting from u. Returns whether it worked."""
        interior = self.grid.interior
        self.grid.write(self.b)[interior] = self.grid.dim * s[interior]
        self.ksp.solve(self.b, self.x)
        u[interior] -= self.grid.read(self.x)[interior]
        self.iterations += self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        return reason > 0 or (self.is_partial and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)


def poisson_start(scheme: Scheme, run: Run, as_in_paper: bool) -> None:
    """Solve Δu = n (f / C(n, k))^(1/k), which is right where D²u is a multiple of I. The paper has 2√f for k = 2."""
    grid, k = scheme.grid, scheme.k
    factor = 2 if as_in_paper and k == 2 else grid.dim / math.comb(grid.dim, k) ** (1 / k)
    scheme.u[grid.interior] = 0
    scheme.boundary.impose(scheme.u)
    if not scheme.has_coarse_levels:  # and needs none: a monotone scheme's methods converge from anywhere
        return
    with contextlib.ExitStack() as stack:
        poisson, s = Poisson(scheme, run, 1e-12, False, stack), grid.zeros()

        def solve_for(laplacian: np.ndarray) -> None:
            scheme.with_source(1, laplacian).evaluate(scheme.u, s)
            poisson.raise_laplacian(scheme.u, s)

        if scheme.source.depends_on_u:  # it needs some u that fits the boundary
            solve_for(grid.zeros())
            scheme.source.update(grid.with_ghosts(scheme.u))
            np.nan_to_num(scheme.source.values, copy=False, nan=1, posinf=1, neginf=-1)
        solve_for(factor * scheme.source.values ** (1 / k))
