"""Loops of the linear operator L u = −A : H u over a block of the grid."""

from collections.abc import Callable

from .matrices import contract
from .primitives import Array, Pointer, inline, pointer
from .stencil import (
    Stencil,
    centre_weight,
    ghosted_row,
    hessian,
    load_matrix,
    owned_row,
    planes,
    row_buffers,
    stencil_of,
    update_row,
)

Rows = tuple[Pointer, Pointer, Pointer, int]
# Elimination along x is sequential; this many lines at once hide the latency of its divisions.
LINES_AT_ONCE = 8


@inline
def _rows(u: Array, a: Array, b: Array, offset: Array, y: int, z: int) -> Rows:
    return ghosted_row(u, y, z), owned_row(a, offset, y, z), owned_row(b, offset, y, z), b.size


@inline
def _jacobi_step(dim: int, rows: Rows, i: int, stencil: Stencil, axis: int) -> tuple[float, float]:
    """(b − L u) / diagonal, and the weight of a neighbour along `axis` over the diagonal."""
    u, coefficients, b, size = rows
    a, w = load_matrix(dim, coefficients, i, size), stencil[2]
    inverse = 1 / centre_weight(dim, a, stencil)
    coupling = a[0] * w[0] if axis == 0 else a[1] * w[1] if axis == 1 else a[2] * w[2]
    return (b[i] + contract(dim, a, hessian(dim, u, i, stencil))) * inverse, coupling * inverse


@inline
def _eliminate(step: Pointer, coupling: Pointer, here: int, before: int) -> None:
    """The forward step of Thomas's algorithm. The lines are diagonally dominant, so it needs no pivoting."""
    pivot = 1 / (1 - coupling[here] * coupling[before])
    step[here] = (step[here] + coupling[here] * step[before]) * pivot
    coupling[here] *= pivot


def build(dim: int) -> dict[Callable[..., object], str]:
    """The kernels, each with its argument types (see `cache.py`)."""

    def apply(u: Array, a: Array, b: Array, has_b: bool, out: Array, weights: Array, offset: Array) -> None:
        """out = b − L u, or L u without b."""
        stencil = stencil_of(u, weights)
        for z in planes(dim, u):
            for y in range(1, u.shape[1] - 1):
                row, coefficients, result, size = _rows(u, a, out, offset, y, z)
                source = owned_row(b, offset, y, z)
                for i in range(u.shape[0] - 2):
                    value = contract(dim, load_matrix(dim, coefficients, i, size), hessian(dim, row, i, stencil))
                    result[i] = source[i] + value if has_b else -value

    def relax_points(u: Array, a: Array, b: Array, omega: float, scratch: Array, weights: Array, offset: Array) -> None:
        """A sweep of SOR: rows in order, red-black in a row."""
        stencil, count = stencil_of(u, weights), u.shape[0] - 2
        step, coupling = row_buffers(scratch, count)
        for z in planes(dim, u):
            for y in range(1, u.shape[1] - 1):
                rows = _rows(u, a, b, offset, y, z)
                for i in range(count):
                    step[i], coupling[i] = _jacobi_step(dim, rows, i, stencil, 0)
                update_row(rows[0], count, step, coupling, y + z, omega)

    def relax_x_lines(u: Array, a: Array, b: Array, scratch: Array, weights: Array, offset: Array) -> None:
        """A zebra sweep that solves whole lines along x."""
        stencil, count, height = stencil_of(u, weights), u.shape[0] - 2, u.shape[1] - 1
        step, coupling = pointer(scratch, 0), pointer(scratch, LINES_AT_ONCE * count)
        for z in planes(dim, u):
            for colour in range(2):
                for first in range(1 + (z + colour) % 2, height, 2 * LINES_AT_ONCE):
                    lines = min(LINES_AT_ONCE, (height - first + 1) // 2)
                    for line in range(lines):
                        rows, at = _rows(u, a, b, offset, first + 2 * line, z), line * count
                        for i in range(count):
                            step[at + i], coupling[at + i] = _jacobi_step(dim, rows, i, stencil, 0)
                    for i in range(1, count):
                        for line in range(lines):
                            _eliminate(step, coupling, line * count + i, line * count + i - 1)
                    for line in range(lines):
                        row, at, change = ghosted_row(u, first + 2 * line, z), line * count, 0.0
                        for i in range(count - 1, -1, -1):
                            change = step[at + i] + coupling[at + i] * change
                            row[i] += change

    def relax_cross_lines(
        u: Array, a: Array, b: Array, axis: int, damping: float, scratch: Array, weights: Array, offset: Array
    ) -> None:
        """A sweep that solves whole lines along y or z: sheet after sheet, and damped Jacobi across x in a sheet."""
        stencil, count, length = stencil_of(u, weights), u.shape[0] - 2, u.shape[axis] - 2
        step, coupling = pointer(scratch, 0), pointer(scratch, length * count)
        for sheet in planes(dim, u) if axis == 1 else range(1, u.shape[1] - 1):
            for j in range(length):
                y, z = (j + 1, sheet) if axis == 1 else (sheet, j + 1)
                rows, at = _rows(u, a, b, offset, y, z), j * count
                for i in range(count):
                    step[at + i], coupling[at + i] = _jacobi_step(dim, rows, i, stencil, axis)
                for i in range(count if j > 0 else 0):
                    _eliminate(step, coupling, at + i, at + i - count)
            for j in range(length - 1, -1, -1):
                y, z = (j + 1, sheet) if axis == 1 else (sheet, j + 1)
                row, at = ghosted_row(u, y, z), j * count
                for i in range(count if j < length - 1 else 0):
                    step[at + i] += coupling[at + i] * step[at + i + count]
                for i in range(count):
                    row[i] += damping * step[at + i]

    return {
        apply: "field stack field bool field reals integers",
        relax_points: "field stack field float reals reals integers",
        relax_x_lines: "field stack field reals reals integers",
        relax_cross_lines: "field stack field int float reals reals integers",
    }
