"""From a problem's statement to its scheme, boundary and source on the finest grid."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.sampling import require, sample_inside
from ..kernels.cache import (
    array_kernels,
    equation_kernels,
    linear_kernels,
    sensitivity_kernels,
    sum_kernels,
    transport_kernels,
)
from ..problem.data import Data
from ..problem.fields import Field, Pointwise
from ..problem.statement import Statement
from ..runtime.failure import together
from .centred import Centred
from .closed import Closed
from .densities import Density, FormulaDensity, SplineDensity, spline_at_points
from .dirichlet import sample_faces
from .scheme import Scheme
from .source import Source
from .transport import Densities, Transport


def load_kernels(statement: Statement, orders: Iterable[int]) -> None:
    """Compile or read all that a solve will use. `orders` are the k of the equations that its method solves."""
    for k in orders:
        equation_kernels(statement.dim, k)
    linear_kernels(statement.dim, False)
    array_kernels()
    if statement.is_closed:
        sum_kernels()
    if statement.target:
        linear_kernels(statement.dim, True)
        sensitivity_kernels(statement.dim, statement.k)
        transport_kernels(statement.dim)


def memory_of_terms(statement: Statement) -> tuple[float, float]:
    """Bytes for each point of the grid beyond those of a Dirichlet box: shared among the ranks, and on every rank."""
    if not statement.target:
        return 10 * statement.is_closed, 0
    # Every rank holds the spline of a target that is data, and those of any target on coarser grids.
    return 200, 18 if isinstance(statement.target, Data) else 16 / (2**statement.dim - 1)


def discretise(statement: Statement, hierarchy: Hierarchy) -> Scheme:
    grid = hierarchy.finest
    u = grid.new_iterate()
    boundary, swing = sample_faces(statement.g, grid, u) if statement.g else (Closed(grid), 0.0)
    curvature = swing / sum((high - low) ** 2 for low, high in grid.box)
    if statement.target:
        source: Source = _sample_densities(statement.f, statement.target, statement.floor, grid)
    else:
        source = _sample_source(statement.f, statement.k, grid, curvature)
    return Centred(hierarchy, statement.k, source, boundary, u)


def _sample_densities(source: Field, target: Field, floor: float, grid: Grid) -> Transport:
    (at_source, source_mean, _), (at_target, target_mean, least) = (_density(f, floor, grid) for f in (source, target))
    with together(grid.comm):
        advice = ". Use -floor 0.01, which lifts both densities to at least that share of their means"
        require(at_target > 1e-12, at_target, grid.owned, grid.axes, "the target over its mean must not vanish", advice)
    if isinstance(target, Pointwise):
        function: Density = FormulaDensity(target, least, target_mean, [high - low for low, high in grid.box])
    else:
        function = SplineDensity(grid, at_target)
    # Equal data must give the identity, so the source is then smoothed as the target is.
    are_both_data = not isinstance(source, Pointwise) and not isinstance(target, Pointwise)
    at_points = spline_at_points(grid, at_source) if are_both_data else at_source
    return Transport(grid, Densities(at_points, function, at_source, at_target), target_mean / source_mean)


def _density(field: Field, floor: float, grid: Grid) -> tuple[np.ndarray, float, float]:
    """Its values, lifted to the floor and scaled to mean 1; the mean that they had; and the floor, as a value."""
    values = grid.zeros()
    extremes = sample_inside(field, grid, values)
    _require_not_negative(field, values, grid, field.rounding * extremes.high)
    if not extremes.high > 0:
        raise InputError(f"{field.label} has no mass: it is 0 at every grid point")
    least = floor * grid.mean(values)
    np.maximum(values, least, out=values)
    mean = grid.mean(values)
    values /= mean
    return values, mean, least


def _require_not_negative(field: Field, values: np.ndarray, grid: Grid, rounding: float) -> None:
    with together(grid.comm):
        require(values >= -rounding, values, grid.owned, grid.axes, f"{field.label} must not be negative")


def _sample_source(f: Field, k: int, grid: Grid, curvature: float) -> Source:
    """`curvature` is the size of D²u that the boundary values suggest."""
    values = grid.zeros()
    extremes = sample_inside(f, grid, values)
    # The kernels take powers of D²u, which must neither overflow nor underflow.
    size = max(curvature, max(extremes.high, -extremes.low) ** (1 / k))
    if size and not 1e-40 < size < 1e40:
        raise InputError(f"f and g make D²u about {size:.0e}; rescale the problem to bring it within 1e-40 to 1e40")
    if extremes.low < 0 and k > 1:
        _require_not_negative(f, values, grid, max(f.rounding * extremes.high, 1e-14 * curvature**k))
        np.maximum(values, 0, out=values)
    return Source(grid, values, may_be_negative=k == 1)
