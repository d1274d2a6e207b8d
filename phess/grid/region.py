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

    The points in `cut` have an arm that ends early, after `fractions[point, arm]` of its length. Their arms go along
    each direction and then against it. `is_cut` is [arm, point], flattened.
    """

    def __init__(
        self,
        grid: Grid,
        domain: Domain | None,
        directions: np.ndarray,
        hidden: np.ndarray | None = None,
        probes: int = 1,
        is_free: np.ndarray | None = None,
    ) -> None:
        """Near `hidden` points, a finer grid has seen some of the outside. Their arms get that many tests.

        With `is_free`, the unknowns are settled already.
        """
        self.grid, self.domain, self.directions, self.probes = grid, domain, directions, probes
        self._shortest_arm = _SHORTEST_ARM if is_free is None else 0.0
        self.arms = np.stack([directions, -directions], 1).reshape(-1, grid.dim)
        self.width = int(np.abs(directions).max())
        self._block = widened(grid.owned, self.width)
        self._inside = self._find_inside()
        self.is_inside = np.asfortranarray(self._inside[index_in(self._block, grid.owned)])
        self.is_free = np.zeros_like(self.is_inside)  # the unknowns
        self.is_free[grid.interior] = (self.is_inside if is_free is None else is_free)[grid.interior]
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
        """The tables are [arm, point] here, which suits NumPy, and are turned round for the kernels at the end."""
        grid, near = self.grid, np.flatnonzero(is_near.ravel("F"))
        indices = np.array(np.unravel_index(near, is_near.shape, order="F") if near.size else [near] * grid.dim)
        strides = np.cumprod([1, *self._inside.shape[:-1]])
        centres, is_outside = strides @ (indices + self.width), ~self._inside.ravel("F")
        is_cut = np.array([is_outside.take(centres + step) for step in self.arms @ strides])
        is_suspect = self.is_suspect.ravel("F")[near]
        if self.width == 1:  # most points by a corner of the outside have no arm that leads there
            keep = is_cut.any(axis=0) | is_suspect
            near, indices, is_cut, is_suspect = near[keep], indices[:, keep], is_cut[:, keep], is_suspect[keep]
        indices = indices + np.array([side.start for side in grid.owned])[:, None]
        starts = np.array([axis[i] for axis, i in zip(grid.axes, indices, strict=True)])
        fractions = self._within_box(indices) if self.width > 1 else np.ones(is_cut.shape)
        if self.domain:
            leaves = self._leaving(self.domain, starts, fractions, is_cut, is_suspect)
            fractions[leaves] *= self.domain.crossings(*self._segments(starts, fractions, leaves))
            is_cut |= leaves

        on_boundary = fractions.min(axis=0) < self._shortest_arm
        np.maximum(fractions, 1e-16, out=fractions)
        shortest = fractions[:, on_boundary].argmin(axis=0)
        self.pinned = near[on_boundary]
        self.pinned_to = (
            starts[:, on_boundary] + (self.arms * grid.spacing)[shortest].T * fractions[shortest, on_boundary]
        )
        self.is_free.ravel("F")[self.pinned] = False
        if not (keep := is_cut.any(axis=0) & ~on_boundary).all():
            near, starts, fractions, is_cut = near[keep], starts[:, keep], fractions[:, keep], is_cut[:, keep]
        self.cut, self.fractions, self.is_cut = near, np.ascontiguousarray(fractions.T), is_cut.ravel().view("u1")
        self._starts, self._vectors = self._segments(starts, fractions, is_cut)

    def _within_box(self, indices: np.ndarray) -> np.ndarray:
        fractions = np.ones((len(self.arms), indices.shape[1]))
        for index, steps, cells in zip(indices, self.arms.T[..., None], self.grid.cells, strict=True):
            room = np.where(steps > 0, cells - index, index)
            np.minimum(fractions, room / np.maximum(np.abs(steps), 1), out=fractions)
        return fractions

    def _leaving(
        self, domain: Domain, starts: np.ndarray, fractions: np.ndarray, is_cut: np.ndarray, is_suspect: np.ndarray
    ) -> np.ndarray:
        """Which arms leave the domain. A long one may come back in, so it is tested on the way, and shortened."""
        leaves = is_cut.copy() if self.width == 1 else np.zeros_like(is_cut)
        tested = np.broadcast_to(is_suspect | (self.width > 1), is_cut.shape)
        if tested.any():
            (origins, vectors), lengths = self._segments(starts, fractions, tested), fractions[tested]
            probes, reached = (
                min(_MOST_PROBES, self.probes * self.width),
                np.where(is_cut[tested] & (lengths == 1), 1.0, 2),
            )
            for share in np.arange(probes, 0, -1) / probes:
                reached[~domain.contains(list(origins + share * vectors))] = share
            leaves[tested], fractions[tested] = reached <= 1, lengths * np.minimum(reached, 1)
        return leaves

    def _segments(self, starts: np.ndarray, fractions: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the chosen arms start, and their vectors: both [axis, i], arm by arm."""
        counts, offsets = np.count_nonzero(chosen, axis=1), np.flatnonzero(chosen)
        points = offsets - np.repeat(np.arange(len(counts)) * chosen.shape[1], counts)
        vectors = np.repeat((self.arms * self.grid.spacing).T, counts, axis=1)
        vectors *= fractions.ravel().take(offsets)
        return np.array([axis.take(points) for axis in starts]), vectors

    def ends(self, share: float = 1.0) -> np.ndarray:
        """Where the cut arms end, [axis, i], arm by arm; or that share of the way there."""
        ends = self._starts + share * self._vectors
        return ends.clip(*np.array(self.grid.box).T[..., None], out=ends)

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
