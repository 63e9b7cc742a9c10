"""A small part of an image, spread over it, on which to measure and to try things."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._arrays import evenly
from .pixels import Pixels

# With 15% hidden, so many pixels tell apart errors that differ by a thousandth of the noise's.
_MOST_PIXELS = 2**16
_SIDES = ((4096,), (128, 128), (16, 64, 64))


def some_patches(pixels: Pixels) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that cuts the part from `(patch, *spatial)` arrays like these."""
    count, *shape = pixels.values.shape
    if pixels.values.size <= _MOST_PIXELS:
        return lambda array: array
    sides = list(map(min, shape, _SIDES[len(shape) - 1]))
    spans = [
        [slice(s, s + side) for s in np.linspace(0, n - side, -(-n // side)).astype(int)]
        for n, side in zip(shape, sides, strict=True)
    ]
    parts = list(itertools.product(range(count), *spans))
    if pixels.valid is not None:
        shares = np.array([pixels.valid[part].mean() for part in parts])
        parts = [parts[i] for i in np.flatnonzero(shares >= shares.max() / 2)]
    parts = [parts[i] for i in evenly(len(parts), _MOST_PIXELS // math.prod(sides))]
    return lambda array: np.stack([array[part] for part in parts])
