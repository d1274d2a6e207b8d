"""One level: a rank's block of a uniform grid, its ghosts, and its arrays as PETSc vectors."""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..kernels.cache import array_kernels, sum_kernels
from ..kernels.linearised import CROSS_LINES_AT_ONCE, X_LINES_AT_ONCE
from ..kernels.primitives import DOUBLE
from ..problem.geometry import DIRICHLET, PERIODIC, Block, Bounds, coordinates_of, shape_text
from ..runtime.events import GHOSTS, NORMS
from .exchange import Exchange
from .partition import Partition, index_in, overlap, shape_of

_SLAB_POINTS = 200_000
LARGE = 10**6  # points a rank, beyond which every array of the grid's size is worth saving


class Extremes(NamedTuple):
    low: float
    high: float
    norm: float

    @property
    def magnitude(self) -> float:
        """max |a|, or NaN if any value is not finite."""
        return max(abs(self.low), abs(self.high)) if math.isfinite(self.norm) else math.nan


class Halo(Protocol):
    """A way to fill the ghosts of an array that has room for them."""

    def update(self, ghosted: np.ndarray) -> None: ...


class Grid:
    """Arrays are indexed [x, y, z] with x contiguous, and include the boundary. An idle rank's arrays are empty."""

    def __init__(
        self,
        comm: MPI.Comm,
        box: Bounds,
        cells: tuple[int, ...],
        partition: Partition,
        dmda: PETSc.DMDA | None = None,
        halo: Halo | None = None,
    ) -> None:
        self.comm, self.box, self.cells, self.dim = comm, box, cells, len(cells)
        self.spacing = tuple((high - low) / n for (low, high), n in zip(box, cells, strict=True))
        self.partition, self.dmda, self._halo = partition, dmda, halo
        self.points = math.prod(shape_of(partition.whole))
        self.sides = partition.sides
        self.is_closed = DIRICHLET not in self.sides
        self.is_split = partition.ranks > 1
        self.has_ghosts = self.is_split or self.is_closed
        self.is_large = self.points > LARGE * comm.size
        self.is_active = comm.rank < partition.ranks

        # Blocks, in the whole grid's indices.
        self.owned = partition.block(comm.rank)
        self.ghosted = partition.block(comm.rank, ghosted=True)
        # The points with neighbours all round.
        self.whole_interior: Block = partition.whole if self.is_closed else tuple(range(1, n) for n in cells)
        self.inner = overlap(self.owned, self.whole_interior)

        # Where they lie in this rank's arrays.
        self.size = math.prod(shape_of(self.owned))
        self.interior = index_in(self.owned, self.inner)
        self.own_part = index_in(self.ghosted, self.owned)
        self._slab: np.ndarray | None = None
        self._exchange: Exchange | None = None

    def __str__(self) -> str:
        return f"{shape_text(self.cells)} cells"

    @functools.cached_property
    def axes(self) -> list[np.ndarray]:
        return coordinates_of(self.box, self.cells, self.sides)

    @property
    def vector_sizes(self) -> tuple[int, int]:
        return self.size, self.points

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """PETSc's, of the points of a ghosted array."""
        return self.partition.global_indices(self.ghosted)

    @functools.cached_property
    def slabs(self) -> list[Block]:
        """The planes across the last axis that have interior points, in groups that stay in cache."""
        planes = self.inner[-1] if self.is_active else range(0)
        count = max(1, min(len(planes) // 2, self.size // _SLAB_POINTS))  # Numba takes a single plane for C-ordered
        parts = (planes[i * len(planes) // count : (i + 1) * len(planes) // count] for i in range(count))
        return [(*self.owned[:-1], part) for part in parts if part]

    def offset_of(self, slab: Block) -> int:
        """Of its first point in an owned array."""
        return (slab[-1].start - self.owned[-1].start) * math.prod(shape_of(self.owned)[:-1])

    @functools.cached_property
    def geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """The last two arguments of every stencil kernel: see `kernels/stencil.py`."""
        x, y, z = (1 / h for h in (*self.spacing, math.inf)[:3])
        weights = x * x, y * y, z * z, x * y / 4, x * z / 4, y * z / 4
        offset = [part.start for part in self.own_part] + [0] * (3 - self.dim)
        return np.array(weights), np.array(offset, np.int64)

    @functools.cached_property
    def scratch(self) -> np.ndarray:
        """Work space for any kernel. Pages that are never touched cost nothing."""
        nx, *others = shape_of(self.ghosted)
        nx += 32
        array = np.empty(max(7 * nx * X_LINES_AT_ONCE, 4 * min(nx, CROSS_LINES_AT_ONCE) * max(others)) + 8)
        return array[-array.ctypes.data % 64 // 8 :]  # from the start of a cache line

    @functools.cached_property
    def work(self) -> np.ndarray:
        """A ghosted array for passing use. `with_ghosts` overwrites it."""
        return self.zeros(ghosted=True)

    def owned_work(self) -> np.ndarray:
        """The same memory, as an owned array."""
        return self.work.ravel("F")[: self.size].reshape(shape_of(self.owned), order="F")

    def zeros(self, ghosted: bool = False, precision: np.dtype = DOUBLE) -> np.ndarray:
        # Unlike np.zeros, np.empty asks for huge pages in every NumPy version.
        array = np.empty(shape_of(self.ghosted if ghosted else self.owned), precision, order="F")
        array.fill(0)
        return array

    def update_ghosts(self, ghosted: np.ndarray) -> None:
        if self._halo and ghosted.dtype == DOUBLE:  # a DMDA carries nothing else
            self._halo.update(ghosted)
        elif self.has_ghosts:
            self._exchange = self._exchange or Exchange(self.comm, self.partition, True, self.ghosted)
            self._exchange.update(ghosted)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A ghosted version, good until the next call."""
        ghosted = self.room_for(owned)
        if self._is_copy(ghosted, owned):
            with GHOSTS():
                ghosted[self.own_part] = owned
        self.update_ghosts(ghosted)
        return ghosted

    def room_for(self, owned: np.ndarray) -> np.ndarray:
        """Where its ghosted version goes: around the array itself if that is possible."""
        if not self.has_ghosts:
            return owned
        if self._slab is not None and not self._is_copy(self._slab, owned):
            return self._slab
        return self.work

    def new_iterate(self) -> np.ndarray:
        """Zeros. If the ranks hold slabs, the ghost planes can lie beside them, which saves every copy."""
        if not self.is_split or self.is_closed or self._slab is not None or max(self.partition.processes[:-1]) > 1:
            return self.zeros()
        self._slab = self.zeros(ghosted=True)
        return self._slab[self.own_part]

    @staticmethod
    def _is_copy(ghosted: np.ndarray, owned: np.ndarray) -> bool:
        return owned.size > 0 and not np.may_share_memory(ghosted, owned)

    def copy_back(self, ghosted: np.ndarray, owned: np.ndarray) -> None:
        if self._is_copy(ghosted, owned):
            with GHOSTS():
                owned[...] = ghosted[self.own_part]

    def extremes(self, *owned: np.ndarray) -> list[Extremes]:
        """Of each array over all ranks."""
        return self.combined([[self.local_extremes(array)] for array in owned])

    def local_extremes(self, values: np.ndarray) -> tuple[float, float, float]:
        with NORMS(2 * values.size):
            return array_kernels().extremes(values.ravel("F"))

    def combined(self, arrays: list[list[tuple[float, float, float]]]) -> list[Extremes]:
        """From the local extremes of the parts of each array."""
        bounds = np.array(
            [np.max([(-1e308, -1e308), *((-low, high) for low, high, _ in parts)], 0) for parts in arrays]
        )
        squares = np.array([sum(part[2] for part in parts) for parts in arrays], float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
            self.comm.Allreduce(MPI.IN_PLACE, squares)
        return [
            Extremes(-low, high, math.sqrt(total)) for (low, high), total in zip(bounds.tolist(), squares, strict=True)
        ]

    def mean(self, owned: np.ndarray) -> float:
        """Over the box, by the trapezoid rule."""
        return self.total(self.share_of_mean(self.owned, owned))

    def share_of_mean(self, slab: Block, values: np.ndarray) -> float:
        shares = list(self._shares)
        shares[self.dim - 1] = shares[self.dim - 1][index_in(self.owned, slab)[-1]]
        with NORMS(2 * values.size):
            return sum_kernels().weighted_sum(values.ravel("F"), *shares)

    def total(self, share: float) -> float:
        return self.comm.allreduce(share) if self.comm.size > 1 else share

    @functools.cached_property
    def _shares(self) -> list[np.ndarray]:
        """Of each of this rank's points in the length of each axis."""
        shares = []
        for side, n, kind in zip(self.owned, self.cells, self.sides, strict=True):
            is_end = np.isin(side, (0, n)) & (kind != PERIODIC)
            shares.append(np.where(is_end, 0.5, 1.0) / n)
        return shares + [np.ones(1)] * (3 - self.dim)

    def vector(self, owned: np.ndarray) -> PETSc.Vec:
        """A Vec that shares the array's memory."""
        return PETSc.Vec().createWithArray(owned.ravel("F"), self.vector_sizes, comm=self.comm)

    def read(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.getArray(readonly=True).reshape(shape_of(self.owned), order="F")

    def write(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.getArray().reshape(shape_of(self.owned), order="F")

    def destroy(self) -> None:
        for handle in (self._exchange, self.dmda):
            if handle is not None:
                handle.destroy()
        self._halo = self._exchange = self.dmda = self._slab = None
        for name in ("work", "scratch", "numbers"):
            self.__dict__.pop(name, None)
