"""Telling a field of stars from a photograph."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .field import NEAR, Field, sample
from .sources import Source, find_sources, points_among

_BLOTCH = 12  # From this FWHM on, peaks may be the bright parts of a dim, noisy photograph.
_CLEAR = 40  # The signal from which a source's shape is well measured.
_MANY = 8
# Stars only add light, whereas a photograph's detail is as often dark as bright. From the second
# ratio on, even one or two sources on a ragged ground are taken for stars.
_ONE_SIDED, _GLARING = 3, 100


class Sky(NamedTuple):
    """A field with the ground that suits its stars, and its sources."""

    field: Field
    sources: list[Source]


def find_sky(field: Field, is_known: bool) -> Sky | None:
    """Return a `(Y, X)` field's sources, or None if it is not known for a sky and seems none."""
    if (sources := _sources_if_sky(field)) is not None:
        return Sky(field, sources)
    ragged = field.on_ragged_ground()
    if is_known:
        return Sky(ragged, find_sources(ragged))
    if (contrast := _one_sidedness(ragged)) < _ONE_SIDED:
        return None
    sources = find_sources(ragged)
    telling = _telling(sources)
    # What is longer than this ground's squares is a ridge of it, such as a joint in a wall.
    if any(point.widths.max() > NEAR for point in points_among(telling)):
        return None
    is_sky = _are_stars(telling) or (contrast > _GLARING and _are_celestial(telling))
    return Sky(ragged, sources) if is_sky else None


def _levels(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed relief, and its low, middle and high level."""
    smooth = np.where(np.isnan(field.values), np.nan, ndimage.gaussian_filter(field.relief, 0.7))
    return smooth, np.percentile(sample(smooth), [1, 50, 99.9])


def _one_sidedness(field: Field) -> float:
    """Return how many times further the relief rises than it falls."""
    low, ground, high = _levels(field)[1]
    return float((high - ground) / max(ground - low, 1e-12))


def _telling(sources: list[Source]) -> list[Source]:
    """What is cut off says nothing either way."""
    return [each for each in sources if each.flaw not in ("at the edge", "partly masked")]


def _sources_if_sky(field: Field) -> list[Source] | None:
    smooth, (low, ground, high) = _levels(field)
    is_blank = np.ptp(np.percentile(sample(field.values), [10, 90])) < 3.5 * field.noise
    if not (is_blank or _one_sidedness(field) > _ONE_SIDED):
        return None
    sources = find_sources(field)
    telling = _telling(sources)
    if not sources:  # Nothing but noise is an empty sky.
        return sources if is_blank and np.nanmax(np.abs(smooth)) < 3 * field.noise else None
    # With few stars to go by, the ground must be bare noise, far under what shines.
    is_empty = ground - low < 2 * max(field.noise, field.quantum)
    is_empty &= is_blank or high - ground > 10 * (ground - low)
    is_empty &= np.mean(sample(smooth) > 2 * field.noise) < 0.2
    return sources if _are_stars(telling) or (is_empty and _are_celestial(telling)) else None


def _are_stars(sources: list[Source]) -> bool:
    """Say whether many sources have one shape. Faint ones always seem to, so they count less."""
    points = points_among(sources)
    alike, total = (
        sum(min(source.signal / _CLEAR, 1) ** 4 for source in group if source.flaw != "saturated")
        for group in (points, sources)
    )
    # In a crowd of cells or letters some are alike by chance. Defocused stars are all alike.
    if len(points) < 3 or _have_edges(points):
        return len(points) >= 3 and alike >= 0.6 * total
    # Among a galaxy's knots the stars are few, but chance does not make so many alike.
    return alike >= min(0.2 * total, _MANY)


def _are_celestial(sources: list[Source]) -> bool:
    """Say whether these are galaxies, saturated stars or a lone star, rather than things."""
    clipped = [source.widths for source in sources if source.flaw == "saturated"]
    if len(clipped) > len(sources) / 2:
        return bool(np.median(np.max(clipped, 1) / np.min(clipped, 1)) < 1.2)
    whole = [source for source in sources if not source.flaw]
    if (
        not whole
        or len(whole) < len(sources) / 2
        or max(source.signal for source in whole) < _CLEAR
    ):
        return False
    return bool(np.median([source.widths for source in whole]) < _BLOTCH) and not _have_edges(whole)


def _have_edges(sources: list[Source]) -> bool:
    """Say whether they end at an edge, as cells, letters and planets do, instead of fading."""
    return bool(np.median([source.fullness for source in sources]) > 1.2)
