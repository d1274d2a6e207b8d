"""Nonlinear Gauss–Seidel (`Gauss`): at each point in row order,

    u(x) ← u(x) − (h²/2) s(x),

which solves that point's equation. For k = 2 this is the paper's formula, and s extends it to every k. On
several ranks, each sweeps its own block with its neighbours' values from before the sweep.
"""

import contextlib

import numpy as np
from petsc4py import PETSc

from . import iteration
from .method import Method
from .scheme import Scheme
from .stopping import Stopping


class GaussSeidel(Method):
    name = "gauss-seidel"
    max_iterations = 100_000_000
    patience = 1000

    def configure(self, snes: PETSc.SNES, scheme: Scheme, stopping: Stopping, stack: contextlib.ExitStack) -> None:
        def sweep(u: np.ndarray, s: np.ndarray) -> None:
            ghosted = scheme.grid.with_ghosts(u)
            scheme.relax_in_row_order(ghosted)
            scheme.grid.copy_back(ghosted, u)

        iteration.install(snes, self.name, sweep, stopping, self.run.options, stack)
