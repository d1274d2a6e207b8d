"""A V-cycle of the full approximation scheme. It solves s_h(u_h) = t_h by

    s_H(u_H) = s_H(base) + R (t_h − s_h(u_h)),     u_h ← u_h + P (u_H − base),

with t = 0 on the grid being solved, and nonlinear Gauss–Seidel as the smoother. The base is the coarser grid's own
solution where there is one, which saves an array and a transfer. Otherwise it is u_h at that grid's points.
"""

from collections.abc import Iterator

import numpy as np

from ..grid.grid import Extremes
from ..grid.partition import index_in
from ..grid.weights import Kind
from ..problem.geometry import Block
from ..schemes.scheme import Scheme

_OMEGA = 1.2
_SWEEPS_BEFORE, _SWEEPS_AFTER, _COARSEST_SWEEPS = 1, 2, 12


class Cycle:
    """Residuals go straight to the coarser grid, and are never stored. So a level holds just f, t, u and its base."""

    def __init__(self, scheme: Scheme, known: "Cycle | None" = None) -> None:
        """`known` is a cycle that has solved on a coarser grid, which this one takes over if it fits."""
        self.scheme, grid, hierarchy = scheme, scheme.grid, scheme.hierarchy
        self.coarser: Cycle | None = None
        self.restrict, self.coarse_target = None, np.empty(0)
        if coarse := hierarchy.coarser(grid):
            self.coarser = known if known and known.scheme is scheme.on(coarse) else Cycle(scheme.on(coarse))
            self.coarse_u, self.coarse_target = coarse.work, coarse.zeros()
            self.base = self.coarser.scheme.u if self.coarser is known else coarse.zeros()
            self.restrict = hierarchy.transfer("average", grid, coarse)
        is_one_point = not coarse and not grid.is_closed
        self.omega = 1.0 if is_one_point else _OMEGA
        self.sweeps_after = _SWEEPS_AFTER if coarse or is_one_point else _COARSEST_SWEEPS

    def evaluate(self, follows_step: bool = False) -> Extremes:
        """Of the residual at the scheme's u. A step leaves its ghosts current."""
        grid, u = self.scheme.grid, self.scheme.u
        ghosted = grid.room_for(u) if follows_step else grid.with_ghosts(u)
        return self.scheme.evaluate_on_coarser(ghosted, self.restrict, self.coarse_target)

    def step(self, is_full: bool = False) -> None:
        """Improve the u that was just evaluated. Smoothing only afterwards reuses its residual and its ghosts."""
        ghosted = self.scheme.grid.room_for(self.scheme.u)
        self._correct(ghosted, is_full)
        self._smooth(ghosted, None, self.sweeps_after)
        self.scheme.grid.copy_back(ghosted, self.scheme.u)

    def last_correction(self) -> float:
        """Its size. It lies in the coarser grid's `work`, and so does not last."""
        if not self.coarser:
            return 0.0
        coarse = self.coarser.scheme
        coarse.grid.update_ghosts(self.coarse_u)
        [change] = coarse.grid.extremes(self.coarse_u)
        return (change.high - change.low) / 2 if coarse.boundary.closure.leaves_constant_free else change.magnitude

    def _correct(self, u: np.ndarray, is_full: bool) -> None:
        """The coarse-grid correction of the ghosted u, once `coarse_target` holds R (s − t).

        A full one is full multigrid on the correction. It removes nearly all of a smooth error at once.
        """
        if not self.coarser:
            return
        coarse, target = self.coarser.scheme, self.coarse_target
        if self.base is not coarse.u:
            self._sample(u, coarse)
        coarse.boundary.closure.complete_restriction(target)
        self.coarse_u[coarse.grid.own_part] = self.base
        coarse.grid.update_ghosts(self.coarse_u)
        for block, s in coarse.root_slabs(self.coarse_u):
            part = target[index_in(coarse.grid.owned, block)]
            np.subtract(s, part, out=part)
        if is_full:
            self.coarser._cycle(self.coarse_u, target, is_full=True)
        self.coarser._cycle(self.coarse_u, target, is_full=False)
        self.coarse_u[coarse.grid.own_part] -= self.base
        kind: Kind = "cubic" if is_full else "linear"
        self.scheme.hierarchy.transfer(kind, coarse.grid, self.scheme.grid, True, True)(self.coarse_u, u, add=True)
        self.scheme.boundary.restore(u)
        self.scheme.grid.update_ghosts(u)

    def _sample(self, u: np.ndarray, coarse: Scheme) -> None:
        scheme = self.scheme
        with scheme.boundary.extending(u[scheme.grid.own_part], coarse.grid):
            scheme.hierarchy.transfer("cubic", scheme.grid, coarse.grid, source_ghosted=True)(u, self.base)
        coarse.boundary.impose(self.base)

    def _cycle(self, u: np.ndarray, target: np.ndarray, is_full: bool) -> None:
        if self.restrict:
            self._smooth(u, target, 0 if is_full else _SWEEPS_BEFORE)
            self.restrict.from_slabs(self._defects(u, target), self.coarse_target)
            self._correct(u, is_full)
        self._smooth(u, target, self.sweeps_after)

    def _defects(self, u: np.ndarray, target: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        for block, s in self.scheme.root_slabs(u):
            yield block, np.subtract(s, target[index_in(self.scheme.grid.owned, block)], out=s)

    def _smooth(self, u: np.ndarray, target: np.ndarray | None, sweeps: int) -> None:
        self.scheme.relax(u, target, self.omega, sweeps)


def catch_up(scheme: Scheme) -> None:
    """Carry the solution of a nearby problem over to this one by a full cycle, if that helps."""
    before, cycle = scheme.u.copy("F"), Cycle(scheme)
    norm = cycle.evaluate().norm
    cycle.step(is_full=True)
    if not cycle.evaluate(follows_step=True).norm < norm:
        scheme.u[...] = before
