"""Loops over the points whose stencil is cut by a domain's boundary (Shortley and Weller).

Along a direction with arms of fractions p and q, the second difference is Σ α (end − u), with α = 2 / (p (p + q)) and
2 / (q (p + q)). An arm ends on its neighbour, or on g. The tables have a row for each such point, and two columns for
each direction: the axes, and then both diagonals of xy, xz and yz. `places` has each point's offset in a ghosted and in
an owned array, and `steps` each arm's in the ghosted one.
"""

from collections.abc import Callable
from math import sqrt

from .matrices import Matrix, admissible_root, contract, derivative, ellipticity, shift, trace
from .primitives import Array, inline, pointer
from .stencil import load_matrix, store_matrix

# The arguments of all kernels: places, steps, α, g or NaN, and the rows' scales.
CUTS = "integers integers table table reals"


@inline
def _combined(dim: int, d: tuple[float, ...], w: Array) -> Matrix:
    if dim == 2:
        return w[0] * d[0], w[1] * d[1], 0.0, w[3] * (d[2] - d[3]), 0.0, 0.0
    return w[0] * d[0], w[1] * d[1], w[2] * d[2], w[3] * (d[3] - d[4]), w[4] * (d[5] - d[6]), w[5] * (d[7] - d[8])


@inline
def rise(u: Array, at: int, steps: Array, ends: Array, point: int, arm: int) -> float:
    """The value at the end of an arm, less that at its point."""
    end, values = pointer(ends, point * steps.size)[arm], pointer(u, at)
    neighbour = values[pointer(steps, 0)[arm]]
    return (end if end == end else neighbour) - values[0]


@inline
def _second(u: Array, at: int, steps: Array, alpha: Array, ends: Array, point: int, e: int) -> float:
    if 2 * e >= steps.size:
        return 0.0
    weight = pointer(alpha, point * steps.size + 2 * e)
    return weight[0] * rise(u, at, steps, ends, point, 2 * e) + weight[1] * rise(u, at, steps, ends, point, 2 * e + 1)


@inline
def _hessian(dim: int, u: Array, at: int, steps: Array, alpha: Array, ends: Array, point: int, w: Array) -> Matrix:
    c = u, at, steps, alpha, ends, point
    first = _second(*c, 0), _second(*c, 1), _second(*c, 2), _second(*c, 3)
    return _combined(dim, (*first, _second(*c, 4), _second(*c, 5), _second(*c, 6), _second(*c, 7), _second(*c, 8)), w)


@inline
def _centre(dim: int, alpha: Array, point: int, w: Array) -> Matrix:
    """−∂H/∂u at the point itself."""
    a = pointer(alpha, point * alpha.shape[1])
    first = a[0] + a[1], a[2] + a[3], a[4] + a[5], a[6] + a[7]
    later = (
        (a[8] + a[9], a[10] + a[11], a[12] + a[13], a[14] + a[15], a[16] + a[17])
        if dim == 3
        else (0.0, 0.0, 0.0, 0.0, 0.0)
    )
    return _combined(dim, (*first, *later), w)


