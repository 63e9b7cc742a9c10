"""Red, green and blue as a brightness and two colour differences.

The transform is orthonormal, so white noise stays white and keeps its level. The differences of a
photograph are faint, so they can be smoothed far more than red, green and blue could be.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from .._arrays import Array
from .laws import Gaussian, Noise, Poisson

NAMES = ("brightness", "red against blue", "green against magenta")
_ROWS = [
    [1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)],
    [1 / math.sqrt(2), 0, -1 / math.sqrt(2)],
    [1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)],
]


def to_opponent(colours: Sequence[Array]) -> list[Array]:
    """Return the planes that `NAMES` lists."""
    return [_mixed(row, colours) for row in _ROWS]


def from_opponent(planes: Sequence[Array]) -> list[Array]:
    """Return red, green and blue."""
    return [_mixed([row[channel] for row in _ROWS], planes) for channel in range(3)]


def laws_of_planes(law: Noise, mean: Array) -> list[Noise]:
    """Return the noise of each plane, given that of the colours and their `(batch,)` mean."""
    sigma = law.variance(mean) ** 0.5  # Sums and differences of three samples are near Gaussian.
    mixed = Gaussian(sigma if isinstance(sigma, Tensor) else float(sigma[0]))
    if not isinstance(law, Poisson):
        return [mixed, mixed, mixed]
    root = math.sqrt(3)  # A sum of counts is a count.
    total = Poisson(law.gain / root, law.background * root, law.read_noise, law.offset * root)
    return [total, mixed, mixed]


def _mixed(weights: Sequence[float], planes: Sequence[Array]) -> Array:
    return weights[0] * planes[0] + weights[1] * planes[1] + weights[2] * planes[2]
