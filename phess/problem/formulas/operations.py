"""What a formula may contain, and the program that it is compiled to."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..geometry import AXES

CONSTANTS = {"pi": math.pi, "e": math.e}

# Named as in SymPy, which differentiates them.
SMOOTH: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "cbrt": np.cbrt, "exp": np.exp, "log": np.log, "log2": np.log2, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "atan2": np.arctan2, "hypot": np.hypot,
    "neg": np.negative, "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": lambda a, b: a**b,
}  # fmt: skip


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    """1 or 0, but NaN where an operand is: an undefined condition must not pick a branch."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


STEPS: dict[str, Callable[..., Any]] = {
    "<": _indicator(np.less), "<=": _indicator(np.less_equal),
    ">": _indicator(np.greater), ">=": _indicator(np.greater_equal), "==": _indicator(np.equal),
    "and": _indicator(np.logical_and), "or": _indicator(np.logical_or),
    "sign": np.sign, "floor": np.floor, "ceil": np.ceil,
}  # fmt: skip

BRANCHES: dict[str, Callable[..., Any]] = {
    "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
}  # fmt: skip

OPERATIONS = SMOOTH | STEPS | BRANCHES


class Step(NamedTuple):
    """One line of a program: a number, a coordinate, or an operation on the results of earlier lines."""

    operation: str
    operands: tuple[int, ...] = ()
    number: float = 0.0


def evaluate_step(step: Step, operands: Sequence[Any], coordinates: Sequence[np.ndarray]) -> Any:
    if step.operation == "number":
        return np.float64(step.number)
    if step.operation in tuple(AXES):
        return coordinates[AXES.index(step.operation)]
    return OPERATIONS[step.operation](*operands)


def evaluate(program: Sequence[Step], coordinates: Sequence[np.ndarray]) -> Any:
    """The value of the last line. Coordinates broadcast, so terms in one variable cost next to nothing."""
    last_use = {i: line for line, step in enumerate(program) for i in step.operands}
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for line, step in enumerate(program):
            # Freed at once, an operand's memory is reused while it is still in cache.
            values[line] = evaluate_step(step, [values[i] for i in step.operands], coordinates)
            for i in step.operands:
                if last_use[i] == line:
                    values.pop(i, None)
    return values[len(program) - 1]
