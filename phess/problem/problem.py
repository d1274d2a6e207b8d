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
from .geometry import Bounds, box_text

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
        self._given_box = None if box is None else _bounds(box, self.dim)
        self._exact = None if exact is None else as_field("the exact solution", exact, self.dim)
        if g is None and exact is None:
            raise InputError("the boundary values are missing: give g, or the exact solution")
        self._g = as_field("g", exact if g is None else g, self.dim)
        if f is not None:
            self._f = as_field("f", f, self.dim)
        self.box = self._find_box()
        if f is None:
            if not isinstance(self._exact, Formula):
                raise InputError("f is missing: give f, or a formula for the exact solution to derive it from")
            from .formulas.manufactured import Manufactured  # SymPy takes long to import

            self._f = Manufactured(self._exact, self.k, self.box)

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

    def _data(self) -> dict[str, Data]:
        """The fields that are data, by attribute. f comes last, as its values need not be at the grid's points."""
        return {name: field for name in ("_g", "_exact", "_f") if isinstance(field := vars(self).get(name), Data)}

    def _find_box(self) -> Bounds:
        """The one that was given, or else that of the data's coordinates. All coordinates must fit it."""
        found = next(filter(None, (data.box() for data in self._data().values())), ((0.0, 1.0),) * self.dim)
        box = self._given_box or _bounds(found, self.dim)
        for data in self._data().values():
            data.cells_in(box)
        return box

    def _implied_cells(self, initial: Field | None) -> tuple[int, ...] | None:
        """The grid that the data suggest."""
        resumed = (initial.target_cells or initial.cells) if isinstance(initial, Data) else None
        for data in self._data().values():
            if data.doubt and data.shape[-1] <= self.dim + 2:  # nobody wants so few cells unasked
                raise InputError(self._doubts()[0])
            fitting = [tuple(n + margin for n in data.cells) for margin in data.margins]
            was_heading_for = isinstance(initial, Data) and initial.target_cells in fitting
            return resumed if was_heading_for else data.cells_in(self.box)
        return resumed

    def _on(self, cells: Sequence[int], may_thin: bool = False) -> "Problem":
        """With its data placed on a grid."""
        placed = copy.copy(self)
        vars(placed).update({name: data.on(cells, may_thin) for name, data in self._data().items()})
        placed.box = placed._find_box() if self._data() else self.box
        return placed

    def _notes(self) -> list[str]:
        """What was assumed in reading the data."""
        notes = [note for data in self._data().values() for note in data.notes]
        sources = [data.description for data in self._data().values() if data.box()]
        if sources and not self._given_box:
            notes.append(f"the box, {box_text(self.box)}, is from the coordinates in {sources[0]}")
        return notes

    def _doubts(self) -> list[str]:
        """About the grid that the data suggest."""
        return [f"{data.label}: {data.description} {data.doubt}" for data in self._data().values() if data.doubt]


def _bounds(box: Any, dim: int) -> Bounds:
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
