"""Borders: every problem is solved on a periodic grid, whose extra pixels are unobserved."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

Boundary = Literal["open", "periodic"]

# The default frame halves each axis three times.
MULTIPLE = 8
# Unobserved pixels beyond the PSF's reach, over which opposite borders can meet smoothly.
_MARGIN = 4


class Enlarged(NamedTuple):
    data: Tensor
    mask: Tensor | None
    window: tuple[slice, ...]  # where the original pixels are


def enlarge(
    data: Tensor,
    mask: Tensor | None,
    extents: Sequence[int],
    boundary: Boundary | Sequence[Boundary],
) -> Enlarged:
    """Put `(batch, channel, *spatial)` data on a grid that suits the FFT and the wavelets.

    Args:
        data: The observation.
        mask: True where it is valid, with the same shape, or None.
        extents: The size of the PSF along each spatial axis.
        boundary: For `"periodic"`, a size that suits is kept. Any other is first continued
            periodically, and then treated as open. It may differ from axis to axis.
    """
    shape = data.shape[2:]
    before = [0] * len(shape)
    kinds = [boundary] * len(shape) if isinstance(boundary, str) else boundary
    keeps = [kind == "periodic" and n % MULTIPLE == 0 for kind, n in zip(kinds, shape, strict=True)]
    for axis, (length, extent) in enumerate(zip(shape, extents, strict=True)):
        if kinds[axis] == "periodic" and not keeps[axis]:
            before[axis] = _continued(length, extent)
            index = torch.arange(-before[axis], length + before[axis], device=data.device)
            data = data.index_select(2 + axis, index % length)
            mask = None if mask is None else mask.index_select(2 + axis, index % length)
    window = tuple(slice(start, start + n) for start, n in zip(before, shape, strict=True))
    if all(keeps):
        return Enlarged(data, mask, window)
    padding: list[int] = []
    for length, extent, keep in zip(data.shape[2:], extents, keeps, strict=True):
        padding = [0, 0 if keep else grid_length(length, extent, "open") - length, *padding]
    mask = torch.ones_like(data, dtype=torch.bool) if mask is None else mask
    return Enlarged(functional.pad(data, padding), functional.pad(mask, padding), window)


def grid_length(length: int, extent: int, boundary: Boundary) -> int:
    """Return the length that `enlarge` gives an axis."""
    if boundary == "periodic":
        if length % MULTIPLE == 0:
            return length
        length += 2 * _continued(length, extent)
    return fast_length(length + extent - 1 + _MARGIN)


def _continued(length: int, extent: int) -> int:
    """Return how far to continue a periodic axis: a multiple of 8, to keep the wavelet grid."""
    return (min(extent, length) // MULTIPLE + 2) * MULTIPLE


def fast_length(least: int, multiple: int = MULTIPLE) -> int:
    """Return the first multiple from `least` on that has no prime factor above 11."""
    length = -(-least // multiple) * multiple
    while (2 * 3 * 5 * 7 * 11) ** length.bit_length() % length:
        length += multiple
    return length
