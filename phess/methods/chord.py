"""The frozen-coefficient iteration (`broyden-D`):

    {S_k^ij(H_d u_0)} : H_d (u_{m+1} − u_m) = f − S_k(H_d u_m).

One Jacobian and one preconditioner serve all steps. It converges linearly, from a start that is close enough.
"""

from .method import Stage
from .newton_polynomial import NewtonPolynomial
from .progress import Progress
from .stopping import Conduct


class Chord(NewtonPolynomial):
    name = "chord"
    max_iterations = 10_000
    patience = 50

    def configure(self, stage: Stage) -> Conduct:
        stage.stack.enter_context(self.run.settings.defaults({"snes_lag_jacobian": -2}))  # once, and never again
        return super().configure(stage)

    def forcing(self, progress: Progress) -> float:
        return 1e-4
