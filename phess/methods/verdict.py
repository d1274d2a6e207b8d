"""Whether a solve has succeeded. A SNES's word is not enough: the user's options can make it say anything."""

from typing import NamedTuple

from ..schemes.scheme import Scheme
from .certificate import ACCEPTABLE, ROUGH, Certificate, certify, is_other_root
from .stopping import DONE, GREW, NOT_FINITE, STALLED, Reason, Stopping

_FAILURES = {
    NOT_FINITE: ("DIVERGED_FNORM_NAN", "diverged: the residual is no longer finite"),
    GREW: ("DIVERGED_DTOL", "diverged: the residual kept growing"),
    STALLED: ("DIVERGED_STALLED", "stalled: the residual no longer falls"),
    Reason.DIVERGED_LINE_SEARCH: ("DIVERGED_STALLED", "stalled: no step lowers the residual"),
    Reason.DIVERGED_MAX_IT: ("DIVERGED_MAX_IT", "reached the iteration limit, -snes_max_it"),
    Reason.DIVERGED_LINEAR_SOLVE: ("DIVERGED_LINEAR_SOLVE", "diverged: a linear solve failed"),
}
_NAMES = {code: name for name, code in vars(Reason).items() if name.startswith(("CONVERGED_", "DIVERGED_"))}


class Verdict(NamedTuple):
    reason: str
    failure: str | None  # completes "the method ..."
    residual: float


def judge(stopping: Stopping, code: int) -> Verdict:
    """`code` is the reason that the SNES gives."""
    verdict, scheme = _by_certificate(stopping, code), stopping.scheme
    if not verdict.failure and (fault := scheme.source.fault(scheme.u, scheme.boundary.level)):
        return Verdict(*fault, verdict.residual)
    return verdict


def _by_certificate(stopping: Stopping, code: int) -> Verdict:
    reached = stopping.progress.certificate
    if code == Reason.DIVERGED_LINE_SEARCH and reached and reached.within(ACCEPTABLE):  # rounding is all that is left
        code = DONE
    scheme, name = stopping.scheme, _NAMES.get(code, str(code))
    claims_success, has_other_roots = code > 0, stopping.conduct.has_other_roots
    stopped_by_own_rule = stopping.conduct.function_is_s and code == DONE
    scheme.boundary.impose(scheme.u)
    final = (stopping.progress.certificate if stopped_by_own_rule else None) or certify(scheme, scheme.u)
    scheme.boundary.normalise(scheme.u)
    is_near = claims_success and final.within(ROUGH)

    if claims_success and final.within(ACCEPTABLE):
        return Verdict(name, None, final.residual)
    if has_other_roots and _is_on_other_root(scheme, final, would_pass=is_near):
        return Verdict("NOT_ADMISSIBLE", "landed on a root that is not admissible", final.residual)
    is_vouched_for = stopped_by_own_rule and not has_other_roots and final.is_near_root()
    if is_vouched_for or (is_near and stopping.settings.sets_tolerances):
        return Verdict(name, None, final.residual)
    if claims_success:
        failure = f"stopped ({name}) too far from the admissible solution to certify"
        return Verdict("NOT_CERTIFIED", failure, final.residual)
    name, failure = _FAILURES.get(code, (name, f"failed with {name}"))
    return Verdict(name, failure, final.residual)


def _is_on_other_root(scheme: Scheme, final: Certificate, would_pass: bool) -> bool:
    """A result that would pass needs only a slight doubt to be refused."""
    return is_other_root(scheme, scheme.u, final, margin=3 if would_pass else 30)
