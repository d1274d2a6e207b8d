"""Stopping once the algebraic error is small beside the discretisation error.

The changes to u show the first, and the gap to the coarser grid's solution the second. max |s| would not do: singular
points hold it up.
"""

import math
from collections.abc import Callable

from .method import Run, Stage

# Algebraic error over discretisation error. The next grid's start and the error estimate magnify a coarse grid's.
_FINEST_SHARE, _COARSE_SHARE = 0.05, 0.01


def closeness(
    stage: Stage, run: Run, last_change: Callable[[], float], best_rate: float, is_first_full: bool = False
) -> Callable[[], bool] | None:
    """A test to call once for each iterate, if there is a coarser solution and the user sets no tolerance.

    The changes are not trusted to go on falling faster than `best_rate`.
    """
    if not run.richardson.solved or run.settings.nonlinear.sets_tolerances:
        return None
    progress, changes = stage.progress, list[float]()
    share = _COARSE_SHARE if stage.depth else _FINEST_SHARE
    if run.richardson.extrapolates and run.richardson.may_be_second_order():  # the error will be of order 4
        share = min(share, 2 / max(stage.scheme.grid.cells) ** 2)

    def is_close() -> bool:
        if not progress.iteration or progress.certificate is None:
            return False
        changes.append(last_change())
        to_come = _changes_to_come(changes, progress.norms, best_rate, is_first_full)
        if math.isinf(to_come) or not progress.certificate.is_near_root():
            return False
        return to_come <= share * run.richardson.error_of_next(stage.scheme)

    return is_close


def _changes_to_come(changes: list[float], norms: list[float], best_rate: float, is_first_full: bool) -> float:
    """A geometric series."""
    if len(changes) == 1 and is_first_full:  # a full cycle leaves a rough residual, which overstates the error
        return changes[0] * norms[1] / norms[0]
    if len(changes) < 2 or not changes[-2]:
        return math.inf
    rate = max(changes[-1] / changes[-2], norms[-1] / norms[-2], best_rate)
    return changes[-1] * rate / (1 - rate) if rate < 0.9 else math.inf
