"""Boxes, blocks of a grid, and how messages name them."""

from collections.abc import Iterator, Sequence

import numpy as np

AXES = "xyz"
Bounds = tuple[tuple[float, float], ...]
Block = tuple[range, ...]  # grid indices along x, y, z


def coordinates_of(box: Bounds, cells: Sequence[int]) -> list[np.ndarray]:
    return [np.linspace(low, high, count + 1) for (low, high), count in zip(box, cells, strict=True)]


def point_text(point: Sequence[float]) -> str:
    return f"({', '.join(AXES[: len(point)])}) = ({', '.join(f'{x:.6g}' for x in point)})"


def box_text(box: Bounds) -> str:
    """As -box takes it."""
    return ",".join(f"{end:.10g}" for side in box for end in side)


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def slabs(block: Block, axis: int, points: int) -> Iterator[tuple[Block, tuple[slice, ...]]]:
    """Cut a block across an axis into parts of about that many points, each with its index in the block."""
    size = int(np.prod([len(side) for side in block]))
    step = max(1, points * len(block[axis]) // max(size, 1))
    for start in range(0, len(block[axis]) if size else 0, step):
        index = tuple(slice(start, start + step) if i == axis else slice(None) for i in range(len(block)))
        yield tuple(side[part] for side, part in zip(block, index, strict=True)), index
