"""Stripes: an offset of its own in each column or row of a detector.

A column's step from its neighbour is measured in several bands of rows. Stripes give the same step
in every band, and the scene does not, so the bands' scatter says how far to trust their mean at
each frequency.
"""

import math
import operator

import numpy as np

from .._arrays import Array, library, over_window

_BANDS = 8
# In standard deviations of a step: one far beyond this is an edge of the scene, or a ruled line.
_EDGE = 4.0
# The scatter at one frequency is itself noisy, so it is pooled over this many each way.
_POOLED = 2
# Likewise a pixel's variance, if it follows from a few photons.
_NEARBY = 2


def without_stripes(
    values: Array, valid: Array | None, noise: Array, variances: tuple[float, float]
) -> Array:
    """Subtract the offsets of the columns and of the rows, which have these variances."""
    if variances[0]:
        values = values - column_offsets(values, valid, noise, variances[0])
    if variances[1]:
        turned, seen, noise = (
            a if a is None else a.swapaxes(-1, -2) for a in (values, valid, noise)
        )
        values = values - column_offsets(turned, seen, noise, variances[1]).swapaxes(-1, -2)
    return values


def banded_steps(values: Array, valid: Array | None, variance: Array) -> Array:
    """Return each column's typical step from the last, as `(..., band, column − 1)`.

    `variance` is that of a pixel's noise and stripes together, and broadcasts against the steps.
    """
    rows = values.shape[-2]
    steps = values[..., 1:] - values[..., :-1]
    excess = (steps * steps / (2 * _EDGE**2 * variance)).clip(None, 1e6)
    weights = 1 / (1 + excess * excess) ** 2
    if valid is not None:
        weights = weights * (valid[..., 1:] & valid[..., :-1])
    count = min(_BANDS, rows)
    bands = (*steps.shape[:-2], count, rows // count, steps.shape[-1])
    total, weight = (
        array[..., : rows // count * count, :].reshape(bands).sum(-2)
        for array in (weights * steps, weights)
    )
    return total / weight.clip(1, None)  # A band with less than one usable pixel tends to no step.


def column_offsets(values: Array, valid: Array | None, noise: Array, stripes: float) -> Array:
    """Return Wiener's estimate of the columns' offsets, as `(..., 1, column)` of zero mean.

    Args:
        values: `(..., row, column)`.
        valid: Where they count.
        noise: The variance of each pixel's noise, with their shape.
        stripes: The variance of the offsets.
    """
    xp, length = library(values), values.shape[-1]
    # Judged by one pixel's own count, steps up would pass and steps down not, and sum to a ramp.
    noise = over_window(operator.add, noise, 2, _NEARBY) / (2 * _NEARBY + 1) ** 2
    steps = banded_steps(values, valid, (noise[..., 1:] + noise[..., :-1]) / 2 + stripes)
    # Mirrored, the offsets are periodic, and their steps change sign.
    zero = xp.zeros_like(steps[..., :1])
    spectra = xp.fft.rfft(xp.concatenate([zero, steps, zero, -xp.flip(steps, (-1,))], -1))
    count = spectra.shape[-2]
    mean = spectra.sum(-2)[..., None, :] / count
    # A scene's power falls with frequency, so its slowest waves down the bands are most like the
    # one that passes for stripes.
    places = (xp.ones_like(zero).cumsum(-2) - 0.5) * (math.pi / count)
    waves = [((spectra - mean) * xp.cos(k * places)).sum(-2)[..., None, :] for k in (1, 2)]
    scatter = sum(wave.real**2 + wave.imag**2 for wave in waves) / count**2
    padded = xp.concatenate(
        [*[scatter[..., 1:2]] * _POOLED, scatter, *[scatter[..., -2:-1]] * _POOLED], -1
    )
    width = 2 * _POOLED + 1
    error = sum(padded[..., i : i + length + 1] for i in range(width)) / (width * 2 * length)
    angle = (xp.ones_like(error).cumsum(-1) - 1) * (math.pi / length)
    # A step has the transfer 1 − e^(−iω), whose conjugate this is.
    real, imaginary = 1 - xp.cos(angle), -xp.sin(angle)
    gain = stripes / (stripes * 2 * real + error + np.finfo(np.float32).tiny)
    return xp.fft.irfft(mean * (gain * real + 1j * gain * imaginary))[..., :length]
