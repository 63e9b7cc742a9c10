"""The images of points, each centred and parted from the ground and from its neighbours."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from .field import Field, bulk, smoothed_noise
from .sources import Source, window

MISMATCH = 0.01  # By this share of its peak even a noiseless point differs from the others.


class CutOuts(NamedTuple):
    """Arrays of shape `(point, *spatial)`, or that broadcast to it, in units of each point's peak.

    Attributes:
        images: NaN where a pixel is missing or holds another's light.
        noises: The standard deviation of the ground's noise, and of what neighbours left behind.
        variances: The square of that, plus the point's own photon noise.
    """

    images: np.ndarray
    noises: np.ndarray
    variances: np.ndarray


def cut_out(field: Field, points: list[Source], sources: list[Source], core: np.ndarray) -> CutOuts:
    """Cut out the `points` among all `sources`, as large as `core`, a Gaussian like them."""
    reach = np.array(core.shape) // 2
    raw = np.array([_centred(field, point, reach) for point in points])
    others = np.zeros_like(raw)
    # Each estimate of the PSF tells more exactly how much of the light is the neighbours'. Full
    # steps would swing between too much and too little.
    for step in (0.5, 0.5, 0.5, 0.5, 0):
        images = raw - others
        for image, point in zip(images, points, strict=True):
            image -= _ground(image, rim(core.shape, reach, point.widths))
        heights = np.tensordot(np.nan_to_num(images), core / (core**2).sum(), core.ndim)
        heights = heights.reshape(-1, *[1] * core.ndim)
        images /= heights
        if step:
            rings = _rings(quantile(images, 0.5))
            for each, point, height in zip(others, points, heights, strict=True):
                each += step * (height * _neighbours(point, sources, rings, reach) - each)
    # The neighbours are not quite round, so a part of their light remains.
    noises = (
        np.hypot([_noises_round(field, point, reach) for point in points], 0.1 * others) / heights
    )
    if core.ndim == 2:
        # A nebula's clouds count as the white noise that would be as rough once smoothed.
        clouds = ndimage.gaussian_filter(np.nan_to_num(images), (0, 1, 1))
        clouds = clouds[:, rim(core.shape, reach, reach)].std(1) / smoothed_noise(1, 2)
        noises = np.maximum(noises, clouds[:, None, None])
    variances = noises**2 + field.quantum / heights * np.nan_to_num(quantile(images, 0.5)).clip(0)
    is_foreign = _is_foreign(images, variances) | (others > 0.02 * heights)
    images[is_foreign & (core < 0.1)] = np.nan
    # Where no image is left, the other side of the PSF is the best guess.
    is_lost = np.isnan(images).all(0)
    images, noises = (np.where(is_lost, each[..., ::-1, ::-1], each) for each in (images, noises))
    return CutOuts(images, noises, variances)


def rim(shape: tuple[int, ...], centre: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return where a PSF has least light: at the outside of the planes near its focus."""
    is_rim, depth = np.zeros(shape, bool), math.ceil(min(shape[-2:]) / 16)
    is_rim[window(centre[:-2], np.ceil(widths[:-2]).astype(int))] = True
    is_rim[..., depth:-depth, depth:-depth] = False
    return is_rim


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Like `np.nanquantile` along the first axis, which takes a thousand times as long."""
    rank = (share * (np.isfinite(values).sum(0, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, 0), rank.clip(0), 0)[0]


def _centred(field: Field, point: Source, reach: np.ndarray) -> np.ndarray:
    """Return the point's surroundings, shifted to centre it, and NaN where nothing was measured."""
    box = window(point.centre, reach + 2)
    values = field.values[box].astype(float)
    centre = point.centre - [side.start for side in box]
    values -= _ground(values, rim(values.shape, centre, point.widths))
    # Dead pixels are as good as missing.
    is_known = (values > -6 * field.noises.max() - 0.1 * point.height) & ~field.clipped[box]
    # A spline flattens a peak of one or two pixels, but far less on a scale that compresses its
    # top. The scale is linear within the noise, which therefore still averages to 0.
    knee = max(0.4 * np.nanmax(values[window(centre, 1)]), 10 * field.noise)
    values, known = np.arcsinh(np.where(is_known, values, 0) / knee), is_known.astype(float)
    for axis, length in enumerate(values.shape):
        old, new = np.arange(length), centre[axis] + np.arange(-reach[axis], reach[axis] + 1)
        inside = new.clip(0, length - 1)
        values = make_interp_spline(old, values, min(3, length - 1), axis=axis)(inside)
        known = make_interp_spline(old, known, 1, axis=axis)(inside)
        np.moveaxis(known, axis, 0)[np.abs(new - inside) > 0.5] = 0
    return np.where(known > 0.9, knee * np.sinh(values), np.nan)


