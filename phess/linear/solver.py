"""Setting up a KSP for an operator, by the route that the user's options call for."""

import contextlib
from collections.abc import Callable

from petsc4py import PETSc

from ..grid.hierarchy import Hierarchy
from ..runtime.handles import keep
from ..runtime.options import overridden
from ..runtime.settings import Settings
from ..schemes.operator import Operator
from .assembly import OperatorMatrix
from .multigrid import Multigrid, Smoothing
from .pcmg import PetscMultigrid

# A cycle by lines costs 2.5 by points and gains a factor of 6, so the two break even near this rate.
_SLOW_RATE = 0.4
# Cycles this quick gain nothing from a Krylov method, whose vector work counts once the grid has left the cache.
_FAST_RATE, _LARGE = 0.25, 3_000_000


class LinearSolver:
    """Gives a KSP its matrix and defaults. The caller then calls `setFromOptions`, on the KSP or on its SNES."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        hierarchy: Hierarchy,
        operator: Operator,
        settings: Settings,
        smoothing: Smoothing,
        stack: contextlib.ExitStack,
        on_iteration: Callable[[], None],
        is_elliptic: bool,
    ) -> None:
        self.ksp, self.on_iteration, self.is_elliptic = ksp, on_iteration, is_elliptic
        self.multigrid: Multigrid | None = None
        self.pcmg: PetscMultigrid | None = None
        wanted, pc = settings.linear, keep(stack, ksp.getPC())
        if wanted.preconditioner == "pcmg":
            self.pcmg = PetscMultigrid(hierarchy, operator, settings, stack)
            self.pcmg.attach(pc)
        elif wanted.preconditioner == "cycles":
            self.multigrid = Multigrid(hierarchy, operator, smoothing)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(self.multigrid)
        elif wanted.needs_redundant_lu and hierarchy.comm.size > 1:
            stack.enter_context(overridden({"pc_type": "redundant"}))
        self.matrix = self.pcmg.levels[0] if self.pcmg else OperatorMatrix(operator, wanted.needs_entries)
        stack.callback(self.matrix.destroy)
        self.matrices, self.has_own_cycles = (self.matrix.action, self.matrix.mat), self.multigrid is not None
        ksp.setOperators(*self.matrices)
        if operator.closure.leaves_constant_free and not self.multigrid:
            self.matrix.action.setNullSpace(keep(stack, PETSc.NullSpace().create(constant=True, comm=hierarchy.comm)))
        ksp.setMonitor(self._watch)
        self.lean = is_elliptic and not wanted.steers_krylov  # whether phess may change the Krylov method
        self._choose_krylov()
        if self.lean and self.multigrid:
            stack.enter_context(overridden({f"{ksp.getOptionsPrefix() or ''}ksp_gcr_restart": 1}))

    def refresh(self, action: PETSc.Mat | None = None) -> None:
        """Call between solves, when the operator has changed. `action` is the matrix that a SNES multiplies by."""
        self.matrix.refresh()
        if action is not None and action != self.matrix.action:
            action.assemble()
        if self.pcmg:
            self.pcmg.refresh()
        if self.lean:
            self._choose_krylov()

    def _choose_krylov(self) -> None:
        # Basis vectors would be half of the memory, and point cycles are only kept while they do not need them.
        if not self.lean or not self.multigrid or self.multigrid.smoothing.by_lines:
            kind = "fgmres"
        elif self.multigrid.smoothing.rate < _FAST_RATE and self.multigrid.operator.grid.points > _LARGE:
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
