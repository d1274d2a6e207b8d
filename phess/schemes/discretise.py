"""From a problem's statement to its scheme, boundary and source on the finest grid."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.sampling import require, sample_inside
from ..kernels.cache import array_kernels, equation_kernels, linear_kernels, sum_kernels
from ..problem.fields import Field
from ..problem.statement import Statement
from ..runtime.failure import together
from .centred import Centred
from .closed import Closed
from .dirichlet import sample_faces
from .scheme import Scheme
from .source import Source


def load_kernels(statement: Statement, orders: Iterable[int]) -> None:
    """Compile or read all that a solve will use. `orders` are the k of the equations that its method solves."""
    for k in orders:
        equation_kernels(statement.dim, k)
    linear_kernels(statement.dim)
    array_kernels()
    if statement.is_closed:
        sum_kernels()


def discretise(statement: Statement, hierarchy: Hierarchy) -> Scheme:
    grid = hierarchy.finest
    u = grid.new_iterate()
    boundary, swing = sample_faces(statement.g, grid, u) if statement.g else (Closed(grid), 0.0)
    curvature = swing / sum((high - low) ** 2 for low, high in grid.box)
    return Centred(hierarchy, statement.k, _sample_source(statement.f, statement.k, grid, curvature), boundary, u)


def _sample_source(f: Field, k: int, grid: Grid, curvature: float) -> Source:
    """`curvature` is the size of D²u that the boundary values suggest."""
    values = grid.zeros()
    extremes = sample_inside(f, grid, values)
    # The kernels take powers of D²u, which must neither overflow nor underflow.
    size = max(curvature, max(extremes.high, -extremes.low) ** (1 / k))
    if size and not 1e-40 < size < 1e40:
        raise InputError(f"f and g make D²u about {size:.0e}; rescale the problem to bring it within 1e-40 to 1e40")
    if extremes.low < 0 and k > 1:
        with together(grid.comm):
            rounding = max(f.rounding * extremes.high, 1e-14 * curvature**k)
            require(values >= -rounding, values, grid.owned, grid.axes, f"{f.label} must not be negative")
        np.maximum(values, 0, out=values)
    return Source(grid, values, may_be_negative=k == 1)
