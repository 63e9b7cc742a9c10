"""A colour camera's raw frame, whose neighbouring pixels lie under different filters."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.image import Image


def check_mosaic(image: Image, upscale: Any) -> None:
    """Raise unless the image is a 2×2 mosaic that keeps its size."""
    fix = "demosaic it first, or give --no-mosaic if it has no colour filters"
    if len(image.mosaic or "") > 4:
        raise ValueError(f"its colour mosaic is not a Bayer pattern of 2x2 pixels; {fix}")
    if np.max(upscale) > 1 or not image.axes.endswith("YX"):
        raise ValueError(
            f"a Bayer mosaic is restored only at its own size, with Y and X last; {fix}"
        )


def restore_by_colour(restore: Callable[..., Any], **arguments: Any) -> np.ndarray:
    """Restore each of the four pixels of the pattern by itself, and return a mosaic again.

    Each sees the blurred scene at every second pixel, which is what `upscale=2` describes.
    """
    shape = arguments["observed"].shape
    step = 1 if arguments["psf"] is None else 2
    upscale = (*arguments["upscale"][:-2], step, step)
    spacing = (*arguments["spacing"][:-2], *(2 * size for size in arguments["spacing"][-2:]))
    result = np.empty(
        shape, np.float64 if arguments["observed"].dtype == np.float64 else np.float32
    )
    for row, column in itertools.product(range(2), repeat=2):
        own = (..., slice(row, None, 2), slice(column, None, 2))
        keys = arguments.keys() & {"observed", "mask", "variance"}
        planes = {key: arguments[key][own] for key in keys}
        fine = restore(**arguments | planes | {"upscale": upscale, "spacing": spacing})
        result[own] = fine[..., ::step, ::step]
    return result
