"""A picture or a stack, seen as light that rises above a smooth ground."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._checks import require
from .resampling import along

_BLOCK = 32  # The side of the squares in which the ground is read.
_SAMPLES = 1 << 20  # These many are plenty for a statistic.


@dataclass(frozen=True)
class Field:
    """A `(Y, X)` or `(Z, Y, X)` image. The arrays have that shape.

    Attributes:
        values: With hot pixels replaced, and NaN where nothing was measured.
        relief: The values less the ground, and 0 where nothing was measured.
        clipped: Where the detector was saturated.
        noise: The standard deviation of one pixel of the ground.
        quantum: The size of one count. Light of height h has a variance of about h times this.
    """

    values: np.ndarray
    relief: np.ndarray
    clipped: np.ndarray
    noise: float
    quantum: float

    @classmethod
    def of(cls, image: np.ndarray, clipped: np.ndarray) -> "Field":
        """Take an image that is NaN at the pixels to ignore."""
        require_detail(image)
        values = np.where(np.isfinite(image) & ~_blank_margins(image), image, np.nan)
        # Removing the offset and the unit first leaves float32 enough for any data.
        values = values - np.nanmedian(sample(values))
        values = (values / (np.nanmax(np.abs(values)) or 1)).astype(np.float32)
        noise = max(_pixel_noise(values), 1e-6)
        quantum = _quantum(sample(values))
        relief = np.nan_to_num(values - _ground(values))
        hot, level = _hot_pixels(relief, max(noise, quantum))
        values[hot] += level - relief[hot]
        relief[hot] = level
        return cls(values, relief, clipped & ~hot, noise, quantum)


def require_detail(image: np.ndarray) -> None:
    """Raise if the image, which is NaN at the pixels to ignore, has only one value."""
    require(bool(np.isfinite(image).any()), "the image has no valid pixel; check the mask")
    require(np.nanmax(image) > np.nanmin(image), "the image is flat, so it shows nothing of a PSF")


def clipped_pixels(image: np.ndarray, saturation: float | None = None) -> np.ndarray:
    """Return where the image is at its stated ceiling, or else at a top that looks like one."""
    if saturation == math.inf:
        return np.zeros(image.shape, bool)
    top = float(np.nanmax(image))
    if saturation is not None and top >= saturation:
        return image >= saturation
    at_top = image == top
    is_full_scale = top + 1 in {2**bits for bits in (8, 10, 12, 14, 15, 16)}
    # Three equal pixels that touch are a plateau, but a symmetric peak has two, four or eight.
    patches = np.bincount(ndimage.label(at_top)[0][at_top])
    return at_top & (is_full_scale or any(n not in (0, 1, 2, 4, 8) for n in patches))


def bulk(deviations: np.ndarray) -> np.ndarray:
    """Return which values are no outliers, even if most are equal, as small counts are."""
    distances = np.abs(deviations - np.median(deviations))
    return distances <= max(4.5 * np.median(distances), 1.5 * _quantum(distances))


def _quantum(values: np.ndarray) -> float:
    """Return the least difference between values: one count, or next to 0 for real numbers."""
    steps = np.diff(np.unique(values))
    steps = steps[steps > 1e-6 * np.ptp(values)]
    return float(steps.min()) if steps.size else 0.0


def _pixel_noise(values: np.ndarray) -> float:
    """Return a pixel's noise, from pairs two apart, as resampling ties neighbours together."""
    rows = values.reshape(-1, values.shape[-1])
    rows = rows[:: math.ceil(values.size / _SAMPLES) | 1]
    steps = sample(rows[:, 2:] - rows[:, :-2])
    return float(steps[bulk(steps)].std()) / math.sqrt(2) if steps.size else 0.0


def smoothed_noise(sigma: float, ndim: int) -> float:
    """Return the share of white noise that a Gaussian filter leaves."""
    impulse = np.zeros(2 * math.ceil(4 * sigma) + 1)
    impulse[len(impulse) // 2] = 1
    return float(np.linalg.norm(ndimage.gaussian_filter(impulse, sigma))) ** ndim


def sample(values: np.ndarray) -> np.ndarray:
    """Return the finite values of an even selection."""
    some = values.ravel()[:: math.ceil(values.size / _SAMPLES) | 1]
    return some[np.isfinite(some)]


def _blank_margins(image: np.ndarray) -> np.ndarray:
    """Return the patches of zeros that pad a mosaic or a registered frame.

    They differ from a dark ground in that the rest is a level of its own, or noise about 0.
    """
    is_zero = image == 0
    if is_zero.mean() < 1e-3:
        return np.zeros_like(is_zero)
    patches = ndimage.grey_opening(is_zero, (1, 5, 5)[-image.ndim :])
    if patches.all() or is_zero[~patches].mean() > 0.2:
        return np.zeros_like(is_zero)
    low, middle = np.percentile(sample(image[~patches]), [5, 50])
    return patches & (low < 0 or 0.7 * middle < low < middle)


def _ground(values: np.ndarray) -> np.ndarray:
    """Return the `(Y, X)` medians of blocks, interpolated. One that a source fills is dropped."""
    edges = [np.linspace(0, n, max(n // _BLOCK, 1) + 1).astype(int) for n in values.shape[-2:]]
    planes = values.reshape(-1, *values.shape[-2:])
    planes = planes[:: math.ceil(len(planes) / 8)]
    levels = np.zeros([len(each) - 1 for each in edges])
    for y, x in np.ndindex(levels.shape):
        block = sample(planes[:, edges[0][y] : edges[0][y + 1], edges[1][x] : edges[1][x + 1]])
        levels[y, x] = np.median(block) if block.size else 0
    levels = ndimage.median_filter(levels, 3, mode="nearest")
    for axis, each in enumerate(edges):
        centres, places = (each[1:] + each[:-1] - 1) / 2, np.arange(each[-1])
        tents = [np.interp(places, centres, unit) for unit in np.eye(len(centres))]
        levels = along(axis, np.transpose(tents), levels)
    return levels.astype(np.float32)


def _hot_pixels(relief: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels that are sharper along Y or X than any optics, and what to put there."""
    hot = relief > 5 * noise
    *planes, y, x = np.nonzero(hot)
    height, width = relief.shape[-2:]
    beside = [
        relief[(*planes, abs(y - dy), abs(x - dx))]
        + relief[(*planes, (y + dy) % height, (x + dx) % width)]
        for dy, dx in np.eye(2, dtype=int)
    ]
    level = np.minimum(*beside) / 2
    is_hot = level < 0.04 * relief[hot] + noise
    hot[hot] = is_hot
    return hot, level[is_hot]
