"""A PSF on another grid."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from .widths import full_widths

_MAX_SAMPLES = 1 << 27


def resampled(psf: np.ndarray, steps: Sequence[float], pixels: Sequence[float]) -> np.ndarray:
    """Return the PSF with other distances between its samples, and the same sum and centre.

    The light is summed along an axis, and a spline through those sums gives the light between any
    two places. Lengths are in the old samples.

    Args:
        steps: The new distance along each axis.
        pixels: The side of the detector's pixel along each axis. It exceeds the step on a grid
            that is finer than the image's. It is not used for depth.
    """
    reaches = [math.ceil(n / 2 / step - 0.5) for n, step in zip(psf.shape, steps, strict=True)]
    if math.prod(2 * reach + 1 for reach in reaches) > _MAX_SAMPLES:
        raise ValueError("on the image's grid the PSF would be enormous; check both voxel sizes")
    apertures, result = list(pixels), psf
    if psf.ndim == 3:
        apertures[0] = max(1, sampling_aperture(steps[0], full_widths(psf)[0]))
    for axis in np.argsort(steps)[::-1]:  # Shrink before enlarging.
        if steps[axis] == 1 == apertures[axis]:
            continue
        length = psf.shape[axis]
        edges = np.arange(length + 1) - length // 2 - 0.5
        light_up_to = CubicSpline(edges, np.tri(length + 1, length, -1))
        centres = steps[axis] * np.arange(-reaches[axis], reaches[axis] + 1)
        ends = (centres + np.array([[-0.5], [0.5]]) * apertures[axis]).clip(edges[0], edges[-1])
        result = along(axis, np.diff(light_up_to(ends), axis=0)[0], result)
    if psf.min() >= 0:
        result = result.clip(0)
    return result * (psf.sum() / result.sum())


def sampling_aperture(step: float, width: float) -> float:
    """Return the length to average over, where a scan samples a peak of this FWHM at points.

    It is 0 while the samples resolve the peak. It tends to the step once they would miss it.
    """
    return math.sqrt(max(step**2 - width**2, 0))


def along(axis: int, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply every line of `values` along `axis` by the matrix."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