def build_nonlinear(dim: int, k: int) -> dict[Callable[..., object], str]:
    """The kernels, each with its argument types (see `cache.py`)."""

    def roots(
        u: Array, f: Array, out: Array, w: Array, places: Array, steps: Array, alpha: Array, ends: Array, scales: Array
    ) -> None:
        """out = s, scaled."""
        for point in range(scales.size):
            h, own = _hessian(dim, u, places[2 * point], steps, alpha, ends, point, w), places[2 * point + 1]
            pointer(out, 0)[own] = scales[point] * admissible_root(dim, k, h, pointer(f, 0)[own])[0]

    def coefficients(
        u: Array, f: Array, lift: float, out: Array, stiffness: Array, w: Array,
        places: Array, steps: Array, alpha: Array, ends: Array, scales: Array,
    ) -> None:  # fmt: skip
        """out = A; and for each of these points, the trace of {S_k^ij}."""
        for point in range(scales.size):
            h, own = _hessian(dim, u, places[2 * point], steps, alpha, ends, point, w), places[2 * point + 1]
            m = shift(dim, admissible_root(dim, k, h, pointer(f, 0)[own])[1], lift)
            store_matrix(dim, pointer(out, 0), own, f.size, ellipticity(dim, k, m))
            pointer(stiffness, 0)[point] = max(trace(derivative(dim, k, m)), 1e-120)

    def relax(
        u: Array, f: Array, target: Array, has_target: bool, w: Array,
        places: Array, steps: Array, alpha: Array, ends: Array, scales: Array,
    ) -> None:  # fmt: skip
        """A Gauss–Seidel sweep towards scaled s = target, or 0."""
        for point in range(scales.size):
            at, own = places[2 * point], places[2 * point + 1]
            s, m = admissible_root(dim, k, _hessian(dim, u, at, steps, alpha, ends, point, w), pointer(f, 0)[own])
            goal, centre = pointer(target, 0)[own] / scales[point] if has_target else 0.0, _centre(dim, alpha, point, w)
            # As in the box, a step by a slope far below the largest would overshoot.
            slope = max(contract(dim, ellipticity(dim, k, m), centre), 0.35 * max(centre[0], centre[1], centre[2]))
            pointer(u, 0)[at] += (goal - s) / slope

    def hessians(
        u: Array, out: Array, w: Array, places: Array, steps: Array, alpha: Array, ends: Array, scales: Array
    ) -> None:
        """out[point] = (xx, yy, zz, xy, xz, yz)."""
        for point in range(scales.size):
            h = _hessian(dim, u, places[2 * point], steps, alpha, ends, point, w)
            for i in range(6):
                pointer(out, 6 * point)[i] = h[i]

    return {
        roots: f"field field field reals {CUTS}",
        coefficients: f"field field float stack reals reals {CUTS}",
        relax: f"field field field bool reals {CUTS}",
        hessians: f"field table reals {CUTS}",
    }


def build_linear(dim: int) -> dict[Callable[..., object], str]:
    """A sparse row has the weight of each arm's neighbour, then its diagonal, and then the inverse that sweeps use."""
    arms, components = 2 * dim * dim, 3 * (dim - 1)

    def fill_rows(
        a: Array, fractions: Array, rows: Array, w: Array,
        places: Array, steps: Array, alpha: Array, ends: Array, scales: Array,
    ) -> None:  # fmt: skip
        size, stack = a.size // a.shape[-1], pointer(a, 0)
        for point in range(scales.size):
            own, row = places[2 * point + 1], pointer(rows, point * (arms + 2))
            m, diagonal, along_axes = load_matrix(dim, stack, own, size), 0.0, 0.0
            for arm in range(arms):
                e = arm // 2
                entry = e if e < dim else 3 + (e - dim) // 2
                weight = -m[entry] * w[entry] * alpha[point, arm] * (1 if e < dim else 2 - 4 * ((e - dim) % 2))
                along_axes -= weight * (e < dim)
                if a.shape[-1] > components and e < dim:
                    slope = alpha[point, arm] * fractions[point, arm ^ 1] / 2 * sqrt(w[e]) * (1 - 2 * (arm & 1))
                    weight += stack[own + (components + e) * size] * slope
                diagonal -= weight
                row[arm] = 0.0 if ends[point, arm] == ends[point, arm] else weight * scales[point]
            diagonal += stack[own + (components + dim) * size] if a.shape[-1] > components else 0.0
            row[arms], row[arms + 1] = diagonal * scales[point], 1 / (max(diagonal, along_axes / 2) * scales[point])

    def apply_rows(x: Array, rows: Array, b: Array, has_b: bool, out: Array, places: Array, steps: Array) -> None:
        for point in range(rows.shape[0]):
            own, value = places[2 * point + 1], _product(x, rows, places, steps, point, arms)
            pointer(out, 0)[own] = pointer(b, 0)[own] - value if has_b else value

    def relax_rows(x: Array, rows: Array, b: Array, places: Array, steps: Array) -> None:
        for point in range(rows.shape[0]):
            defect = pointer(b, 0)[places[2 * point + 1]] - _product(x, rows, places, steps, point, arms)
            pointer(x, 0)[places[2 * point]] += defect * rows[point, arms + 1]

    return {
        fill_rows: f"stack table table reals {CUTS}",
        apply_rows: "field table field bool field integers integers",
        relax_rows: "field table field integers integers",
    }


@inline
def _product(x: Array, rows: Array, places: Array, steps: Array, point: int, arms: int) -> float:
    row, values, step = pointer(rows, point * (arms + 2)), pointer(x, places[2 * point]), pointer(steps, 0)
    ahead, behind = row[arms] * values[0], 0.0
    for arm in range(0, arms, 2):
        ahead, behind = ahead + row[arm] * values[step[arm]], behind + row[arm + 1] * values[step[arm + 1]]
    return ahead + behind
