"""A V-cycle of the full approximation scheme. It solves s_h(u_h) = t_h by

    s_H(u_H) = s_H(I u_h) + R (t_h − s_h(u_h)),     u_h ← u_h + P (u_H − I u_h),

with t = 0 on the grid being solved, and nonlinear Gauss–Seidel as the smoother.
"""

import numpy as np

from ..grid.weights import Kind
from ..schemes.scheme import Scheme

_OMEGA = 1.2
_SWEEPS_BEFORE, _SWEEPS_AFTER, _COARSEST_SWEEPS = 1, 2, 12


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
        is_one_point = not coarse and not grid.is_closed
        self.omega = 1.0 if is_one_point else _OMEGA
        self.sweeps_after = _SWEEPS_AFTER if coarse or is_one_point else _COARSEST_SWEEPS

    def step(self, u: np.ndarray, s: np.ndarray, is_full: bool = False) -> None:
        """Improve the owned u, where s was just evaluated. Smoothing only afterwards reuses s and u's ghosts."""
        ghosted = self.scheme.grid.room_for(u)
        self.correct(ghosted, s, is_full)
        self.smooth(ghosted, None, self.sweeps_after)
        self.scheme.grid.copy_back(ghosted, u)

    def correct(self, u: np.ndarray, defect: np.ndarray, is_full: bool = False) -> None:
        """The coarse-grid correction of the ghosted u, given s − t.

        A full one is full multigrid on the correction. It removes nearly all of a smooth error at once.
        """
        if not self.coarser:
            return
        coarse, start, target = self.coarser.scheme, self.coarse_start, self.coarse_target
        self.sample(u, start)
        coarse.grid.update_ghosts(start)
        self.coarse_u[...] = start
        self.restrict(defect, target)
        coarse.residual(start, self.coarse_s)
        np.subtract(self.coarse_s, target, out=target)
        if is_full:
            self._cycle_on_coarser(is_full=True)
        self._cycle_on_coarser()
        self.coarse_u -= start
        kind: Kind = "cubic" if is_full else "linear"
        self.scheme.hierarchy.transfer(kind, coarse.grid, self.scheme.grid, True, True)(self.coarse_u, u, add=True)
        self.scheme.grid.update_ghosts(u)

    def _cycle_on_coarser(self, is_full: bool = False) -> None:
        assert self.coarser
        u, target, s = self.coarse_u, self.coarse_target, self.coarse_s
        self.coarser.smooth(u, target, 0 if is_full else _SWEEPS_BEFORE)
        self.coarser.scheme.residual(u, s)
        s -= target
        self.coarser.correct(u, s, is_full)
        self.coarser.smooth(u, target, self.coarser.sweeps_after)

    def smooth(self, u: np.ndarray, target: np.ndarray | None, sweeps: int) -> None:
        for _ in range(sweeps):
            self.scheme.relax(u, target, self.omega)


def catch_up(scheme: Scheme) -> None:
    """Carry the solution of a nearby problem over to this one by a full cycle, if that helps."""
    before, s = scheme.u.copy("F"), scheme.grid.zeros()

    def residual_norm() -> float:
        scheme.evaluate(scheme.u, s)
        return scheme.grid.extremes(s)[0].norm

    norm = residual_norm()
    Cycle(scheme).step(scheme.u, s, is_full=True)
    if not residual_norm() < norm:
        scheme.u[...] = before
