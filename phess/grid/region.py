"""Which points of a grid lie in a domain, and where their arms to the neighbours are cut."""

import functools

import numpy as np

from ..problem.domain import Domain
from .grid import Grid
from .partition import index_in, overlap, shape_of, widened

_SHORTEST_ARM = 1e-10  # a point with a shorter one counts as on the boundary
_MOST_PROBES = 16


class Region:
    """Masks are owned arrays. With no domain it is the box, whose sides cut arms that are longer than a cell.

    The points in `cut` have an arm that ends early, after `fractions` of its length. Their arms go along each
    direction and then against it.
    """

    def __init__(
        self,
        grid: Grid,
        domain: Domain | None,
        directions: np.ndarray,
        hidden: np.ndarray | None = None,
        probes: int = 1,
    ) -> None:
        """Near `hidden` points, a finer grid has seen some of the outside. Their arms get that many tests."""
        self.grid, self.domain, self.directions, self.probes = grid, domain, directions, probes
        self.arms = np.stack([directions, -directions], 1).reshape(-1, grid.dim)
        self.width = int(np.abs(directions).max())
        self._block = widened(grid.owned, self.width)
        self._inside = self._find_inside()
        self.is_inside = np.asfortranarray(self._inside[index_in(self._block, grid.owned)])
        self.is_free = np.zeros_like(self.is_inside)  # the unknowns
        self.is_free[grid.interior] = self.is_inside[grid.interior]
        is_clear = self._all_inside_around()
        self.is_suspect = self.is_free & is_clear & (False if hidden is None else hidden)
        self._find_cuts(self.is_free & ~is_clear | self.is_suspect)

    def _find_inside(self) -> np.ndarray:
        inside = np.zeros(shape_of(self._block), bool, order="F")
        in_box = overlap(self._block, self.grid.partition.whole)
        inside[index_in(self._block, in_box)] = self.domain.mask(in_box, self.grid.axes) if self.domain else True
        return inside

    def _all_inside_around(self) -> np.ndarray:
        clear = self._inside
        for axis, count in enumerate(shape_of(self.grid.owned)):
            shifts = [(slice(None),) * axis + (slice(i, i + count),) for i in range(2 * self.width + 1)]
            clear = functools.reduce(np.logical_and, (clear[shift] for shift in shifts))
        return clear

    def _find_cuts(self, is_near: np.ndarray) -> None:
        grid = self.grid
        near = np.flatnonzero(is_near.ravel("F"))
        indices = (
            np.array(np.unravel_index(near, is_near.shape, order="F")) if near.size else np.empty((grid.dim, 0), int)
        )
        strides = np.cumprod([1, *self._inside.shape[:-1]])
        is_cut = ~self._inside.ravel("F")[(strides @ (indices + self.width))[:, None] + self.arms @ strides]
        indices = indices + np.array([side.start for side in grid.owned])[:, None]
        starts = np.array([axis[i] for axis, i in zip(grid.axes, indices, strict=True)])
        fractions = self._within_box(indices) if self.width > 1 else np.ones(is_cut.shape)
        if self.domain:
            self._cut_at_domain(self.domain, starts, fractions, is_cut, self.is_suspect.ravel("F")[near])

        on_boundary = fractions.min(axis=1, initial=1) < _SHORTEST_ARM
        shortest = fractions[on_boundary].argmin(axis=1)
        self.pinned = near[on_boundary]
        self.pinned_to = self._moved(starts[:, on_boundary], shortest, fractions[on_boundary, shortest])
        self.is_free.ravel("F")[self.pinned] = False
        keep = is_cut.any(axis=1) & ~on_boundary
        self.cut, self.fractions, self.is_cut, self._starts = near[keep], fractions[keep], is_cut[keep], starts[:, keep]

    def _within_box(self, indices: np.ndarray) -> np.ndarray:
        fractions = np.ones((indices.shape[1], len(self.arms)))
        for index, steps, cells in zip(indices[..., None], self.arms.T, self.grid.cells, strict=True):
            room = np.where(steps > 0, cells - index, index)
            np.minimum(fractions, room / np.maximum(np.abs(steps), 1), out=fractions)
        return fractions

    def _cut_at_domain(
        self, domain: Domain, starts: np.ndarray, fractions: np.ndarray, is_cut: np.ndarray, is_suspect: np.ndarray
    ) -> None:
        """Shorten the arms that leave it. A long arm may come back in, so it is tested on the way."""
        leaves = is_cut.copy() if self.width == 1 else np.zeros_like(is_cut)
        tested = np.flatnonzero(is_suspect | (self.width > 1))
        point, arm = np.repeat(tested, len(self.arms)), np.tile(np.arange(len(self.arms)), len(tested))
        probes, length = min(_MOST_PROBES, self.probes * self.width), fractions[point, arm]
        for probe in range(probes if tested.size else 0, 0, -1):
            out = ~domain.contains(list(self._moved(starts[:, point], arm, length * probe / probes)))
            out |= is_cut[point, arm] & (length == 1) & (probe == probes)
            fractions[point[out], arm[out]], leaves[point[out], arm[out]] = length[out] * probe / probes, True
        point, arm = np.nonzero(leaves)
        vectors = (self.arms * self.grid.spacing).T.take(arm, axis=1) * fractions[leaves]
        fractions[leaves] *= domain.crossings(starts.take(point, axis=1), vectors)
        is_cut |= leaves

    def _moved(self, starts: np.ndarray, arm: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        low, high = np.array(self.grid.box).T[..., None]
        return np.clip(starts + (self.arms * self.grid.spacing).T.take(arm, axis=1) * fractions, low, high)

    def ends(self, share: float = 1.0) -> np.ndarray:
        """Where the cut arms end, [axis, arm], in the order of `is_cut`; or that share of the way there."""
        point, arm = np.nonzero(self.is_cut)
        return self._moved(self._starts.take(point, axis=1), arm, share * self.fractions[self.is_cut])

    def in_ghosted(self, offsets: np.ndarray) -> np.ndarray:
        """From offsets into an owned array to those into a ghosted one."""
        if not offsets.size:
            return offsets
        indices = np.unravel_index(offsets, self.is_free.shape, order="F")
        moved = [index + part.start for index, part in zip(indices, self.grid.own_part, strict=True)]
        return np.ravel_multi_index(moved, shape_of(self.grid.ghosted), order="F")

    @functools.cached_property
    def is_regular(self) -> np.ndarray:
        regular = self.is_free.copy("F")
        regular.ravel("F")[self.cut] = False
        return regular

    def run_table(self) -> np.ndarray:
        """The regular points as the stencil kernels take them, after the grid's offset: see `kernels/stencil.py`."""
        grid = self.grid
        regular = np.zeros(shape_of(grid.ghosted), bool, order="F")
        regular[grid.own_part] = self.is_regular
        flat, length = regular.ravel("F"), max(len(regular), 1)
        first, stop = (np.flatnonzero(flat[1:] != flat[:-1]) + 1).reshape(-1, 2).T
        rows = regular.size // length
        begins = 3 + rows + 1 + 2 * np.searchsorted(first // length, np.arange(rows + 1))
        return np.concatenate([grid.geometry[1], begins, np.stack([first % length - 1, stop - first], 1).ravel()])
