"""Operators and transfers as PETSc matrices, matrix-free or assembled."""

import functools
import itertools
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..grid.partition import index_in, overlap, shape_of
from ..grid.transfer import needed_block
from ..grid.weights import Kind, band
from ..runtime.events import ASSEMBLE
from ..schemes.operator import Operator


def shell(context: Any, rows: Grid, columns: Grid) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython((rows.vector_sizes, columns.vector_sizes), context, comm=rows.comm)
    matrix.setUp()
    return matrix


class OperatorMatrix:
    def __init__(self, operator: Operator, assembled: bool) -> None:
        self.operator, self.assembled, grid = operator, assembled, operator.grid
        self.mat = _from_rows(*_stencil_rows(operator), grid, grid) if assembled else shell(operator, grid, grid)

    def refresh(self) -> None:
        """Call when the operator's coefficients have changed."""
        if self.assembled:
            with ASSEMBLE():
                self.mat.setValuesCSR(*_compressed(*_stencil_rows(self.operator)))
        self.mat.assemble()


class _TransferContext:
    def __init__(self, hierarchy: Hierarchy, kind: Kind, source: Grid, target: Grid) -> None:
        self.transfer, self.source, self.target = hierarchy.transfer(kind, source, target), source, target

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.transfer(self.source.read(x), self.target.write(y))

    def multAdd(self, mat: PETSc.Mat, x: PETSc.Vec, v: PETSc.Vec, y: PETSc.Vec) -> None:
        if v != y:
            v.copy(y)
        self.transfer(self.source.read(x), self.target.write(y), add=True)


def transfer_matrix(hierarchy: Hierarchy, kind: Kind, source: Grid, target: Grid, assembled: bool) -> PETSc.Mat:
    if not assembled:
        return shell(_TransferContext(hierarchy, kind, source, target), target, source)
    columns, values = [np.full(shape_of(target.owned), -1)], [np.zeros(shape_of(target.owned))]
    if target.is_active:
        held = needed_block(kind, source.cells, target.cells, target.owned)
        numbers = source.partition.global_indices(held)
        bands = [
            band(kind, s, t, r, c, r, c)
            for s, t, r, c in zip(source.cells, target.cells, target.owned, held, strict=True)
        ]
        for taps in itertools.product(*(range(weights.shape[1]) for _, weights in bands)):
            picked = [(starts + tap, weights[:, tap]) for (starts, weights), tap in zip(bands, taps, strict=True)]
            values.append(functools.reduce(np.multiply.outer, [weight for _, weight in picked]))
            columns.append(np.where(values[-1] != 0, numbers[np.ix_(*(index for index, _ in picked))], -1))
    return _from_rows(columns, values, target, source)


def _stencil_rows(operator: Operator) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each point of the stencil, every row's column (−1 for none) and value."""
    grid = operator.grid
    numbers = grid.partition.global_indices(grid.ghosted)
    own = numbers[grid.own_part].copy()
    if operator.is_symmetric:  # for CG and Cholesky; it only ever acts on corrections, which are 0 on the boundary
        inner = index_in(grid.ghosted, overlap(grid.ghosted, grid.whole_interior))
        numbers, everything = np.full_like(numbers, -1), numbers
        numbers[inner] = everything[inner]
    columns, values = [], []
    for step, weights in operator.stencil().items():
        column = np.where(any(step), -1, own).astype(PETSc.IntType, order="F")
        value = np.full(shape_of(grid.owned), operator.closure.weight, order="F")
        moved = tuple(range(side.start + d, side.stop + d) for side, d in zip(grid.inner, step, strict=True))
        column[grid.interior], value[grid.interior] = numbers[index_in(grid.ghosted, moved)], weights
        columns.append(column)
        values.append(value)
    return columns, values


def _compressed(columns: list[np.ndarray], values: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    column, value = (np.stack([array.ravel("F") for array in arrays], 1) for arrays in (columns, values))
    present = column >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(1))])
    return starts.astype(PETSc.IntType), column[present].astype(PETSc.IntType), value[present]


def _from_rows(columns: list[np.ndarray], values: list[np.ndarray], rows: Grid, source: Grid) -> PETSc.Mat:
    with ASSEMBLE():
        sizes = rows.vector_sizes, source.vector_sizes
        return PETSc.Mat().createAIJ(sizes, csr=_compressed(columns, values), comm=rows.comm)
