"""Compact sources in a field, and those among them that are points: stars or beads."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .field import Field, smoothed_noise

# Smoothing makes a source's shape the same wherever it lies within a pixel.
_SMOOTHING = 0.7
_LEAST_PEAK = 8  # The faintest usable peak, over the smoothed noise.
_MOST_USABLE, _MOST_PEAKS = 200, 5000
_FWHM = math.sqrt(8 * math.log(2))


class Source(NamedTuple):
    """A peak, described by the Gaussian that fits it best after smoothing.

    Attributes:
        centre: In pixels.
        covariance: In pixels squared.
        height: Its peak after smoothing.
        signal: Its light over the noise in that.
        fullness: Its area at half height over the Gaussian's: 1.8 for a disc, under 1 for a cusp.
        flaw: Why it cannot serve, or None.
    """

    centre: np.ndarray
    covariance: np.ndarray
    height: float
    signal: float
    fullness: float = 1.0
    flaw: str | None = None

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along each axis."""
        return _FWHM * np.sqrt(np.diag(self.covariance))

    @property
    def shape(self) -> np.ndarray:
        """The covariance's logarithm, in which a difference is a ratio of widths."""
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.log(values) @ vectors.T

    @property
    def shape_error(self) -> float:
        """The PSF varies a little over a field, and noise adds to that."""
        return math.hypot(0.05, 2 / self.signal)

    @property
    def aliasing(self) -> np.ndarray:
        """The share of its contrast that is left at Nyquist's frequency, along each axis."""
        return np.exp(-(math.pi**2) / 2 * (np.diag(self.covariance) - _SMOOTHING**2).clip(0))


def find_sources(field: Field) -> list[Source]:
    """Return the brightest sources, without cosmic rays and the rings and spikes of others."""
    smooth = ndimage.gaussian_filter(field.relief, _SMOOTHING)
    noise = field.noises * smoothed_noise(_SMOOTHING, smooth.ndim)
    is_peak = (smooth > _LEAST_PEAK * noise) & (smooth == ndimage.maximum_filter(smooth, 3))
    peaks = np.argwhere(is_peak)[np.argsort(-smooth[is_peak], kind="stable")[:_MOST_PEAKS]]
    heights, is_open = smooth[tuple(peaks.T)], np.ones(len(peaks), bool)
    sources: list[Source] = []
    while is_open.any() and sum(source.flaw is None for source in sources) < _MOST_USABLE:
        first = is_open.argmax()
        is_open[first] = False
        if _is_cosmic_ray(field, peaks[first]):
            continue
        source = _measured(field, smooth, peaks[first])
        if source is None:
            continue
        sources.append(source)
        # No PSF's rings or cone fall off more slowly than the square of the distance.
        distances = _squared_distances(peaks - source.centre, source.covariance) / _FWHM**2
        is_open &= (heights * (1 + distances) > heights[first]) & (distances > 1)
    return sources


def only_patch(field: Field) -> list[Source]:
    """Return the field's light as one source, of any shape, if it lies in a single whole patch."""
    smooth = ndimage.gaussian_filter(field.relief, _SMOOTHING)
    height = float(smooth.max())
    labels, count = ndimage.label(smooth > max(height / 20, 3 * field.noise), np.ones((3, 3)))
    is_lit = labels > 0
    if count != 1 or field.clipped.any() or is_lit.sum() > is_lit[1:-1, 1:-1].sum():
        return []
    centre, covariance = _moments(np.argwhere(is_lit), smooth[is_lit])
    signal = float(np.linalg.norm(smooth[is_lit]) / field.noise)
    return [Source(centre, 2 * covariance + np.eye(2) / 4, height, signal)]


