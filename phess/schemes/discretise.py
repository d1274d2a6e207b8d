"""From a problem's statement to its scheme, boundary and source on the finest grid."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..grid.hierarchy import Hierarchy
from ..kernels import cache
from ..problem.data import Data
from ..problem.fields import Pointwise
from ..problem.geometry import box_text
from ..problem.statement import Statement
from .boundary import Boundary
from .centred import Centred
from .centred_cut import CentredCut, centred_directions
from .choice import Choice
from .closed import Closed
from .curved import Curved, CutArms
from .dependent import Dependent
from .dirichlet import sample_faces
from .face_data import FaceData
from .given import sample_densities, sample_source
from .monotone import Monotone
from .scheme import Scheme
from .source import Source


def load_kernels(statement: Statement, choice: Choice, orders: Iterable[int], precision: np.dtype) -> None:
    """Compile or read all that a solve will use. `orders` are the k of the equations that its method solves.

    The precision is that of its cycles.
    """
    dim = statement.dim
    cache.array_kernels()
    if statement.domain:
        cache.mask_kernels(), cache.blend_kernels(dim)
    if choice.needs_policies(statement):
        cache.monotone_kernels(dim, statement.k), cache.mask_kernels(), cache.aggregation_kernels()
        return
    cache.basis_kernels(), cache.product_kernels(dim, False), cache.sweep_kernels(dim, False, precision)
    for k in orders:
        cache.equation_kernels(dim, k)
        if statement.domain:
            cache.cut_kernels(dim, k), cache.cut_row_kernels(dim)
    if statement.is_closed:
        cache.sum_kernels()
    if statement.target or statement.f.depends_on_u:
        cache.product_kernels(dim, True), cache.sweep_kernels(dim, True, precision)
        cache.sensitivity_kernels(dim, statement.k)
    if statement.target:
        cache.transport_kernels(dim)


def memory_of_terms(statement: Statement, choice: Choice) -> tuple[float, float]:
    """Bytes for each point of the grid beyond those of a Dirichlet box: shared among the ranks, and on every rank."""
    if choice.needs_policies(statement):
        return (1400 if statement.dim == 2 else 2000), 0
    if not statement.target:
        return 10 * statement.is_closed + 50 * bool(statement.domain) + 80 * statement.f.depends_on_u, 0
    # Every rank holds the spline of a target that is data, and those of any target on coarser grids.
    return 200, 18 if isinstance(statement.target, Data) else 16 / (2**statement.dim - 1)


def discretise(statement: Statement, choice: Choice, hierarchy: Hierarchy) -> Scheme:
    u = hierarchy.finest.new_iterate()
    boundary, swing = _boundary(statement, hierarchy, u)
    parts = hierarchy, statement.k, _source(statement, boundary, swing), boundary, u
    if choice.needs_policies(statement):
        g = statement.g if isinstance(statement.g, Pointwise) else FaceData(hierarchy.finest, u, boundary.offset)
        return Monotone(*parts, statement.domain, g, choice.width or 1)
    return CentredCut(*parts) if statement.domain else Centred(*parts)


def _boundary(statement: Statement, hierarchy: Hierarchy, u: np.ndarray) -> tuple[Boundary, float]:
    """With its values put into u; and max g − min g."""
    if statement.g is None:
        return Closed(hierarchy.finest), 0.0
    if statement.domain is None:
        return sample_faces(statement.g, hierarchy.finest, u)
    assert isinstance(statement.g, Pointwise)
    boundary = Curved(CutArms.find(hierarchy, statement.domain, centred_directions(statement.dim)), statement.g)
    if not boundary.unknowns:
        raise InputError(
            f"the domain {statement.domain.description} holds no inner point of the grid on the box "
            f"{box_text(statement.box)}; check both, or use more cells"
        )
    boundary.impose(u)
    return boundary, boundary.swing


def _source(statement: Statement, boundary: Boundary, swing: float) -> Source:
    grid, f = boundary.closure.grid, statement.f
    if statement.target:
        return sample_densities(f, statement.target, statement.floor, grid)
    if isinstance(f, Pointwise) and f.depends_on_u:
        return Dependent(boundary, f, may_be_negative=statement.k == 1)
    curvature = swing / sum((high - low) ** 2 for low, high in grid.box)
    return sample_source(f, statement.k, grid, curvature, boundary.closure.is_free)
