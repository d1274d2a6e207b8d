"""Fields on a rank's part of a grid, checked. Every function here is collective."""

import math

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..problem.data import Data
from ..problem.fields import Field
from ..problem.geometry import Block, coordinates_of, point_text, slabs
from ..runtime.events import SAMPLE
from ..runtime.failure import together
from .grid import Grid
from .partition import shape_of
from .transfer import LocalTransfer, needed_block


def sample_problem(f: Field, g: Field, k: int, grid: Grid) -> tuple[np.ndarray, np.ndarray, float]:
    """f at interior points and g − offset at boundary points, each 0 elsewhere, and the offset.

    A large constant left in g would drown the second differences in rounding errors.
    """
    with SAMPLE():
        source, u = grid.zeros(), grid.new_iterate()
        low, high = math.inf, -math.inf
        with together(grid.comm):
            for block, face in zip(grid.face_blocks, grid.faces, strict=True):
                values = np.empty(shape_of(block), order="F")
                g.fill(values, block, grid.axes)
                _require(np.isfinite(values), values, block, grid.axes, "g must be finite on the boundary")
                u[face], low, high = values, min(low, values.min()), max(high, values.max())
            f.fill(source[grid.interior], grid.inner, grid.axes)
    [extremes] = grid.extremes(source)
    if not math.isfinite(extremes.norm):
        with together(grid.comm):
            _require(np.isfinite(source), source, grid.owned, grid.axes, f"{f.label} must be finite inside the box")
    low, high = float(grid.comm.allreduce(low, MPI.MIN)), float(grid.comm.allreduce(high, MPI.MAX))
    curvature = (high - low) / sum((b - a) ** 2 for a, b in grid.box)
    # The kernels take powers of D²u, which must neither overflow nor underflow.
    if (size := max(curvature, max(extremes.high, -extremes.low) ** (1 / k))) and not 1e-40 < size < 1e40:
        raise InputError(f"f and g make D²u about {size:.0e}; rescale the problem to bring it within 1e-40 to 1e40")
    if extremes.low < 0 and k > 1:
        with together(grid.comm):
            rounding = max(f.rounding * extremes.high, 1e-14 * curvature**k)
            _require(source >= -rounding, source, grid.owned, grid.axes, f"{f.label} must not be negative")
        np.maximum(source, 0, out=source)
    offset = low if abs(low) > 2 * (high - low) else 0.0  # then g − offset is exact
    if offset:
        u -= offset
        u[grid.interior] = 0
    return source, u, offset


def sample_initial(initial: Field, grid: Grid) -> np.ndarray:
    """The values at interior points. Data on another grid are interpolated, from the part that this rank needs."""
    values = grid.zeros()
    rule = "the initial field must be finite"
    with together(grid.comm):
        if isinstance(initial, Data) and initial.cells != grid.cells:
            block, axes = (
                needed_block("cubic", initial.cells, grid.cells, grid.owned),
                coordinates_of(grid.box, initial.cells),
            )
            stored = np.empty(shape_of(block), order="F")
            initial.fill(stored, block, axes)
            _require(np.isfinite(stored), stored, block, axes, rule)
            LocalTransfer("cubic", initial.cells, grid.cells, grid.owned, block, grid.owned, block)(
                stored, values, False
            )
        else:
            initial.fill(values[grid.interior], grid.inner, grid.axes)
            _require(np.isfinite(values), values, grid.owned, grid.axes, rule)
    return values[grid.interior]


def largest_difference(exact: Field, grid: Grid, u: np.ndarray | None) -> float:
    """max |u − exact|, a slab at a time. With no u, this only checks that the field can be compared with."""
    largest = 0.0
    with together(grid.comm):
        for block, index in slabs(grid.owned, 0 if isinstance(exact, Data) else grid.dim - 1, 1 << 18):
            values = np.empty(shape_of(block), order="F")
            exact.fill(values, block, grid.axes)
            _require(np.isfinite(values), values, block, grid.axes, "the exact solution must be finite")
            if u is not None:
                largest = max(largest, float(np.abs(values - u[index]).max()))
    return grid.comm.allreduce(largest, MPI.MAX)


def _require(good: np.ndarray, values: np.ndarray, block: Block, axes: list[np.ndarray], rule: str) -> None:
    if not good.all():
        local = np.unravel_index(np.argmin(good), good.shape)
        index = [side[i] for side, i in zip(block, local, strict=True)]
        point = [axis[i] for axis, i in zip(axes, index, strict=True)]
        value = "missing or NaN" if np.isnan(values[local]) else f"{values[local]:.6g}"
        raise InputError(f"{rule}, but it is {value} at {point_text(point)}, grid point {index}")
