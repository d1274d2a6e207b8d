"""A fixed-point iteration as a SNES of type python, whose function is s."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Grid
from ..runtime.handles import keep
from ..runtime.settings import NonlinearSettings
from .method import Stage
from .stopping import Conduct, Reason

# Improves u in place, given s at u, which it may overwrite. It returns a SNES reason if it fails.
Step = Callable[[np.ndarray, np.ndarray], int | None]


def install(stage: Stage, name: str, step: Step, settings: NonlinearSettings, patience: int) -> Conduct:
    """Make the SNES iterate the step; or, if the user names a -snes_type, accelerate it."""
    is_accelerated = settings.snes_type not in ("", "python")
    snes = keep(stage.stack, stage.snes.getNPC()) if is_accelerated else stage.snes
    snes.setType(PETSc.SNES.Type.PYTHON)
    snes.setPythonContext(Iteration(name, stage.scheme.grid, step, is_accelerated, settings.sets_step_tolerance))
    return Conduct(patience, function_is_s=not is_accelerated)


@dataclass
class Iteration:
    name: str
    grid: Grid
    step: Step
    is_inner: bool
    measures_steps: bool

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        function, limit = snes.getFunction()[0], snes.getTolerances()[3]
        iteration, x_norm, step_norm = 0, 0.0, 0.0
        while True:
            snes.computeFunction(x, function)
            norm = self.grid.extremes(self.grid.read(function))[0].norm
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.logConvergenceHistory(norm)
            snes.monitor(iteration, norm)
            reason = 0 if self.is_inner else snes.callConvergenceTest(iteration, x_norm, step_norm, norm)
            if not reason and iteration >= limit:
                reason = Reason.CONVERGED_ITS if self.is_inner else Reason.DIVERGED_MAX_IT
            before = self.grid.read(x).copy("F") if self.measures_steps else None
            if reason := reason or self.step(self.grid.write(x), self.grid.write(function)):
                break
            iteration += 1
            if before is not None:
                x_norm, step_norm = (a.norm for a in self.grid.extremes(self.grid.read(x), self.grid.read(x) - before))
        snes.setConvergedReason(reason)
        function.destroy()

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self.name}\n")
