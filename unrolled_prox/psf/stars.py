"""Telling a field of stars from a photograph."""

import numpy as np
from scipy import ndimage

from .field import Field, sample
from .sources import Source, find_sources, points_among

_CLEAR = 40  # The signal from which a source's shape is well measured.


def sources_if_sky(field: Field) -> list[Source] | None:
    """Return the sources of a `(Y, X)` field, or None if it is a picture of anything else."""
    smooth = np.where(np.isnan(field.values), np.nan, ndimage.gaussian_filter(field.relief, 0.7))
    low, ground, high = np.percentile(sample(smooth), [1, 50, 99.9])
    # Stars only add light, whereas a photograph's detail is as often dark as bright.
    is_one_sided = high - ground > 3 * (ground - low)
    is_blank = np.ptp(np.percentile(sample(field.values), [10, 90])) < 3.5 * field.noise
    if not (is_one_sided or is_blank):
        return None
    sources = find_sources(field)
    if not sources:  # Nothing but noise is an empty sky.
        return sources if is_blank and np.nanmax(np.abs(smooth)) < 3 * field.noise else None
    is_empty_between = ground - low < 2 * max(field.noise, field.quantum)
    is_sky = _are_stars(sources) or (is_empty_between and _are_celestial(sources, smooth, field))
    return sources if is_sky else None


def _are_stars(sources: list[Source]) -> bool:
    """Say whether a fifth of the sources have one shape. Faint ones always do, so count less."""
    points = points_among(sources)
    alike, total = (
        sum(min(source.signal / _CLEAR, 1) ** 4 for source in group if source.flaw != "saturated")
        for group in (points, sources)
    )
    return len(points) >= 3 and alike >= total / 5


def _are_celestial(sources: list[Source], smooth: np.ndarray, field: Field) -> bool:
    """Say whether these are galaxies, saturated stars or a lone star, rather than things."""
    clipped = [source.widths for source in sources if source.flaw == "saturated"]
    if len(clipped) > len(sources) / 2:
        return bool(np.median(np.max(clipped, 1) / np.min(clipped, 1)) < 1.2)
    heights = [source.height for source in sources if source.flaw is None]
    if len(heights) < len(sources) / 2:
        return False
    # Cells, letters and planets are about equally bright, and end at an edge.
    if len(heights) > 2 and max(heights) < 3 * np.percentile(heights, 25):
        return False
    top = np.nanmax(smooth)
    bright, lit = ((smooth > level).sum() for level in (top / 2, max(top / 50, 2 * field.noise)))
    return bool(bright < 0.4 * lit and lit < smooth.size / 5 and top > 10 * field.noise)
