"""f(x, u, ∇u), with ∇u by centred differences. The derivative of s gains (∂s/∂f) (f_p · ∇δ + f_u δ)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..grid.grid import Grid
from ..grid.partition import index_in
from ..problem.geometry import slabs
from ..runtime.events import SAMPLE
from ..runtime.failure import together
from .operator import Operator
from .source import Source

_CACHED_POINTS = 1 << 16


class Slab(NamedTuple):
    """Interior points, few enough to stay in cache. The arrays broadcast."""

    where: tuple[Any, ...]  # in owned arrays
    coordinates: tuple[np.ndarray, ...]
    u: np.ndarray
    gradient: list[np.ndarray]


class VaryingSource(Source, ABC):
    depends_on_u = True

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, grid.zeros())

    @abstractmethod
    def value(self, slab: Slab) -> Any: ...

    @abstractmethod
    def lower_order(self, slab: Slab, stiffness: np.ndarray) -> list[Any]:
        """The derivatives of f by each component of ∇u, and perhaps then by u, over the stiffness."""

    def update(self, ghosted: np.ndarray) -> None:
        with SAMPLE(), together(self.grid.comm):
            for slab in self._slabs(ghosted):
                self.values[slab.where] = self.value(slab)

    def linearise(self, ghosted: np.ndarray, operator: Operator, stiffness: np.ndarray) -> None:
        with SAMPLE(), together(self.grid.comm):
            for slab in self._slabs(ghosted):
                for component, term in enumerate(self.lower_order(slab, stiffness[slab.where])):
                    operator.lower_order[(*slab.where, component)] = term

    def _slabs(self, ghosted: np.ndarray) -> Iterator[Slab]:
        grid = self.grid
        for block, _ in slabs(grid.inner, grid.dim - 1, _CACHED_POINTS):
            here, gradient = index_in(grid.ghosted, block), []
            for axis, (side, h) in enumerate(zip(here, grid.spacing, strict=True)):
                after, before = (
                    ghosted[(*here[:axis], slice(side.start + step, side.stop + step), *here[axis + 1 :])]
                    for step in (1, -1)
                )
                gradient.append(after - before)
                gradient[-1] *= 0.5 / h
            ticks = [axis[side.start : side.stop] for axis, side in zip(grid.axes, block, strict=True)]
            yield Slab(index_in(grid.owned, block), np.ix_(*ticks), ghosted[here], gradient)
