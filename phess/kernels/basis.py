"""Loops over a stack of vectors, [number, entry], which are worked on in pieces that stay in cache."""

from collections.abc import Callable

from .lanes import lanes, total
from .primitives import Array, in_precision_of, pointer

_PIECE = 2048


def build() -> dict[Callable[..., object], str]:
    """The kernels, each with its argument types (see `cache.py`). The stack comes flattened."""

    def dots(stack: Array, vector: Array, out: Array) -> None:
        """out[j] += stack[j] · vector."""
        for start in range(0, vector.size, _PIECE):
            piece = pointer(vector, start)
            for j in range(out.size):
                other, sums = pointer(stack, j * vector.size + start), 0.0
                for i in lanes(min(_PIECE, vector.size - start)):
                    sums = sums + piece[i] * other[i]
                pointer(out, 0)[j] += total(sums)

    def add(stack: Array, factors: Array, out: Array) -> None:
        """out += Σ factors[j] stack[j], in the precision of `out`."""
        for start in range(0, out.size, _PIECE):
            piece = pointer(out, start)
            for j in range(factors.size):
                other, factor = pointer(stack, j * out.size + start), factors[j]
                for i in lanes(min(_PIECE, out.size - start)):
                    piece[i] += factor * in_precision_of(piece, other[i])

    return {dots: "values values reals", add: "values reals values, singles reals reals"}
