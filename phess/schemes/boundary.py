"""What happens where the stencil ends: the seam for boundary conditions."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy


class Closure(ABC):
    """A boundary condition as the linear systems see it, without its data. Arrays are owned ones."""

    is_free: np.ndarray | None = None  # marks the unknowns, unless those are all the interior points
    leaves_constant_free = False  # then the systems are singular

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.response: np.ndarray | None = None  # of the residual to a free constant, with mean 1; None for all ones

    @abstractmethod
    def on(self, grid: Grid) -> "Closure":
        """The same on a coarser grid."""

    @property
    def geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """For the stencil kernels, which work on the points with a whole stencil."""
        return self.grid.geometry

    @property
    def weight(self) -> float:
        """The diagonal of the rows of points that have no stencil: about that of the other rows."""
        return 2 / min(self.grid.spacing) ** 2

    @abstractmethod
    def complete_product(self, x: np.ndarray, product: np.ndarray) -> None:
        """Given the stencil's part of L x."""

    def complete_restriction(self, means: np.ndarray) -> None:  # noqa: B027
        """Turn local means of a finer grid's residual into a right-hand side."""

    def complete_correction(self, x: np.ndarray) -> None:  # noqa: B027
        """Undo what an interpolation has put where the values are given. x may be ghosted."""

    def complete_diagonal(self, diagonal: np.ndarray) -> None:  # noqa: B027
        """At the points that have no stencil."""

    def solve_own_rows(self, b: np.ndarray, x: np.ndarray) -> None:  # noqa: B027
        """Set x at the points that no smoother visits."""


class Boundary(ABC):
    """A boundary condition with its data, on one grid."""

    closure: Closure
    is_usable = True  # whether the grid is fine enough to say anything about the solution
    offset = 0.0  # a constant that is taken out of u for the solve
    next_order = 4  # of the error that is left when the part of order 2 has gone
    level = 0.0  # the value that s must take

    @abstractmethod
    def on(self, hierarchy: Hierarchy, grid: Grid, u: np.ndarray) -> "Boundary":
        """The same on a coarser grid, where the iterate is u."""

    def impose(self, u: np.ndarray) -> None:  # noqa: B027
        """Put in the values that are given."""

    def restore(self, ghosted: np.ndarray) -> None:  # noqa: B027
        """The same, after an interpolation. That of a box leaves them as they are."""

    @contextlib.contextmanager
    def extending(self, values: np.ndarray, target: Grid, degree: int = 3) -> Iterator[None]:
        """While these owned values are interpolated to another grid, polynomials carry them on beyond the domain."""
        yield

    def hide_outside(self, u: np.ndarray) -> None:  # noqa: B027
        """Put NaN at the points that do not belong to the domain."""

    def normalise(self, u: np.ndarray) -> None:  # noqa: B027
        """Fix what the equations leave free."""

    @abstractmethod
    def complete_residual(self, u: np.ndarray, residual: np.ndarray) -> None:
        """Given s at the interior points."""
