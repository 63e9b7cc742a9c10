"""Restoring at half the resolution, four times as fast, for planes that hold nothing finer."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import part, shifts
from ..noise.description import Description
from .measurement import Measurement

# A half-band filter: the taps at distances of 0, 1 and 3.
_TAPS = 1.0, 9 / 16, -1 / 16


def has_fine_detail(plane: np.ndarray, variance: float) -> bool:
    """Say whether 2×2 means would lose more of an image than its noise of this variance."""
    rows, columns = (n // 2 * 2 for n in plane.shape)
    a, b, c, d = (plane[i:rows:2, j:columns:2] for i in (0, 1) for j in (0, 1))
    # A slope is restored by the interpolation, so only its change counts. These have 4σ².
    across, down = np.diff(a - b + c - d, axis=1), np.diff(a + b - c - d, axis=0)
    details = across / 2**0.5, down / 2**0.5, a - b - c + d
    return max(float(np.mean(detail**2)) for detail in details) > 1.1 * 4 * variance


def halved(measurement: Measurement) -> Measurement:
    """Return a 2-D measurement with Gaussian noise as its 2×2 means."""
    values, valid, _, psf, noise, extents, *_ = measurement

    def means(array: Tensor) -> Tensor:
        return functional.avg_pool2d(array.to(values.dtype), 2, ceil_mode=True)

    if psf is not None:
        for axis in (-2, -1):
            length = psf.shape[axis]
            # Room for the taps, with the centre at an even index of an odd length.
            before = 4 + length // 2 % 2
            after = 2 * (before + length // 2) + 1 - before - length
            psf = functional.pad(psf, [before, after] if axis == -1 else [0, 0, before, after])
            near = shifts(psf, axis, 3)
            psf = _TAPS[0] * psf + _TAPS[1] * (near[2] + near[4]) + _TAPS[2] * (near[0] + near[6])
            psf = part(psf, axis, 0, psf.shape[axis], 2)
        psf = psf / psf.sum((-2, -1), keepdim=True)
    measured = None if noise.measured is None else means(noise.measured) / 4
    return measurement._replace(
        values=means(values),
        valid=None if valid is None else means(valid) == 1,
        clipped=None,
        psf=psf,
        noise=Description(noise.law.amplified(0.25), None, noise.harm, noise.error / 4, measured),
        extents=[extent // 2 + 1 for extent in extents],
    )


def doubled(x: Tensor, shape: torch.Size) -> Tensor:
    """Undo `halved` for an estimate; `shape` is the original's."""
    return functional.interpolate(x, scale_factor=2, mode="bicubic")[..., : shape[-2], : shape[-1]]