def points_among(sources: list[Source]) -> list[Source]:
    """Return the smallest sources that have one shape.

    Every star has the PSF's shape, whereas galaxies, blends and clumps are larger and all differ.
    """
    usable = [source for source in sources if source.flaw is None]
    if not usable:
        return []
    shapes = np.array([source.shape for source in usable])
    errors = np.array([source.shape_error for source in usable])
    differences = np.sqrt(((shapes[:, None] - shapes) ** 2).sum((2, 3)) / shapes.shape[-1])
    agree = differences < 2 * np.hypot.outer(errors, errors)
    # A faint source agrees with anything, so it counts for little.
    weights = (0.05 / errors) ** 2
    support = weights * (agree @ weights)
    counts, sizes = agree.sum(1), np.trace(shapes, axis1=1, axis2=2) / shapes.shape[-1]
    is_common = support >= 0.2 * support.max()
    # A few cosmic rays may look alike too, but they are never as wide as a well-sampled star.
    is_resolved = np.array([source.aliasing.max() < 0.02 for source in usable])
    is_common &= is_resolved | (counts >= min(3, counts[is_common].max()))
    # A ragged ground makes some stars seem small, so take the densest group near the smallest.
    seed = np.where(is_common & (sizes < sizes[is_common].min() + 0.3), support, 0).argmax()
    return [source for source, is_alike in zip(usable, agree[seed], strict=True) if is_alike]


def window(centre: np.ndarray, reach: np.ndarray | int) -> tuple[slice, ...]:
    """Return the index of those pixels within `reach` of `centre` that exist."""
    middle = np.rint(centre).astype(int)
    return tuple(map(slice, np.maximum(middle - reach, 0), np.maximum(middle + reach + 1, 0)))


def _is_cosmic_ray(field: Field, peak: np.ndarray) -> bool:
    """Say whether the peak ends at once in the ground. Focused light has a skirt."""
    plane = field.relief[tuple(peak[:-2])][window(peak[-2:], 5)]
    place = tuple(np.minimum(peak[-2:], 5))
    height = plane[window(np.array(place), 1)].max()
    level = max(0.12 * height, 4 * field.noise)
    labels, _ = ndimage.label(plane >= min(level, plane[place]), np.ones((3, 3)))
    body = labels == labels[place]
    skirt = plane[ndimage.binary_dilation(body) & ~body]
    return skirt.size > 0 and np.percentile(skirt, 75) < 0.005 * height + 1.3 * field.noise


def _measured(field: Field, smooth: np.ndarray, peak: np.ndarray) -> Source | None:
    """Describe a peak, or return None if it is a bump on a brighter one."""
    for reach in (6, 16, 48):
        box = window(peak, reach)
        values, corner = smooth[box], np.array([side.start for side in box])
        height = float(values[tuple(peak - corner)])
        labels, _ = ndimage.label(values > height / 2, np.ones((3,) * smooth.ndim))
        top = labels == labels[tuple(peak - corner)]
        if values[top].max() > height:
            return None
        places = np.argwhere(top) + corner
        if np.abs(places - peak).max() < reach:
            break
    centre, covariance = _moments(places, values[top])
    covariance = 3 * covariance + _SMOOTHING**2 * np.eye(smooth.ndim)
    noise = math.sqrt(field.noise**2 + field.quantum * height / 2)
    signal = float(height / noise * math.sqrt(len(places)))
    rough = Source(centre, covariance, height, signal)
    if field.clipped[box][top].any():
        return rough._replace(flaw="saturated")
    if np.abs(places - peak).max() >= reach:
        return rough._replace(flaw="too large")

    # Under a Gaussian weight that matches it, a Gaussian shows half of its covariance.
    box = window(centre, np.ceil(2 * rough.widths).astype(int))
    values = smooth[box]
    places = np.argwhere(np.ones(values.shape)) + [side.start for side in box]
    for _ in range(12):
        weight = np.exp(-0.5 * _squared_distances(places - centre, covariance))
        mean, spread = _moments(places, weight * values.ravel())
        centre, covariance = 2 * mean - centre, 2 * spread
        is_near = _squared_distances(centre - rough.centre, rough.covariance) < 1
        if not is_near or np.linalg.eigvalsh(covariance)[0] < 0.1:
            return rough._replace(flaw="blended")
    source = Source(centre, covariance, height, signal, top.sum() / max((weight > 0.5).sum(), 1))
    room = np.minimum(centre, np.subtract(smooth.shape, 1) - centre) + 0.5
    if (room < source.widths * [0.6, 1, 1][-smooth.ndim :]).any():
        return source._replace(flaw="at the edge")
    if np.isnan(field.values[box].ravel()[weight > 0.1]).any():
        return source._replace(flaw="partly masked")
    return source


def _moments(places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum()
    mean = weights @ places
    return mean, (weights * (places - mean).T) @ (places - mean)


def _squared_distances(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return (offsets @ np.linalg.inv(covariance) * offsets).sum(-1)
