"""The statement of a problem."""

from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .fields import Field, Formula
from .forms import as_field
from .gallery import GALLERY
from .geometry import as_bounds
from .statement import Statement, find_box


class Problem:
    """S_k(D²u) = f in a box in `dim` dimensions, u = g on its boundary.

    `f`, `g` and `exact` are each a number, a formula, a file name, an array indexed [x, y, z], or a callable
    that takes one array for each coordinate. `g` defaults to `exact`, and `f` can be derived from a formula for
    `exact`. `box` is (x0, x1, y0, y1[, z0, z1]), or those in pairs; the default is the unit square or cube.
    """

    def __init__(
        self,
        dim: int,
        k: int,
        f: Any = None,
        g: Any = None,
        *,
        exact: Any = None,
        box: Any = None,
        name: str = "custom",
    ) -> None:
        if not isinstance(dim, int | np.integer) or dim not in (2, 3):
            raise InputError(f"dim must be 2 or 3, not {dim!r}")
        if not isinstance(k, int | np.integer) or not 1 <= k <= dim:
            raise InputError(f"k must be a whole number from 1 to dim = {dim}, not {k!r}")
        self.dim, self.k, self.name = int(dim), int(k), str(name)
        given_box, self._is_box_given = None if box is None else as_bounds(box, self.dim), box is not None
        if g is None and exact is None:
            raise InputError("the boundary values are missing: give g, or the exact solution")
        self._exact = None if exact is None else as_field("the exact solution", exact, self.dim)
        self._g = as_field("g", exact if g is None else g, self.dim)
        given_f = None if f is None else as_field("f", f, self.dim)
        self.box = find_box(given_box, (self._g, self._exact, given_f), self.dim)
        self._f = given_f or self._derived_f()

    def _derived_f(self) -> Field:
        if not isinstance(self._exact, Formula):
            raise InputError("f is missing: give f, or a formula for the exact solution to derive it from")
        from .formulas.manufactured import Manufactured  # SymPy takes long to import

        return Manufactured(self._exact, self.k, self.box)

    @classmethod
    def gallery(cls, name: str, box: Any = None) -> "Problem":
        """A named problem; `phess -list_problems` lists them."""
        if str(name) not in GALLERY:
            raise unknown("problem", name, GALLERY)
        entry = GALLERY[name]
        return cls(
            entry.dim, entry.k, entry.f, entry.g, exact=entry.g if entry.g_is_exact else None, box=box, name=name
        )

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in statement_of(self).describe().items())})"


def statement_of(problem: Problem) -> Statement:
    return Statement(
        problem.name, problem.dim, problem.k, problem.box, problem._is_box_given, problem._f, problem._g, problem._exact
    )


def from_gallery(name: str) -> Statement:
    return statement_of(Problem.gallery(name))