def _noises_round(field: Field, point: Source, reach: np.ndarray) -> np.ndarray:
    """Return the ground's noise in each plane of the point's cut-out."""
    if len(reach) == 2:
        return field.noises
    planes = round(point.centre[0]) + np.arange(-reach[0], reach[0] + 1)
    return field.noises.take(planes, 0, mode="clip")


def _ground(values: np.ndarray, is_rim: np.ndarray) -> np.ndarray:
    """Return the tilted `(Y, X)` plane that fits the rim, without the sources that lie on it."""
    is_rim = is_rim & np.isfinite(values)
    if not is_rim.any():
        return np.zeros(())
    y, x = np.indices(values.shape[-2:])
    terms = np.stack([np.ones_like(y), y - y.mean(), x - x.mean()], -1)
    design, levels = terms[np.nonzero(is_rim)[-2:]], values[is_rim]
    plane = np.array([np.median(levels), 0, 0])
    for _ in range(2):
        is_ground = bulk(residual := levels - design @ plane)
        # A rim that the frame's edge has cut down to one side says nothing of the tilt across it.
        damping = np.diag([0, 1, 1]) * math.sqrt(len(levels)) * min(y.shape) / 16
        system = np.vstack([design[is_ground], damping]), np.append(residual[is_ground], [0] * 3)
        plane += np.linalg.lstsq(*system, rcond=None)[0]
    return terms @ plane


def _rings(psf: np.ndarray) -> np.ndarray:
    """Return the median on each circle about the axis, by `(radius, *planes)`, ending in a 0."""
    radii = np.rint(_radii(np.array(psf.shape[-2:]) // 2, np.zeros(2)))
    medians = [quantile(psf[..., radii == r].T, 0.5) for r in range(max(psf.shape[-2:]) // 2 + 1)]
    return np.nan_to_num([*medians, 0 * medians[0]]).clip(0)


def _neighbours(
    point: Source, sources: list[Source], rings: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Return the light of the other sources in a point's cut-out, as if all were round points."""
    light = np.zeros(2 * reach + 1)
    offsets = np.array([source.centre for source in sources]) - point.centre
    for index in np.flatnonzero((np.abs(offsets) < 2 * reach).all(1) & offsets.any(1)):
        shifted = ndimage.shift(rings, [0, *offsets[index, :-2]], order=1, mode="nearest")
        radii = _radii(reach[-2:], offsets[index, -2:]).clip(0, len(rings) - 1)
        image = make_interp_spline(np.arange(len(rings)), shifted, 1)(radii)
        light += sources[index].height / point.height * np.moveaxis(image, (0, 1), (-2, -1))
    return light


def _radii(reach: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.hypot.outer(*(np.arange(-n, n + 1) - c for n, c in zip(reach, centre, strict=True)))


def _is_foreign(images: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return where an image has far more light than the others, or a lone one than its mirror."""
    ndim = images.ndim - 1
    smooth, size = (
        ndimage.gaussian_filter(np.nan_to_num(images), (0, *[1] * ndim)),
        (1, *[3] * ndim),
    )
    margins = 3 * np.sqrt(variances) * smoothed_noise(1, ndim)
    ceilings = np.where(np.isnan(images), np.nan, smooth.clip(0) + margins)
    # Neighbours only add light, so the truth is among the lowest.
    usual = quantile(ceilings, 0.25)
    # Coma makes a true PSF lopsided, so the mirror allows it much.
    mirrored = 3 * ndimage.maximum_filter(np.nan_to_num(usual, nan=1), 3)[..., ::-1, ::-1]
    usual = np.where(np.isfinite(images).sum(0) > 1, usual, mirrored)
    return ndimage.maximum_filter(smooth > 1.5 * usual + margins, size)
