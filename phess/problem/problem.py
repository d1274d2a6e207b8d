"""The statement of a problem."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .data import Data
from .fields import Field, Formula
from .forms import as_field
from .gallery import GALLERY
from .geometry import Bounds

DEFAULT_CELLS = 64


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
        self.box = _bounds(box, self.dim)
        self._exact = None if exact is None else self._field("the exact solution", exact)
        if g is None and exact is None:
            raise InputError("the boundary values are missing: give g, or the exact solution")
        self._g = self._field("g", exact if g is None else g)
        if f is not None:
            self._f = self._field("f", f)
        elif isinstance(self._exact, Formula):
            from .formulas.manufactured import Manufactured  # SymPy takes long to import

            self._f = Manufactured(self._exact, self.k, self.box)
        else:
            raise InputError("f is missing: give f, or a formula for the exact solution to derive it from")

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
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in self._describe().items())})"

    def _describe(self) -> dict[str, Any]:
        fields = {"f": self._f, "g": self._g, "exact": self._exact}
        statement = {"name": self.name, "dim": self.dim, "k": self.k, "box": [list(side) for side in self.box]}
        return statement | {key: field and field.description for key, field in fields.items()}

    def _field(self, label: str, value: Any) -> Field:
        field = as_field(label, value, self.dim)
        if isinstance(field, Data) and field.box and not np.allclose(field.box, self.box, rtol=1e-12, atol=0):
            raise InputError(
                f"{label}: {field.description} is on the box {field.box}, but the problem is on {self.box}"
            )
        return field

    def _implied_cells(self, initial: Field | None) -> tuple[int, ...] | None:
        """The grid that the data suggest. f comes last among the problem's fields, as it may omit the boundary."""
        for field in (self._g, self._exact, self._f):
            if isinstance(field, Data):
                resumed = initial.target_cells if isinstance(initial, Data) and field is self._f else None
                return resumed if resumed == tuple(n + 2 for n in field.cells) else field.cells
        return (initial.target_cells or initial.cells) if isinstance(initial, Data) else None

    def _thinned(self, cells: Sequence[int]) -> "Problem":
        """With its data cut down to a coarser grid, where that grid's points are among theirs."""
        thin = copy.copy(self)
        vars(thin).update({key: field.thinned(cells) for key, field in vars(self).items() if isinstance(field, Data)})
        return thin

    def _check_shapes(self, cells: Sequence[int]) -> None:
        for field in (self._f, self._g, self._exact):
            if isinstance(field, Data):
                field.check_shape(cells, may_omit_boundary=field is self._f)


def _bounds(box: Any, dim: int) -> Bounds:
    if box is None:
        return ((0.0, 1.0),) * dim
    try:
        sides = np.asarray(box, dtype=float)
        if sides.shape not in ((2 * dim,), (dim, 2)):  # two corners would be misread
            raise ValueError
        sides = sides.reshape(dim, 2)
    except (TypeError, ValueError):
        raise InputError(
            f"the box needs {2 * dim} numbers, {'x0,x1,y0,y1,z0,z1'[: 6 * dim - 1]}; got {box!r}"
        ) from None
    if not np.isfinite(sides).all() or (sides[:, 1] <= sides[:, 0]).any():
        raise InputError(f"each side of the box must be finite and run from low to high; got {sides.tolist()}")
    if not (np.abs(sides).max() < 1e30 and np.diff(sides).min() > 1e-30):
        raise InputError(f"the sides of the box must be between 1e-30 and 1e30 long; got {sides.tolist()}")
    return tuple((float(low), float(high)) for low, high in sides)
