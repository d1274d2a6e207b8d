"""A problem as the rest of phess sees it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..errors import InputError
from .data import Data
from .fields import Field
from .geometry import Bounds, as_bounds, box_text


@dataclasses.dataclass(frozen=True)
class Statement:
    name: str
    dim: int
    k: int
    box: Bounds
    is_box_given: bool
    f: Field
    g: Field
    exact: Field | None

    def describe(self) -> dict[str, Any]:
        """For reports and files."""
        heading = {"name": self.name, "dim": self.dim, "k": self.k, "box": [list(side) for side in self.box]}
        fields = {"f": self.f, "g": self.g, "exact": self.exact}
        return heading | {key: field and field.description for key, field in fields.items()}

    @property
    def data(self) -> list[Data]:
        """The fields that are data. f comes last, as its values need not be at the grid's points."""
        return [field for field in (self.g, self.exact, self.f) if isinstance(field, Data)]

    def with_fields(self, change: Callable[[Field], Field]) -> "Statement":
        changed = dataclasses.replace(self, f=change(self.f), g=change(self.g), exact=self.exact and change(self.exact))
        given = self.box if self.is_box_given or not any(data.box() for data in changed.data) else None
        return dataclasses.replace(changed, box=find_box(given, changed.data, self.dim))

    def on(self, cells: Sequence[int], may_thin: bool = False) -> "Statement":
        """With its data placed on a grid."""
        return self.with_fields(lambda field: field.on(cells, may_thin) if isinstance(field, Data) else field)

    def implied_cells(self, initial: Field | None) -> tuple[int, ...] | None:
        """The grid that the data suggest."""
        heading_for = initial.target_cells if isinstance(initial, Data) else None
        if not self.data:
            return (heading_for or initial.cells) if isinstance(initial, Data) else None
        data = self.data[0]
        if data.doubt and data.shape[-1] <= self.dim + 2:  # nobody wants so few cells unasked
            raise InputError(self.doubts()[0])
        fitting = [tuple(n + margin for n in data.cells) for margin in data.margins]
        return heading_for if heading_for in fitting else data.cells_in(self.box)

    def notes(self) -> list[str]:
        """What was assumed in reading the data."""
        notes = [note for data in self.data for note in data.notes]
        sources = [data.description for data in self.data if data.box()]
        if sources and not self.is_box_given:
            notes.append(f"the box, {box_text(self.box)}, is from the coordinates in {sources[0]}")
        return notes

    def doubts(self) -> list[str]:
        """About the grid that the data suggest."""
        return [f"{data.label}: {data.description} {data.doubt}" for data in self.data if data.doubt]


def find_box(given: Bounds | None, fields: Iterable[Field | None], dim: int) -> Bounds:
    """The one that was given, or else that of the data's coordinates. All coordinates must fit it."""
    all_data = [field for field in fields if isinstance(field, Data)]
    box = given or as_bounds(next(filter(None, (data.box() for data in all_data)), ((0.0, 1.0),) * dim), dim)
    for data in all_data:
        data.cells_in(box)
    return box
