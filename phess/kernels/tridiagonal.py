"""Many tridiagonal systems at once:  x[j] = step[j] + lower[j] x[j − 1] + upper[j] x[j + 1].

Entry j of system i is at j · width + i, so the loops run across the systems, and vectorise. The lines are diagonally
dominant, so they need no pivoting.
"""

from .primitives import Array, Pointer, inline, pointer

# The step, which becomes x; lower; upper; and room for a second right-hand side.
Lines = tuple[Pointer, Pointer, Pointer, Pointer]
# How the lines end, as bits. With none, the values beyond them stay as they are.
MIRRORED_FIRST, MIRRORED_LAST, CYCLIC = 1, 2, 4
# A line that ends on no fixed value is singular if nothing couples it to others.
_ALMOST_ONE = 1 - 1e-7


@inline
def line_buffers(scratch: Array, start: int, size: int) -> Lines:
    return (
        pointer(scratch, start), pointer(scratch, start + size),
        pointer(scratch, start + 2 * size), pointer(scratch, start + 3 * size),
    )  # fmt: skip


@inline
def solve_lines(lines: Lines, length: int, width: int, ends: int) -> None:
    step, lower, upper, _ = lines
    last = (length - 1) * width
    for i in range(width if ends & MIRRORED_FIRST else 0):
        upper[i] = (upper[i] + lower[i]) * _ALMOST_ONE
    for i in range(width if ends & MIRRORED_LAST else 0):
        lower[last + i] += upper[last + i]
    if ends & CYCLIC:
        _solve_cyclic(lines, length, width)
        return
    for at in range(width, last + width, width):
        for i in range(at, at + width):
            pivot = 1 / (1 - lower[i] * upper[i - width])
            step[i] = (step[i] + lower[i] * step[i - width]) * pivot
            upper[i] *= pivot
    for at in range(last - width, -1, -width):
        for i in range(at, at + width):
            step[i] += upper[i] * step[i + width]


@inline
def _solve_cyclic(lines: Lines, length: int, width: int) -> None:
    """All other entries are affine in the last: x[j] = step[j] + slope[j] x[last]."""
    step, lower, upper, slope = lines
    last = (length - 1) * width
    for i in range(width):
        slope[i] = lower[i]
    for at in range(width, last, width):
        for i in range(at, at + width):
            pivot = 1 / (1 - lower[i] * upper[i - width])
            step[i] = (step[i] + lower[i] * step[i - width]) * pivot
            slope[i] = lower[i] * slope[i - width] * pivot
            upper[i] *= pivot
    for i in range(last - width, last):
        slope[i] += upper[i]
    for at in range(last - 2 * width, -1, -width):
        for i in range(at, at + width):
            step[i] += upper[i] * step[i + width]
            slope[i] += upper[i] * slope[i + width]
    for i in range(width):
        end, before = last + i, last + i - width
        known = step[end] + lower[end] * step[before] + upper[end] * step[i]
        step[end] = known / (1 - _ALMOST_ONE * (lower[end] * slope[before] + upper[end] * slope[i]))
    for at in range(0, last, width):
        for i in range(width):
            step[at + i] += slope[at + i] * step[last + i]
