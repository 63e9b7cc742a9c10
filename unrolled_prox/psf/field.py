"""A picture or a stack, seen as light that rises above a smooth ground."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._arrays import least_step, sample_of
from .._checks import require
from ..noise.blanks import find_blank
from ..noise.clipping import find_limit
from ..noise.laws import variance_at
from ..noise.patches import some_patches
from ..noise.pixels import Pixels, Raw
from ..noise.survey import Known, survey_detector

_BLOCK = 32  # The side of the squares in which the ground is read.
NEAR, _NEAR_STEP = 13, 4  # The side of those for a ragged ground, and how far apart they lie.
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
        noises: The same as `noise` for each plane, where a brighter ground makes it larger.
    """

    values: np.ndarray
    relief: np.ndarray
    clipped: np.ndarray
    noise: float
    quantum: float
    noises: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, clipped: np.ndarray) -> "Field":
        """Take an image that is NaN at the pixels to ignore."""
        require_detail(image)
        valid, blank = np.isfinite(image), find_blank([image[None]])
        if blank is not None:
            valid &= ~blank.pixels([image], image.ndim)
        # Removing the offset and the unit first leaves float32 enough for any data.
        values = np.where(valid, image, np.nan) - np.median(sample_of(image, valid))
        values = (values / (np.nanmax(np.abs(values)) or 1)).astype(np.float32)
        quantum = least_step(sample(values))
        part = some_patches(Pixels(values[None], valid[None]))(values[None])
        detector = survey_detector(Raw(part[:, None]), Known(is_wary=True)).detector
        (noise, screen, _), scale = detector.planes[0], detector.scale
        hot = np.zeros(image.shape, bool)
        for stuck in detector.stuck:
            hot |= stuck.pixels(values)
        levels, spreads = _ground_by_depth(values) if image.ndim == 3 else np.zeros((2, 1, 1))
        values -= levels
        relief = np.nan_to_num(values - _ground(values))
        if screen is not None:
            for index in np.ndindex(image.shape[:-2]):  # A plane at a time, to spare memory.
                hot[index] |= screen.defects(values[index] / scale, None, noise.variance, 2)
        level = _median_around(relief, hot)
        values[hot] += level - relief[hot]
        relief[hot] = level
        sigma = max(math.sqrt(variance_at(noise.law, 0)) * scale, 1e-6)
        return cls(values, relief, clipped & ~hot, sigma, quantum, spreads.clip(sigma))

    def on_ragged_ground(self) -> "Field":
        """Return the `(Y, X)` field with a ground that follows a nebula, and any wide source."""
        known = np.where(np.isnan(self.values), np.nanmedian(sample(self.values)), self.values)
        squares = sliding_window_view(np.pad(known, NEAR // 2, "reflect"), (NEAR, NEAR))
        levels = np.array([_medians(row) for row in squares[::_NEAR_STEP, ::_NEAR_STEP]])
        centres = [np.arange(0, n, _NEAR_STEP) for n in known.shape]
        ground = _spread(levels, centres, known.shape)
        relief = self.values - ground
        # What is left of the ground counts as noise. Stars only add, so read it on the dark side.
        low, middle = np.percentile(
            sample(ndimage.gaussian_filter(np.nan_to_num(relief), 0.7) + 0 * relief), [16, 50]
        )
        noise = max(self.noise, float(middle - low) / smoothed_noise(0.7, 2))
        return replace(
            self, relief=np.nan_to_num(relief), noise=noise, noises=np.full((1, 1), noise)
        )


def require_detail(image: np.ndarray) -> None:
    """Raise if the image, which is NaN at the pixels to ignore, has only one value."""
    require(bool(np.isfinite(image).any()), "the image has no valid pixel; check the mask")
    require(np.nanmax(image) > np.nanmin(image), "the image is flat, so it shows nothing of a PSF")


def clipped_pixels(image: np.ndarray, saturation: float | None = None) -> np.ndarray:
    """Return where the image is at its stated ceiling, or else at a top that looks like one."""
    if saturation == math.inf:
        return np.zeros(image.shape, bool)
    if saturation is None or np.nanmax(image) < saturation:
        saturation = find_limit(image[np.isfinite(image)], math.inf, may_pile_up=True)
    return image >= saturation


def bulk(deviations: np.ndarray) -> np.ndarray:
    """Return which values are no outliers, even if most are equal, as small counts are."""
    distances = np.abs(deviations - np.median(deviations))
    return distances <= max(4.5 * np.median(distances), 1.5 * least_step(distances))


def smoothed_noise(sigma: float, ndim: int) -> float:
    """Return the share of white noise that a Gaussian filter leaves."""
    impulse = np.zeros(2 * math.ceil(4 * sigma) + 1)
    impulse[len(impulse) // 2] = 1
    return float(np.linalg.norm(ndimage.gaussian_filter(impulse, sigma))) ** ndim


def sample(values: np.ndarray) -> np.ndarray:
    """Return the finite values of an even selection."""
    some = values.ravel()[:: math.ceil(values.size / _SAMPLES) | 1]
    return some[np.isfinite(some)]


def _ground(values: np.ndarray) -> np.ndarray:
    """Return the `(Y, X)` medians of blocks, interpolated. One that a source fills is dropped."""
    edges = [np.linspace(0, n, max(n // _BLOCK, 1) + 1).astype(int) for n in values.shape[-2:]]
    planes = values.reshape(-1, *values.shape[-2:])
    planes = planes[:: math.ceil(len(planes) / 8)]
    # Each block's columns, filled up to one width with a column of NaN.
    columns = edges[1][:-1, None] + np.arange(np.diff(edges[1]).max())
    columns[columns >= edges[1][1:, None]] = -1
    strips = (
        np.pad(planes[:, top:bottom], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        for top, bottom in itertools.pairwise(edges[0])
    )
    levels = np.array([_medians(np.moveaxis(strip[..., columns], 2, 0)) for strip in strips])
    levels = ndimage.median_filter(levels, 3, mode="nearest")
    return _spread(levels, [(each[1:] + each[:-1] - 1) / 2 for each in edges], values.shape[-2:])


def _medians(blocks: np.ndarray) -> np.ndarray:
    """Return the median of each block's finite values, or 0. `np.nanmedian` is far slower."""
    ordered = np.sort(blocks.reshape(len(blocks), -1))
    counts = np.isfinite(ordered).sum(1, keepdims=True)
    middle = np.take_along_axis(ordered, np.hstack([counts - 1, counts]) // 2, 1)
    return np.nan_to_num(middle.mean(1))


def _spread(levels: np.ndarray, centres: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate linearly from levels at these rows and columns to every pixel."""
    for known, length in zip(centres, shape, strict=True):
        index = np.interp(np.arange(length), known, np.arange(len(known)))
        below, above = levels[np.floor(index).astype(int)], levels[np.ceil(index).astype(int)]
        levels = (below + (above - below) * (index % 1).astype(levels.dtype)[:, None]).T
    return levels.astype(np.float32)


def _ground_by_depth(values: np.ndarray) -> np.ndarray:
    """Return each plane's mean and deviation in the darkest columns, furthest from any bead."""
    is_known = np.isfinite(values)
    totals = np.where(is_known, values, 0).sum(0) / is_known.sum(0).clip(1)
    totals = np.where(is_known.any(0), ndimage.gaussian_filter(totals, 3), np.inf)
    is_dark = totals <= np.quantile(totals[np.isfinite(totals)], 0.25)
    planes = (sample(plane[is_dark]) for plane in values)
    grounds = [each[bulk(each)] if each.size else np.zeros(1) for each in planes]
    return np.array([(each.mean(), each.std()) for each in grounds], np.float32).T[..., None, None]


def _median_around(relief: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the median of the 3×3 pixels round each of some."""
    *planes, y, x = np.nonzero(where)
    height, width = relief.shape[-2:]
    near = [
        relief[(*planes, abs(y + dy - 1).clip(0, height - 1), abs(x + dx - 1).clip(0, width - 1))]
        for dy, dx in np.ndindex(3, 3)
    ]
    return np.median(near, 0)
