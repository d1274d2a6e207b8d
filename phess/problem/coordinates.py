"""Finding an array's coordinates among the variables that come with it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .labelled import Labelled, axis_named


class Variable(NamedTuple):
    dimensions: Sequence[str]
    values: Any
    attributes: Mapping[str, Any]


def with_dimensions(field: Variable, others: Mapping[str, Variable]) -> Labelled:
    """For NetCDF and xarray, where variables share named dimensions."""
    names, units = list(field.dimensions), set()
    coordinates: list[np.ndarray | None] = [None] * len(names)
    for axis, dimension in enumerate(field.dimensions):
        along = [name for name, other in others.items() if tuple(other.dimensions) == (dimension,)]
        found = [name for name in along if axis_named(name) is not None] + [n for n in along if n == dimension]
        if found and field.values.shape[axis] > 1:
            _, values, attributes = others[dimension if dimension in found else found[0]]
            coordinates[axis] = np.asarray(values[(slice(0, values.shape[0]),)])
            names[axis] = str(attributes.get("axis") or (dimension if dimension in found else found[0]))
            units |= {str(attributes["units"]).lower().split("_")[0]} if attributes.get("units") else set()
    meshes = {
        name: other.values
        for name, other in others.items()
        if len(other.dimensions) > 1 and tuple(other.dimensions) == tuple(field.dimensions)
    }
    if all(ticks is None for ticks in coordinates) and (meshed := with_companions(field.values, meshes)).names:
        names, coordinates = list(meshed.names), list(meshed.coordinates)
    if len(units) > 1 and not any("since" in unit for unit in units):  # a time axis has a refusal of its own
        raise InputError(f"its coordinates are in different units, {' and '.join(sorted(units))}; convert them to one")
    return Labelled(field.values, names, coordinates, field.attributes)


def with_companions(values: Any, others: Mapping[str, Any]) -> Labelled:
    """For files of bare arrays, where x, y and z may lie beside the field: as vectors, or as from meshgrid."""
    shape = tuple(values.shape)
    dim = sum(n > 1 for n in shape)
    companions = {name: other for name, other in others.items() if is_coordinate(name)}
    if len(companions) > dim:  # in 2D, z beside x and y is a field
        companions = {name: other for name, other in companions.items() if axis_named(name) in range(dim)}
    if len({axis_named(name) for name in companions}) < 2:  # alone, a "height" or a "z" is just another field
        return Labelled(values)
    meshes = {name: other for name, other in companions.items() if tuple(other.shape) == shape}
    if len(meshes) > 1:
        placed = dict(_line_of(name, mesh) for name, mesh in meshes.items())
    else:
        vectors = {name: np.ravel(other) for name, other in companions.items() if is_vector(other.shape)}
        placed = _by_length(shape, vectors)
    if not placed:
        return Labelled(values)
    names, coordinates = zip(*(placed.get(axis, ("", None)) for axis in range(len(shape))), strict=True)
    return Labelled(values, names, coordinates)


def is_coordinate(name: str) -> bool:
    return axis_named(name) is not None and name.lower() not in ("nx", "ny", "nz")


def is_vector(shape: Sequence[int]) -> bool:
    return sum(n > 1 for n in shape) == 1


def _by_length(shape: Sequence[int], vectors: Mapping[str, np.ndarray]) -> dict[int, tuple[str, np.ndarray]]:
    """Axes in their stored order if the lengths allow it. A vector may also hold the cells' edges."""
    names = sorted(vectors, key=lambda name: axis_named(name) or 0)[: len(shape)]
    natural = tuple(axis_named(name) or 0 for name in names)
    orders = sorted(itertools.permutations(range(len(shape)), len(names)), key=lambda order: order != natural)
    for more, order in itertools.product((0, 1), orders):
        if all(len(vectors[name]) == shape[axis] + more for name, axis in zip(names, order, strict=True)):
            lines = [(vectors[name][1:] + vectors[name][:-1]) / 2 if more else vectors[name] for name in names]
            return dict(zip(order, zip(names, lines, strict=True), strict=True))
    return {}


def _line_of(name: str, mesh: Any) -> tuple[int, tuple[str, np.ndarray]]:
    """The axis along which a mesh of one coordinate varies, and its values there. Only its edges are read."""
    varying = []
    for axis in range(len(mesh.shape)):
        ends = [[slice(None)] if i == axis else [slice(0, 1), slice(n - 1, n)] for i, n in enumerate(mesh.shape)]
        edges = np.array([np.ravel(mesh[index]) for index in itertools.product(*ends)])
        if np.ptp(edges, axis=1).any():
            varying.append((axis, (name, edges[0])))
    if len(varying) != 1:
        raise InputError(f"its coordinate '{name}' is not that of a grid along the axes; interpolate it to one")
    return varying[0]


def choose_variable(shapes: Mapping[str, Sequence[int]], wanted: str, dim: int, example: str) -> str:
    """The one that the user named, or the only one that could be a field."""
    if wanted in shapes:
        return wanted
    fitting = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) == dim]
    fitting = fitting or [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > dim]
    if len(fitting) > 1:
        fitting = [name for name in fitting if not _describes_grid(name, dim)]
    if not wanted and len(fitting or shapes) == 1:
        return next(iter(fitting or shapes))
    listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in list(shapes.items())[:20]) or "none"
    fault = f"it has no dataset '{wanted}'" if wanted else f"name a {dim}-dimensional dataset, as {example}"
    raise InputError(f"{fault}. Its datasets: {listing}")


def _describes_grid(name: str, dim: int) -> bool:
    return (is_coordinate(name) and axis_named(name) in range(dim)) or name.endswith(("_bnds", "_bounds"))
