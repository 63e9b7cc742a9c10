"""Colour as brightness and two colour differences.

The transform is orthonormal, so white noise stays white and keeps its level. The differences of a
photograph are faint, and each plane is regularised for its own contrast, so they are smoothed far
more than red, green and blue could be.
"""

import math

import torch
from torch import Tensor

from ..functions.fidelity import valid_mean
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from .pixels import Pixels

_OPPONENT = [
    [1 / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(3)],
    [1 / math.sqrt(2), 0, -1 / math.sqrt(2)],
    [1 / math.sqrt(6), -2 / math.sqrt(6), 1 / math.sqrt(6)],
]
# A pixel counts only if all its colours are valid. This is how many others that may cost.
_MOST_LOST = 0.02


def can_join(pixels: Pixels, noises: list[Noise | str]) -> bool:
    """Say whether red, green and blue have one kind of noise that adds, and nearly one mask."""
    first = noises[0]
    if type(first) not in (str, Gaussian, Laplace, Poisson) or any(n != first for n in noises[1:]):
        return False
    if pixels.valid is None:
        return True
    return bool(pixels.valid.all(0).sum() >= (1 - _MOST_LOST) * pixels.valid.any(0).sum())


def to_opponent(pixels: Pixels) -> Pixels:
    """Transform three planes. Only white that is saturated counts as saturated."""
    values, valid, clipped = pixels
    if valid is not None:
        valid = valid.all(0).expand_as(valid)
    if clipped is not None:
        clipped = torch.cat([clipped.all(0, keepdim=True), torch.zeros_like(clipped[1:])])
    return Pixels(_mixed(values.new_tensor(_OPPONENT), values), valid, clipped)


def from_opponent(planes: Tensor) -> Tensor:
    """Undo `to_opponent`."""
    return _mixed(planes.new_tensor(_OPPONENT).T, planes)


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    with torch.autocast(planes.device.type, enabled=False):
        return torch.tensordot(matrix, planes, 1)


def opponent_noises(noise: Noise | str, pixels: Pixels) -> list[Noise | str]:
    """Return the noise of each transformed plane, given that of the three colours."""
    if isinstance(noise, str):
        return [noise, "gaussian", "gaussian"]
    valid = None if pixels.valid is None else pixels.valid[None]
    mean = valid_mean(pixels.values[None], valid)
    # Sums and differences of three samples are close to Gaussian. In the data's own units, their
    # variance may lie outside the range of float32.
    mixed = Gaussian(noise.variance(mean.cpu().double())[0].sqrt().to(mean))
    if not isinstance(noise, Poisson):
        return [mixed, mixed, mixed]
    root = math.sqrt(3)  # A sum of counts is a count.
    total = Poisson(
        noise.gain / root, noise.background * root, noise.read_noise, noise.offset * root
    )
    return [total, mixed, mixed]
