"""Choosing the monotone scheme's stencil width, and measuring the error that it leaves.

Where the stencil is too narrow for the solution's anisotropy, refining the grid does not remove the error, and
Richardson's estimate cannot see it. A few Newton steps with a wider stencil show most of it. The long arms are
then used only where they are whole, since cut ones have a large error of their own.
"""

from typing import Any, NamedTuple

from ..grid.hierarchy import halved
from ..runtime.options import ABSENT, overridden
from ..runtime.settings import Settings
from ..schemes.monotone import Monotone
from .method import Run, Start
from .newton import Newton
from .sequence import solve_sequence

_TRIAL_CELLS = {2: 64, 3: 16}  # or a quarter of the finest grid's, if that is more
_WIDEST_BY_DEFAULT = {2: 4, 3: 2}
_ERROR_OVER_STEP = 1.5  # the step falls short, and the wider stencil has an error too


class StencilError(NamedTuple):
    size: float
    dominates: bool  # over the grid's error: the stencil is too narrow


class _Quiet:
    """Signals still end the run, but a trial is not worth a checkpoint or a line of progress."""

    def __init__(self, run: Run, finest: Monotone) -> None:
        self.poll = self.iterated = lambda *state: run.observer.poll(finest)
        self.note = self.warn = lambda text: None


def choose_width(finest: Monotone, run: Run) -> int:
    """The narrowest that will do on a coarse grid."""
    dim, width = finest.grid.dim, 1
    coarse: Any = finest
    while min(coarse.grid.cells) > max(_TRIAL_CELLS[dim], min(finest.grid.cells) / 4):
        coarse = coarse.on(finest.hierarchy.grid(halved(coarse.grid.cells)))
    while width < _WIDEST_BY_DEFAULT[dim]:
        scheme, trial = coarse.with_width(width, width), _trial(run, finest)
        with overridden(dict.fromkeys(run.settings.given, ABSENT)):
            solve_sequence(Newton(trial), scheme, None)
            if not stencil_error(scheme, trial).dominates:
                break
        width *= 2
    return width


def stencil_error(solved: Monotone, run: Run) -> StencilError:
    grid, width = solved.grid, solved.width
    wide = solved.with_width(min(2 * width, 12) if grid.dim == 2 else width + 1, width)
    # Where f nearly vanishes, a better policy spreads by only a few points a step.
    [f] = grid.extremes(solved.source.values[grid.interior].copy("F"))
    steps = 1 if f.low > 0.01 * f.high else 8
    with overridden(dict.fromkeys(run.settings.given, ABSENT) | {"snes_max_it": steps}):
        Newton(_trial(run, solved)).solve(wide, 0, Start(lambda: None, False))
    step, values = grid.extremes(wide.u - solved.u, solved.u)
    grid_error = max(run.richardson.estimate() or 0, (values.high - values.low) / min(grid.cells) ** 2)
    return StencilError(_ERROR_OVER_STEP * step.magnitude, step.magnitude > 2 * grid_error)


def _trial(run: Run, finest: Monotone) -> Run:
    return Run(Settings(), _Quiet(run, finest))  # type: ignore[arg-type]
