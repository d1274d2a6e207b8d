"""The frozen-coefficient iteration (`broyden-D`):

    {S_k^ij(H_d u_0)} : H_d (u_{m+1} − u_m) = f − S_k(H_d u_m).

One Jacobian and one preconditioner serve all steps. It converges linearly, from a start that is close enough.
"""

import contextlib

from petsc4py import PETSc

from .newton_polynomial import NewtonPolynomial
from .scheme import Scheme
from .stopping import Stopping


class Chord(NewtonPolynomial):
    name = "chord"
    max_iterations = 10_000
    patience = 50

    def configure(self, snes: PETSc.SNES, scheme: Scheme, stopping: Stopping, stack: contextlib.ExitStack) -> None:
        super().configure(snes, scheme, stopping, stack)
        stack.enter_context(self.run.options.defaults({"snes_lag_jacobian": -2}))  # once, and never again

    def forcing(self, stopping: Stopping) -> float:
        return 1e-4
