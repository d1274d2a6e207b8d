"""The double iteration for the Monge–Ampère equation in 3D (`sigma2k`):

    S_2(H_d u_{m+1}) = 3 ((S_2(H_d u_m) / 3)^(3/2) + f − det H_d u_m)^(2/3),

with each 2-Hessian equation solved, inexactly, by the subharmonic iteration. Where S_2 ≤ 0, S_2 and det count
as 0. A negative det is kept: clipping it too, as the paper suggests, stops on functions that are not convex.
"""

import numpy as np

from ..errors import InputError
from ..problem.statement import Statement
from ..runtime.settings import Settings
from ..schemes.choice import Choice
from ..schemes.scheme import Scheme
from .subharmonic import Subharmonic

_INNER_REDUCTION, _INNER_STEPS = 0.1, 5


class Double(Subharmonic):
    name = "double"
    patience = 1000
    auxiliary_orders = (1, 2)

    @classmethod
    def check_applies(cls, statement: Statement, choice: Choice, settings: Settings) -> None:
        super().check_applies(statement, choice, settings)
        if (statement.dim, statement.k) != (3, 3):
            given = f"dim = {statement.dim}, k = {statement.k}"
            raise InputError(f"the method double is for dim = k = 3, not {given}; use subharmonic or newton")

    def step(self, scheme: Scheme, u: np.ndarray, s: np.ndarray) -> int | None:
        grid, ghosted = scheme.grid, scheme.grid.with_ghosts(u)
        sigma2, det = scheme.symmetric_function(ghosted, 2), scheme.symmetric_function(ghosted, 3)
        bracket = scheme.source.values + np.where(sigma2 > 0, (np.maximum(sigma2, 0) / 3) ** 1.5 - det, 0)
        inner = scheme.with_source(2, np.asfortranarray(3 * np.maximum(bracket, 0) ** (2 / 3)))
        goal = None
        for _ in range(_INNER_STEPS):
            inner.residual(grid.with_ghosts(u), s)
            norm = grid.extremes(s)[0].norm
            goal = _INNER_REDUCTION * norm if goal is None else goal
            if not norm > goal:
                break
            if failure := self.solve_poisson(u, s):
                return failure
        return None
