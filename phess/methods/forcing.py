"""How accurately Newton's linear systems are solved."""

from .certificate import CONVERGED
from .progress import Progress

_LOOSEST, _TIGHTEST = 0.1, 1e-6


def linear_tolerance(progress: Progress) -> float:
    """Eisenstat and Walker's second choice, but no tighter than the steps can use or the stopping rule needs."""
    now, norms = progress.certificate, progress.norms
    if now is None or not now.residual or not now.unit:
        return _TIGHTEST
    typical = min(now.residual, 3 * now.norm)  # a few points beside a boundary do not make the whole step nonlinear
    expected = (norms[-1] / norms[-2]) ** 2 if len(norms) > 1 else typical / now.unit
    if len(norms) > 2:  # on singular problems the steps converge only linearly, however well they are solved
        last, before = norms[-1] / norms[-2], norms[-2] / norms[-3]
        expected = max(expected, 0.8 * last * min(1, last / before) ** 2)
    enough = 0.3 * max(CONVERGED * now.unit, now.floor) / now.residual
    return min(_LOOSEST, max(expected, enough, _TIGHTEST))
