"""Nonlinear Gauss–Seidel (`Gauss`): at each point in row order,

    u(x) ← u(x) − (h²/2) s(x),

which solves that point's equation. For k = 2 this is the paper's formula, and s extends it to every k. On
several ranks, each sweeps its own block with its neighbours' values from before the sweep.
"""

import numpy as np

from .iteration import ArrayIteration
from .method import Method, Stage
from .stopping import Conduct


class GaussSeidel(Method):
    name = "gauss-seidel"
    solves_monotone = True
    max_iterations = 100_000_000

    def configure(self, stage: Stage) -> Conduct:
        scheme = stage.scheme

        def sweep(u: np.ndarray, s: np.ndarray) -> None:
            ghosted = scheme.grid.with_ghosts(u)
            scheme.relax_in_row_order(ghosted)
            scheme.grid.copy_back(ghosted, u)

        return ArrayIteration(self.name, scheme.grid, sweep, self.run.settings.nonlinear).install(stage, patience=1000)
