"""Colour as brightness and two colour differences.

The transform is orthonormal, so white noise stays white and keeps its level. The differences of a
photograph are faint, and each plane is regularised for its own contrast, so they are smoothed far
more than red, green and blue could be.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array, both
from ..methods import opponent
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from .pixels import Pixels

# A pixel counts only if all its colours are valid. This is how many others that may cost.
_MOST_LOST = 0.02


def can_join(channels: Sequence[Pixels], noises: Sequence[Noise | str]) -> bool:
    """Say whether red, green and blue have one kind of noise that adds, and nearly one mask."""
    first = noises[0]
    if type(first) not in (str, Gaussian, Laplace, Poisson) or any(n != first for n in noises[1:]):
        return False
    masks = [np.ones(c.values.shape, bool) if c.valid is None else c.valid for c in channels]
    return bool(np.all(masks, 0).sum() >= (1 - _MOST_LOST) * np.any(masks, 0).sum())


def to_opponent(channels: Sequence[Pixels]) -> list[Pixels]:
    """Transform three channels. Only white that is saturated counts as saturated."""
    red, green, blue = channels
    valid = both(both(red.valid, green.valid), blue.valid)
    white = variance = None
    if red.clipped is not None and green.clipped is not None and blue.clipped is not None:
        white = red.clipped & green.clipped & blue.clipped
    if red.variance is not None:
        variance = (red.variance + green.variance + blue.variance) / 3
    values = opponent.to_opponent([channel.values for channel in channels])
    return [Pixels(v, valid, None if i else white, variance) for i, v in enumerate(values)]


def opponent_laws(law: Noise, mean: Array) -> list[Noise]:
    """Return the noise of each transformed plane, given that of the colours and their mean."""
    # Sums and differences of three samples are close to Gaussian.
    mixed = Gaussian(law.variance(mean)[0] ** 0.5)
    if not isinstance(law, Poisson):
        return [mixed, mixed, mixed]
    root = math.sqrt(3)  # A sum of counts is a count.
    total = Poisson(law.gain / root, law.background * root, law.read_noise, law.offset * root)
    return [total, mixed, mixed]
