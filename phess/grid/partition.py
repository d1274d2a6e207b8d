"""Which rank owns which block of a grid. The layout and the numbering are those of a DMDA."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..problem.geometry import Block

MIN_POINTS_A_SIDE = 2


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(map(len, block))


def overlap(a: Block, b: Block) -> Block:
    return tuple(range(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True))


def contains(outer: Block, part: Block) -> bool:
    return all(o.start <= p.start and p.stop <= o.stop for o, p in zip(outer, part, strict=True))


def widened(block: Block, layers: int) -> Block:
    """An empty block stays so."""
    return tuple(range(side.start - layers, side.stop + layers) for side in block) if all(block) else block


def index_in(outer: Block, part: Block) -> tuple[slice, ...]:
    """Where `part` lies in an array that holds `outer`."""
    return tuple(
        slice(p.start - o.start, p.stop - o.start) if p else slice(0, 0) for o, p in zip(outer, part, strict=True)
    )


def positions_in(outer: Block, part: Block) -> np.ndarray:
    """The same, as offsets into that array's memory, in the shape of `part`."""
    offsets = np.ix_(*(np.arange(p.start, p.stop) - o.start for o, p in zip(outer, part, strict=True)))
    return sum(offset * math.prod(shape_of(outer)[:axis]) for axis, offset in enumerate(offsets))  # type: ignore[return-value]


@functools.lru_cache(maxsize=512)
def process_grid(cells: tuple[int, ...], ranks: int, fixed: tuple[int | None, ...]) -> tuple[int, ...] | None:
    """Ranks along each axis: as many as the grid has room for, with the least surface. None if `fixed` cannot be."""
    room = [max(1, (n + 1) // MIN_POINTS_A_SIDE) for n in cells]
    # A cut across x shortens the vectorised rows, and one across z has contiguous faces.
    penalty = (3, 1.01, 1)
    for count in range(min(ranks, math.prod(room)), 0, -1):
        divisors = [d for d in range(1, count + 1) if count % d == 0]
        choices = [
            [d for d in divisors if d <= most and given in (None, d)] for most, given in zip(room, fixed, strict=True)
        ]
        if fits := [shape for shape in itertools.product(*choices) if math.prod(shape) == count]:
            return min(
                fits, key=lambda shape: sum(w * (p - 1) / n for w, p, n in zip(penalty, shape, cells, strict=False))
            )
    return None


class Partition:
    """The first ranks hold the grid; any others hold nothing."""

    def __init__(self, counts: Sequence[Sequence[int]]) -> None:
        """Along each axis, how many points each rank has: a DMDA's ownership ranges."""
        self.counts = [list(map(int, along)) for along in counts]
        self.edges = [[0, *itertools.accumulate(along)] for along in self.counts]
        self.processes = tuple(map(len, counts))
        self.ranks = math.prod(self.processes)
        self.whole: Block = tuple(range(edges[-1]) for edges in self.edges)

    @classmethod
    def even(cls, cells: Sequence[int], processes: Sequence[int]) -> "Partition":
        """As a DMDA splits a grid: the first ranks along an axis take the points that are left over."""
        sides = zip(cells, processes, strict=True)
        return cls([[(n + 1) // p + (i < (n + 1) % p) for i in range(p)] for n, p in sides])

    def block(self, rank: int, ghosted: bool = False) -> Block:
        if rank >= self.ranks:
            return (range(0),) * len(self.whole)
        place = np.unravel_index(rank, self.processes, order="F")
        sides = (range(edge[i] - ghosted, edge[i + 1] + ghosted) for edge, i in zip(self.edges, place, strict=True))
        return overlap(tuple(sides), self.whole)

    def owners(self, block: Block) -> Iterator[tuple[int, Block]]:
        """The ranks that own parts of a block, with those parts."""
        if not all(block):
            return
        spans = [
            range(np.searchsorted(edge, side.start, "right") - 1, np.searchsorted(edge, side.stop))
            for edge, side in zip(self.edges, block, strict=True)
        ]
        for place in itertools.product(*spans):
            rank = int(np.ravel_multi_index(place, self.processes, order="F"))
            yield rank, overlap(block, self.block(rank))

    def global_indices(self, block: Block) -> np.ndarray:
        """PETSc's numbers of a block's points: rank by rank, and x first within a rank."""
        sizes = functools.reduce(np.multiply.outer, map(np.array, self.counts)).ravel("F")
        firsts = np.cumsum(sizes) - sizes
        numbers = np.empty(shape_of(block), np.int64, order="F")
        for rank, part in self.owners(block):
            numbers[index_in(block, part)] = firsts[rank] + positions_in(self.block(rank), part)
        return numbers
