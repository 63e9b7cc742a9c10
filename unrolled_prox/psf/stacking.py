"""One clean PSF from the images of several points."""

import math
import warnings

import numpy as np
from scipy import ndimage, optimize

from .cut_outs import MISMATCH, cut_out, quantile, rim
from .field import Field, bulk, smoothed_noise
from .sources import Source

# How far a cut-out reaches along each axis, in FWHM. A bead's light leaves it in a wide cone.
_REACH = {2: (5, 5), 3: (12, 14, 14)}
_MOST_POINTS, _MOST_SAMPLES = 100, 1 << 23
# A stack's ground is read plane by plane, to this share of the noise, which no smoothing lowers.
_GROUND_ERROR = 0.06
_LEAST_SIGNAL = 100  # Under this the wings are lost in the noise.
# A Moffat's usual 1/β, and the share by which even a good one is wrong in the wings.
_WINGS, _LEAST_MISFIT = 0.25, 0.1
_NO_MOFFAT = 0.5  # From this misfit on it is another shape, such as a defocused mirror's ring.


def stacked(field: Field, points: list[Source], sources: list[Source]) -> np.ndarray:
    """Return the points' mean image, centred, without ground and noise, cropped, and of sum 1."""
    if math.hypot(*(point.signal for point in points)) < _LEAST_SIGNAL:
        warnings.warn("the PSF is rough, as its sources are faint; expose longer", stacklevel=4)
    core, widths, most = core_of(field, points)
    points = points[: min(most, _MOST_POINTS)]
    images, noises, variances = cut_out(field, points, sources, core)

    # The brightest points have the best wings, and those that needed least shifting the best core.
    usual, spatial = np.nan_to_num(quantile(images, 0.5)), tuple(range(1, images.ndim))
    aliasing = [2 * np.abs(p.centre - np.rint(p.centre)) @ p.aliasing for p in points]
    mismatch = MISMATCH + np.expand_dims(aliasing, spatial)
    errors = noises**2 + (mismatch * ndimage.maximum_filter(usual, 3)) ** 2
    # A cosmic ray or a companion within the core makes one image misfit far more than the rest.
    misfits = np.nansum(core * (images - usual) ** 2 / (errors + variances), spatial, keepdims=True)
    excess = np.maximum(misfits / (2 * max(np.median(misfits), core.sum())), 1)
    weights = np.where(np.isnan(images), 0, 1 / (errors * excess**2))
    shares = weights / np.maximum(weights.sum(0), np.finfo(float).tiny)
    mean, noise = np.nansum(shares * images, 0), np.linalg.norm(shares * noises, axis=0)
    psf = significant(mean, noise, is_rim := rim(core.shape, np.array(core.shape) // 2, widths))
    if psf.ndim == 2:
        psf = _with_wings(psf, mean, core, float(np.median(noise[is_rim])))
    psf = cropped(psf)
    return psf / psf.sum()


def core_of(field: Field, points: list[Source]) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a cut-out's Gaussian like the points, its FWHM, and how many such fit in memory."""
    widths = np.median([point.widths for point in points], 0)
    centres = np.array([point.centre for point in points])
    room = np.maximum(centres, np.subtract(field.values.shape, 1) - centres).max(0)
    reach = np.minimum(np.ceil(widths * _REACH[len(widths)]), np.rint(room)).astype(int)
    offsets = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    core = np.exp2(-sum((2 * x / width) ** 2 for x, width in zip(offsets, widths, strict=True)))
    return core, widths, max(_MOST_SAMPLES // core.size, 3)


def significant(psf: np.ndarray, noise: np.ndarray, is_rim: np.ndarray) -> np.ndarray:
    """Keep each part as sharp as it stands out of the noise, if it hangs together with the core.

    Clipping the noise at 0 would leave a haze, and a plain threshold would cut off the wings.
    """
    kept = np.zeros_like(psf)
    least = _GROUND_ERROR * (psf.ndim == 3)
    for sigma in (0, 0.7, 1.5, 3):
        rest = ndimage.gaussian_filter(psf - kept, sigma)
        level = ndimage.gaussian_filter(noise, sigma) * max(smoothed_noise(sigma, psf.ndim), least)
        # An uneven ground does not average out as noise does.
        level = np.maximum(level, rest[is_rim][bulk(rest[is_rim])].std())
        labels, _ = ndimage.label(ndimage.binary_dilation((rest > 3.5 * level) | (kept > 0)))
        is_kept = labels == np.bincount(labels.ravel(), (psf * (labels > 0)).ravel()).argmax()
        kept = (kept + rest * is_kept).clip(0)
    return kept


def _with_wings(psf: np.ndarray, mean: np.ndarray, core: np.ndarray, noise: float) -> np.ndarray:
    """Follow the Moffat that fits the core wherever the noise is larger than its likely error.

    It is fitted to the slopes of the stars' `mean`, less their average, so a tilted ground is lost.
    """
    (y, x), near = np.indices(core.shape) - np.array(core.shape)[:, None, None] // 2, core**0.2

    def moffat(values: np.ndarray) -> np.ndarray:
        height, down, across, shear, wings = values
        squares = (down * y + shear * x) ** 2 + (across * x) ** 2
        return height * (1 + wings * squares) ** (-1 / wings)

    def slopes(image: np.ndarray) -> np.ndarray:
        return np.ravel([near * (s - np.average(s, weights=near**2)) for s in np.gradient(image)])

    steepness = math.sqrt(math.pi / core.sum())
    fit = optimize.least_squares(
        lambda values: np.append(slopes(moffat(values) - mean), noise * (values[-1] / _WINGS - 1)),
        [1, steepness, steepness, 0, _WINGS],
        bounds=([0, 0, 0, -np.inf, _WINGS / 25], [np.inf] * 4 + [2 * _WINGS]),
    )
    model, excess = moffat(fit.x), max(2 * fit.cost - ((noise * near) ** 2).sum(), 0)
    misfit = max(math.sqrt(excess) / np.linalg.norm(slopes(mean)), _LEAST_MISFIT)
    if misfit > _NO_MOFFAT:
        return psf
    # What stands well out of the noise is real, even where the Moffat has no light.
    leeway = misfit * np.maximum(model, psf - 2 * noise)
    return model + (psf - model) * (leeway / np.hypot(leeway, noise)) ** 2


def cropped(psf: np.ndarray) -> np.ndarray:
    """Crop about the centre to all but a thousandth of the light along each axis."""
    for axis, length in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).reshape(length, -1).sum(1)
        held = np.bincount(np.abs(np.arange(length) - length // 2), profile).cumsum()
        reach = np.searchsorted(held, 0.999 * held[-1])
        psf = psf.take(length // 2 + np.arange(-reach, reach + 1), axis)
    return psf
