"""Red, green and blue as a brightness and two colour differences, by an orthonormal transform."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import Array
from ..noise.description import Description
from ..noise.laws import Gaussian, Noise, Poisson
from ..operators.bands import per_item

_ROWS = [
    [1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)],
    [1 / math.sqrt(2), 0, -1 / math.sqrt(2)],
    [1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)],
]


def to_opponent(colours: Sequence[Array]) -> list[Array]:
    """Return the brightness, red against blue, and green against magenta."""
    return [_mixed(row, colours) for row in _ROWS]


def from_opponent(planes: Sequence[Array]) -> list[Array]:
    """Return red, green and blue."""
    return [_mixed([row[channel] for row in _ROWS], planes) for channel in range(3)]


def as_planes(pictures: Tensor) -> Tensor:
    """`(picture, channel, ...)` to `(picture·plane, 1, ...)`. Three channels are transformed."""
    if pictures.shape[1] == 3:
        pictures = torch.stack(to_opponent(pictures.unbind(1)), 1)
    return pictures.flatten(0, 1)[:, None]


def noise_of_planes(law: Noise, planes: Tensor, brightness: Tensor) -> Description:
    """Describe the noise of `as_planes`, given the colours' law and each picture's mean brightness.

    Sums and differences of three samples are close to Gaussian.
    """
    root, measured = math.sqrt(3), None
    sigma = law.variance(brightness / root).sqrt().repeat_interleave(3)
    if isinstance(law, Poisson):
        measured = local_variance(planes[::3] / root, law).repeat_interleave(3, 0)
    return Description(Gaussian(sigma), measured=measured)


def local_variance(values: Tensor, law: Noise) -> Tensor:
    """Return each pixel's variance from the light around it, for `(batch, 1, *spatial)` data."""
    ndim = values.ndim - 2
    padded = functional.pad(values, [2] * 2 * ndim, "replicate")
    light = getattr(functional, f"avg_pool{ndim}d")(padded, 5, 1)
    # Where no photon came, one in the whole window is as good a guess as none.
    return law.variance(light) + per_item(getattr(law, "gain", 0.0), values) ** 2 / 5**ndim


def _mixed(weights: Sequence[float], planes: Sequence[Array]) -> Array:
    return weights[0] * planes[0] + weights[1] * planes[1] + weights[2] * planes[2]
