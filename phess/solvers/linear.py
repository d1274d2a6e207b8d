"""Setting up a KSP for an operator, by the route that the user's options call for."""

import contextlib
import re
from collections.abc import Callable

from petsc4py import PETSc

from ..grid.hierarchy import Hierarchy
from ..runtime.options import UserOptions, overridden
from . import pcmg
from .matrices import OperatorMatrix
from .multigrid import Multigrid, Smoothing
from .operator import Operator

# A cycle by lines costs 2.5 by points and gains a factor of 6, so the two break even near this rate.
_SLOW_RATE = 0.4
# Cycles this quick gain nothing from a Krylov method, whose vector work counts once the grid has left the cache.
_FAST_RATE, _LARGE = 0.25, 3_000_000
_ANY_KRYLOV = re.compile("ksp_(monitor(_short|_true_residual)?|converged_reason|view|[ra]tol)$")


def uses_pcmg(options: UserOptions) -> bool:
    return options.get("pc_type", "mg" if options.matching("mg_|pc_mg_") else "") == "mg"


def needs_entries(options: UserOptions) -> bool:
    if options.matching("snes_fd|npc_|mat_type|dm_mat_type|mat_view|ksp_view_.?mat") or options.get(
        "snes_type"
    ).startswith("newtontr"):
        return True
    if uses_pcmg(options):
        return pcmg.needs_entries(options)
    return options.get("pc_type") not in ("", "none", "jacobi", "python")


class LinearSolver:
    """Gives a KSP its matrix and defaults. The caller then calls `setFromOptions`, on the KSP or on its SNES."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        hierarchy: Hierarchy,
        operator: Operator,
        options: UserOptions,
        smoothing: Smoothing,
        stack: contextlib.ExitStack,
        on_iteration: Callable[[], None],
        is_elliptic: bool,
    ) -> None:
        self.ksp, self.options, self.on_iteration = ksp, options, on_iteration
        self.multigrid: Multigrid | None = None
        self.pcmg: pcmg.PetscMultigrid | None = None
        assembled, pc = needs_entries(options), ksp.getPC()
        stack.callback(pc.destroy)
        if uses_pcmg(options):
            self.pcmg = pcmg.PetscMultigrid(hierarchy, operator, options, assembled, stack)
            self.matrix = self.pcmg.levels[0]
            self.pcmg.attach(pc)
        else:
            self.matrix = OperatorMatrix(operator, assembled)
            # A differenced Jacobian leaves the operator, and so its multigrid, unset.
            if options.get("pc_type", "" if options.matching("snes_fd|snes_mf$") else "python") == "python":
                self.multigrid = Multigrid(hierarchy, operator, smoothing)
                pc.setType(PETSc.PC.Type.PYTHON)
                pc.setPythonContext(self.multigrid)
            elif options.get("pc_type") == "lu" and hierarchy.comm.size > 1 and not _has_parallel_lu(options):
                stack.enter_context(overridden({"pc_type": "redundant"}))
        stack.callback(self.matrix.mat.destroy)
        ksp.setOperators(self.matrix.mat)
        ksp.setMonitor(self._watch)
        self.is_elliptic = is_elliptic
        self.lean = is_elliptic and all(map(_ANY_KRYLOV.match, options.matching("ksp_")))
        self._choose_krylov()
        if self.lean and self.multigrid:
            stack.enter_context(overridden({f"{ksp.getOptionsPrefix() or ''}ksp_gcr_restart": 1}))

    def refresh(self) -> None:
        """Call between solves, when the operator's coefficients have changed."""
        self.matrix.refresh()
        if self.pcmg:
            self.pcmg.refresh()
        if self.lean:
            self._choose_krylov()

    def _choose_krylov(self) -> None:
        # Basis vectors would be half of the memory, and point cycles are only kept while they do not need them.
        if not self.lean or not self.multigrid or self.multigrid.smoothing.by_lines:
            kind = "fgmres"
        elif self.multigrid.smoothing.rate < _FAST_RATE and self.multigrid.operator.grid.vector_sizes[1] > _LARGE:
            kind = "richardson"
        else:
            kind = "gcr"
        if self.ksp.getType() != kind:
            self.ksp.setType(kind)
            if kind == "fgmres":
                self.ksp.setGMRESRestart((10 if self.lean else 100) if self.multigrid else 30)
            elif kind == "richardson":
                self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def _watch(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self.on_iteration()
        if iteration == 0:
            self._first_norm = norm
        if not self.multigrid or iteration < 3:
            return
        smoothing = self.multigrid.smoothing
        smoothing.rate = (norm / self._first_norm) ** (1 / iteration)
        # Only a flexible method may change its preconditioner within a solve.
        flexible = ksp.getType() in ("fgmres", "gcr", "richardson")
        if not smoothing.by_lines and smoothing.rate > _SLOW_RATE:
            smoothing.by_lines = True
            if flexible:
                self.multigrid.setUp()
        elif flexible and not self.is_elliptic and iteration == 20 and norm > self._first_norm / 1e4:
            self.multigrid.give_up()


def _has_parallel_lu(options: UserOptions) -> bool:
    return "pc_factor_mat_solver_type" in options or any(map(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")))
