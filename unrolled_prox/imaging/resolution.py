"""A final resolution: the result as a smaller, round PSF would show it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._arrays import part
from .forward import Boundary

_WIDTH_PER_SIGMA = math.sqrt(8 * math.log(2))


def resolution_reach(width: float) -> int:
    """Return how many pixels each way a Gaussian of this full width at half maximum reaches."""
    return math.ceil(4 * width / _WIDTH_PER_SIGMA)


def at_resolution(x: Tensor, widths: Sequence[float], boundary: Sequence[Boundary]) -> Tensor:
    """Convolve the last axes with a Gaussian. No light is lost: an open border mirrors it."""
    for axis, (width, kind) in enumerate(zip(widths, boundary, strict=True), -len(widths)):
        if not width:
            continue
        reach, length = resolution_reach(width), x.shape[axis]
        taps = [
            math.exp(-((n * _WIDTH_PER_SIGMA / width) ** 2) / 2) for n in range(-reach, reach + 1)
        ]
        index = torch.arange(-reach, length + reach, device=x.device) % (2 * length)
        index = index % length if kind == "periodic" else index.minimum(2 * length - 1 - index)
        padded, total = x.index_select(axis, index), sum(taps)
        x = torch.zeros_like(x)
        for start, tap in enumerate(taps):
            x = x.add(part(padded, axis, start, start + length), alpha=tap / total)
    return x
