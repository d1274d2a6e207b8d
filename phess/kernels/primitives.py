"""What the loops are built from: forced inlining and raw pointers.

Indexing a pointer has no wrap-around test and no reference count, so LLVM vectorises the rows.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

Array: TypeAlias = np.ndarray
Pointer = Any
# No "nnan" or "reassoc": a NaN must reach the stopping rule, and the order of differences matters.
OPTIONS = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy"}
TINY = 1e-290  # added to a denominator that vanishes only together with its numerator


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel. Inlining folds its branches on `dim` and `k` away."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


@intrinsic
def pointer(typing_context: Any, array: Any = None, offset: Any = None) -> Pointer:
    """The address of `array.flat[offset]`. It does not keep the array alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    return numba.types.CPointer(array.dtype)(array, numba.intp), generate


@intrinsic
def rough_cube_root(typing_context: Any, value: Any = None) -> Any:
    """The cube root of a value ≥ 0 to 4%, by dividing its exponent by 3. A call to cbrt would not vectorise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, half = ir.IntType(64), ir.IntType(32)
        high = builder.trunc(builder.lshr(builder.bitcast(arguments[0], word), word(32)), half)
        exponent_bias = half(round((2 * 1023 / 3 - 0.0331) * 2**20))
        third = builder.add(builder.udiv(high, half(3)), exponent_bias)
        return builder.bitcast(builder.shl(builder.zext(third, word), word(32)), ir.DoubleType())

    return numba.float64(numba.float64), generate


@intrinsic
def larger(typing_context: Any, a: Any = None, b: Any = None) -> Any:
    """max(a, b), as a reduction that vectorises. It may lose a NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = ("nnan", "nsz")
        return builder.select(builder.fcmp_ordered(">", *arguments, flags=flags), *arguments, flags=flags)

    return numba.float64(numba.float64, numba.float64), generate


@intrinsic
def unordered_sum(typing_context: Any, a: Any = None, b: Any = None) -> Any:
    """a + b, as a reduction that vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc", "nsz"))

    return numba.float64(numba.float64, numba.float64), generate
