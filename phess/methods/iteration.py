"""A fixed-point iteration as a SNES of type python, whose function is s."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Extremes, Grid
from ..runtime.handles import keep
from ..runtime.settings import NonlinearSettings
from .method import Stage
from .stopping import Conduct, Reason

# Improves u in place, given s at u, which it may overwrite. It returns a SNES reason if it fails.
Step = Callable[[np.ndarray, np.ndarray], int | None]


class Iteration(ABC):
    """The context of the SNES."""

    def __init__(self, name: str, grid: Grid, settings: NonlinearSettings) -> None:
        self.name, self.grid, self.measures_steps = name, grid, settings.sets_step_tolerance
        self.is_inner = settings.snes_type not in ("", "python")
        self.residual = Extremes(0, 0, 0)

    def install(self, stage: Stage, patience: int) -> Conduct:
        """Make the SNES iterate the step; or, if the user names a -snes_type, accelerate it."""
        snes = keep(stage.stack, stage.snes.getNPC()) if self.is_inner else stage.snes
        snes.setType(PETSc.SNES.Type.PYTHON)
        snes.setPythonContext(self)
        return Conduct(patience) if self.is_inner else Conduct(patience, True, measured=lambda: self.residual)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        function, limit = snes.getFunction()[0], snes.getTolerances()[3]
        iteration, x_norm, step_norm = 0, 0.0, 0.0
        while True:
            snes.computeFunction(x, function)
            self.residual = self.measure(function)
            norm = math.inf if math.isnan(self.residual.norm) else self.residual.norm  # PETSc refuses NaN
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.logConvergenceHistory(norm)
            snes.monitor(iteration, norm)
            reason = 0 if self.is_inner else snes.callConvergenceTest(iteration, x_norm, step_norm, norm)
            if not reason and iteration >= limit:
                reason = Reason.CONVERGED_ITS if self.is_inner else Reason.DIVERGED_MAX_IT
            if reason:
                break
            before = self.iterate(x).copy("F") if self.measures_steps else None
            if reason := self.advance(x, function):
                break
            iteration += 1
            if before is not None:
                u = self.iterate(x)
                x_norm, step_norm = (a.norm for a in self.grid.extremes(u, u - before))
        snes.setConvergedReason(reason)
        function.destroy()

    def measure(self, function: PETSc.Vec) -> Extremes:
        return self.grid.extremes(self.grid.read(function))[0]

    def iterate(self, x: PETSc.Vec) -> np.ndarray:
        return self.grid.read(x)

    @abstractmethod
    def advance(self, x: PETSc.Vec, function: PETSc.Vec) -> int | None:
        """Improve x. It returns a SNES reason if it fails."""

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self.name}\n")


class ArrayIteration(Iteration):
    def __init__(self, name: str, grid: Grid, step: Step, settings: NonlinearSettings) -> None:
        super().__init__(name, grid, settings)
        self.step = step

    def advance(self, x: PETSc.Vec, function: PETSc.Vec) -> int | None:
        return self.step(self.grid.write(x), self.grid.write(function))
