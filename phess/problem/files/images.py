"""Grey images, as they are seen: x runs to the right, y upwards, and z through the pages of a TIFF."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError, require
from ..labelled import Labelled
from .stored import Index, StoredArray

# TIFF tags.
_DESCRIPTION, _SAMPLE_FORMAT = 270, 339
_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735
_GDAL_METADATA, _NO_DATA = 42112, 42113


def read_image(path: str, dataset: str, dim: int) -> Labelled:
    with _opened(path) as image:
        tags = dict(getattr(image, "tag_v2", {}))
        pages, first = getattr(image, "n_frames", 1), _pixels(image)
    if re.search(r"^channels=|^slices=.*^frames=", str(tags.get(_DESCRIPTION, "")), re.M | re.S):
        raise InputError("its pages mix channels or times; save one channel at one time")
    if pages == 1:
        return Labelled(first, "yx", _coordinates(tags, first.shape), _packing(tags), is_image=True)
    values = StoredArray(path, (pages, *first.shape), first.dtype, functools.partial(_read_pages, first.shape))
    return Labelled(values, "zyx", [None, *_coordinates(tags, first.shape)], _packing(tags), is_image=True)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    library = require("PIL.Image", "an image")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", library.DecompressionBombWarning)
            warnings.simplefilter("error", UserWarning)  # how Pillow reports damaged tags
            with library.open(path) as image:
                yield image
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file raises almost anything
        cause = f"it is truncated, or not an image that Pillow reads, which excludes 64-bit TIFF ({error})"
        raise OSError(cause) from None


def _read_pages(shape: tuple[int, ...], path: str, index: Index) -> np.ndarray:
    parts = []
    with _opened(path) as image:
        for page in range(index[0].start, index[0].stop):
            image.seek(page)
            if (pixels := _pixels(image)).shape != shape:
                raise InputError(f"the pages of {path} differ in size")
            parts.append(pixels[index[1:]].copy())
    return np.stack(parts)


def _pixels(image: Any) -> np.ndarray:
    """[y, x], with y rising. Transparent pixels are missing."""
    has_channels = len(image.getbands()) > 1
    if has_channels and ";16" in str(image.tile):
        raise InputError("it has several 16-bit channels, which Pillow would cut to 8 bits; save one grey channel")
    sample_format = np.ravel(getattr(image, "tag_v2", {}).get(_SAMPLE_FORMAT, 1))[0] if image.format == "TIFF" else None
    if image.getexif().get(274, 1) != 1:  # its orientation
        image = require("PIL.ImageOps", "an image").exif_transpose(image)
    if has_channels or image.mode == "P":
        red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA")), -1, 0)
        if (red != green).any() or (red != blue).any():
            raise InputError("it is in colour, which says nothing certain about values; convert it to grey")
        return np.where(alpha == 255, red, np.nan)[::-1]
    pixels = np.asarray(image)[::-1]
    if "transparency" in image.info:
        return np.where(pixels == image.info["transparency"], np.nan, pixels)
    # Pillow has no types for signed bytes and unsigned 32-bit integers.
    if (image.mode, sample_format) in (("L", 2), ("I", 1)):
        return pixels.view("i1" if image.mode == "L" else "u4")
    return pixels


def _coordinates(tags: dict[int, Any], shape: tuple[int, ...]) -> list[np.ndarray | None]:
    """Of the pixels' centres along y and x, if it is a GeoTIFF."""
    if _TRANSFORMATION in tags or len(tags.get(_TIE_POINT, ())) > 6:
        raise InputError("it is a rotated or warped GeoTIFF; resample it to a grid along x and y")
    if _PIXEL_SCALE not in tags or _TIE_POINT not in tags:
        return [None, None]
    (width, height, _), (column, row, _, x, y, _) = tags[_PIXEL_SCALE], tags[_TIE_POINT]
    keys = np.reshape(tags.get(_GEO_KEYS, ()), (-1, 4))
    inset = 0.0 if [1025, 0, 1, 2] in keys.tolist() else 0.5  # the tie is to a pixel's centre, or to its corner
    return [y - (np.arange(shape[0])[::-1] + inset - row) * height, x + (np.arange(shape[1]) + inset - column) * width]


def _packing(tags: dict[int, Any]) -> dict[str, float]:
    """As GDAL writes it."""
    found = dict(re.findall(r'role="(scale|offset)"[^>]*>([^<]*)<', str(tags.get(_GDAL_METADATA, ""))))
    texts = {"scale_factor": found.get("scale"), "add_offset": found.get("offset"), "_FillValue": tags.get(_NO_DATA)}
    try:
        return {name: float(text.strip("\0")) for name, text in texts.items() if text}
    except ValueError as error:
        raise InputError(f"its scale, offset or no-data value is not a number ({error})") from None
