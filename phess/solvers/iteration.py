"""A fixed-point iteration as a SNES of type python, whose function is s."""

import contextlib
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Grid
from ..runtime.options import UserOptions
from .method import keep
from .stopping import Reason, Stopping

# Improves u in place, given s at u, which it may overwrite. It returns a SNES reason if it fails.
Step = Callable[[np.ndarray, np.ndarray], int | None]


def install(
    snes: PETSc.SNES, name: str, step: Step, stopping: Stopping, options: UserOptions, stack: contextlib.ExitStack
) -> None:
    """Make the SNES iterate the step; or, if the user names a -snes_type, accelerate it."""
    accelerated = options.get("snes_type", "python") != "python"
    stopping.function_is_s = not accelerated
    if accelerated:
        snes = keep(stack, snes.getNPC())
    snes.setType(PETSc.SNES.Type.PYTHON)
    snes.setPythonContext(Iteration(name, stopping.scheme.grid, step, accelerated, "snes_stol" in options))


class Iteration:
    def __init__(self, name: str, grid: Grid, step: Step, is_inner: bool, measures_steps: bool) -> None:
        self.name, self.grid, self.step, self.is_inner, self.measures_steps = (
            name,
            grid,
            step,
            is_inner,
            measures_steps,
        )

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
