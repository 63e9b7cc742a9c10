"""What is often amiss with a PSF from a file: its origin is in the corner, or its wings are cut."""

import math

import numpy as np


def wrapped_axes(psf: np.ndarray) -> tuple[int, ...]:
    """Return the axes along which the PSF peaks at index 0 and wraps round, as for an FFT."""
    mass, axes = (psf - min(np.median(psf), psf.max() / 2)).clip(0) ** 2, []
    for axis, length in enumerate(psf.shape):
        profile = np.moveaxis(mass, axis, 0).reshape(length, -1).sum(1)
        if length < 5 or profile[0] < 0.9 * profile.max():
            continue
        # A double image has light at both ends too, but not alike on both sides of index 0.
        is_even = profile[1] / 4 < profile[-1] < 4 * profile[1]
        if is_even and profile[length // 2] < profile[0] / 20:
            axes.append(axis)
    return tuple(axes)


def light_beyond(psf: np.ndarray) -> float:
    """Return the share of a 2-D PSF's light that lies outside it, if its wings go on as a power."""
    reach = (min(psf.shape) - 1) // 2
    if psf.ndim != 2 or reach < 3:
        return 0.0
    y, x = np.abs(np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2)
    frames, inner = np.maximum(y, x), 2 * reach // 3
    within, edge = (float(psf[frames == n].mean()) for n in (inner, reach))
    # A box, a disk or a streak has no wings.
    if psf[frames == reach].min() <= 0 or edge >= min(within, psf.max() / 10):
        return 0.0
    power = math.log(within / edge) / math.log(reach / inner)
    # The frame at distance n has 8n samples. Diffraction's wings, of power 3, are the slowest.
    lost = 8 * edge * reach**2 / (max(power, 3) - 2) * (reach / (reach + 0.5)) ** (power - 2)
    return lost / (lost + float(psf.sum()))
