"""Blank margins, gaps and dead lines: pixels that hold a fixed value instead of a measurement.

The evidence is that they end abruptly, against pixels that seldom have their value. A black sky or
white paper is constant too, but the scene rises from it gradually, or has that value all over.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, least_step, library, over_window, sample_of

# An area holds a square that reaches this far each way.
_REACH = 2
# The pixels next to a blank are at least this share as far from its value as those further on.
_ABRUPT = 0.75
# And at most this share of those further on have its value.
_SELDOM = 0.15
# On average they are more than this many steps of the data from it.
_TERRACE = 1.5
# A line of photon counts in which so many were due is not empty by chance: e⁻¹⁰.
_DUE = 10


class Blank(NamedTuple):
    """What marks the blank pixels of a channel, or of all the colours of a picture at once.

    Attributes:
        values: The value in each channel.
        has_areas: Whether any area of that value is blank.
        has_lines: Whether any whole row or column of it is.
    """

    values: tuple[float, ...]
    has_areas: bool
    has_lines: bool

    def pixels(self, channels: Sequence[Array], ndim: int) -> Array:
        """Return where `(..., *spatial)` channels are blank."""
        equal = _equal(channels, self.values)
        kinds = ((self.has_areas, _areas), (self.has_lines, _lines))
        return functools.reduce(operator.or_, [find(equal, ndim) for has, find in kinds if has])


def find_blank(channels: Sequence[np.ndarray], psf: np.ndarray | None = None) -> Blank | None:
    """Return what is blank in `(patch, *spatial)` channels: zero, the least, or the border's."""
    ndim, first = channels[0].ndim - 1, channels[0]
    rim = np.zeros(first.shape, bool)
    for axis in range(-min(ndim, 2), 0):
        np.moveaxis(rim, axis, 0)[[0, -1]] = True
    _, places, counts = np.unique(first[rim], return_index=True, return_counts=True)
    commonest, least = np.flatnonzero(rim)[places[counts.argmax()]], np.nan_to_num(first).argmin()
    candidates = [tuple(float(c.flat[i]) for c in channels) for i in (commonest, least)]
    for values in dict.fromkeys([(0.0,) * len(channels), *candidates]):
        equal = _equal(channels, values)
        if np.count_nonzero(equal) <= 2 * _REACH or not np.isfinite(values).all():
            continue
        distance = np.max([abs(c - v) for c, v in zip(channels, values, strict=True)], 0)
        distance = np.nan_to_num(distance, posinf=0)
        areas, lines = _areas(equal, ndim), _lines(equal, ndim)
        beside = _beyond_an_abrupt_end(areas, distance, ndim)
        has_areas = beside is not None and (beside == 0).mean() < _SELDOM
        if beside is not None and has_areas:  # A terrace of coarse steps ends by one of them.
            has_areas = beside.mean() > _TERRACE * least_step(sample_of(distance, None))
        beside = _beyond_an_abrupt_end(lines, distance, ndim)
        has_lines = beside is not None and (beside > 0).mean() * min(first.shape[-2:]) > _DUE
        # A thin line will be painted over.
        if has_lines and not (lines <= areas).all() and not _spreads_lines(psf):
            assert beside is not None
            # A ruled line is of the same ink as the text, or lies on paper without noise.
            is_ink = np.count_nonzero(equal & ~lines & ~areas) > _SELDOM * np.count_nonzero(lines)
            has_lines = (
                not is_ink and np.unique(beside, return_counts=True)[1].max() < len(beside) / 2
            )
        if has_areas or has_lines:
            return Blank(values, bool(has_areas), bool(has_lines))
    return None


def without_thin_lines(blank: Array, ndim: int) -> Array:
    """Return the blank pixels that keep their value in a result. The rest are filled in."""
    ndim = min(ndim, 2)
    return over_window(operator.or_, over_window(operator.and_, blank, ndim, 1), ndim, 1)


def _spreads_lines(psf: np.ndarray | None) -> bool:
    """Say whether a row or a column of the scene would keep less than half of its light."""
    if psf is None or psf.ndim < 2:
        return False
    plane = psf.reshape(-1, *psf.shape[-2:]).sum(0)
    return bool(max(plane.sum(0).max(), plane.sum(1).max()) < plane.sum() / 2)


def _equal(channels: Sequence[Array], values: Sequence[float]) -> Array:
    return functools.reduce(operator.and_, [c == v for c, v in zip(channels, values, strict=True)])


def _areas(equal: Array, ndim: int) -> Array:
    """The squares, and as far again, to take in the tips of a turned frame's corners."""
    cores = over_window(operator.and_, equal, min(ndim, 2), _REACH)
    return equal & over_window(operator.or_, cores, min(ndim, 2), 2 * _REACH)


def _lines(equal: Array, ndim: int) -> Array:
    if ndim == 1:
        return library(equal).zeros_like(equal)
    return equal.all(-1)[..., None] | equal.all(-2)[..., None, :]


def _beyond_an_abrupt_end(blank: np.ndarray, distance: np.ndarray, ndim: int) -> np.ndarray | None:
    """Return the distances from the blank's value a few pixels away, if those next to it match."""
    if not blank.any():
        return None
    one, two, four = (over_window(operator.or_, blank, min(ndim, 2), n) for n in (1, 2, 4))
    near, far = distance[one & ~blank], distance[four & ~two]
    if not far.any():
        return None
    # A bright star beside a margin must not pass for a slope up from it, so it is also cut off.
    for most in (np.inf, np.median(far[far > 0])):
        if near.clip(0, most).mean(dtype=float) > _ABRUPT * far.clip(0, most).mean(dtype=float):
            return far
    return None
