"""Setting up a KSP for an operator, by the route that the user's options call for."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ..grid.hierarchy import Hierarchy
from ..kernels.primitives import DOUBLE, SINGLE
from ..runtime.handles import keep
from ..runtime.options import overridden
from ..runtime.settings import Settings
from ..schemes.operator import Operator
from .assembly import OperatorMatrix
from .krylov import Gcr
from .multigrid import Multigrid
from .pcmg import PetscMultigrid
from .smoothing import Smoothing


def _has_own_krylov(settings: Settings, is_elliptic: bool) -> bool:
    return settings.linear.preconditioner == "cycles" and is_elliptic and not settings.linear.steers_krylov


def cycle_precision(spacing: Sequence[float], settings: Settings, is_elliptic: bool) -> np.dtype:
    """Single, unless PETSc's Krylov methods use the cycles, and may need them linear; or 1/h² is out of its range."""
    return SINGLE if _has_own_krylov(settings, is_elliptic) and min(spacing) > 1e-9 and max(spacing) < 1e6 else DOUBLE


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
            precision = cycle_precision(hierarchy.finest.spacing, settings, is_elliptic)
            self.multigrid = Multigrid(hierarchy, operator, smoothing, precision)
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
        if self.multigrid and _has_own_krylov(settings, is_elliptic):
            ksp.setType(PETSc.KSP.Type.PYTHON)
            ksp.setPythonContext(Gcr(self.multigrid))
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        else:
            ksp.setType("fgmres")
            ksp.setGMRESRestart(smoothing.restart(100 if self.multigrid else 30))

    def refresh(self, action: PETSc.Mat | None = None) -> None:
        """Call between solves, when the operator has changed. `action` is the matrix that a SNES multiplies by."""
        self.matrix.refresh()
        if action is not None and action != self.matrix.action:
            action.assemble()
        if self.pcmg:
            self.pcmg.refresh()
        elif self.multigrid:
            # With lower-order terms, slow solves mostly mean that there is no solution to find.
            self.multigrid.smoothing.adapt_effort(2 if self.multigrid.operator.has_lower_order else 8)

    def _watch(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self.on_iteration()
        if iteration == 0:
            self._first_norm = norm
        if not self.multigrid or iteration < 3:
            return
        # Only a flexible method may change its preconditioner within a solve.
        flexible = ksp.getType() in ("python", "fgmres", "gcr", "richardson")
        if self.multigrid.smoothing.learn((norm / self._first_norm) ** (1 / iteration), self.multigrid.precision):
            if flexible:
                self.multigrid.setUp()
        elif flexible and not self.is_elliptic and iteration == 20 and norm > self._first_norm / 1e4:
            self.multigrid.give_up()
