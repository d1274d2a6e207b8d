"""Continuation in the source, for a grid that is too coarse for the given one to have a solution.

The source is eased until there is one, and then sharpened again for as long as there still is.
"""

import functools

import numpy as np

from ..schemes.scheme import Scheme
from .method import Method, Result, Start


def solve_easing(method: Method, scheme: Scheme, depth: int, start: Start) -> Result:
    result = method.solve(scheme, depth, start)
    while result.is_stuck and (eased := scheme.source.eased(scheme.hierarchy, is_folded=result.reason == "FOLDED")):
        scheme.source = eased
        start.put_back()
        result = method.solve(scheme, depth, start).after(result)
    while not result.failure and (sharper := scheme.source.sharpened(scheme.hierarchy)):
        solved, scheme.source = scheme.source, sharper
        start = Start(functools.partial(np.copyto, scheme.u, scheme.u.copy("F")), is_given=False)
        trial = method.solve(scheme, depth, start).after(result)
        if trial.failure:
            scheme.source = solved
            start.put_back()
            break
        result = trial
    return result
