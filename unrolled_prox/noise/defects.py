"""Hot and dead pixels and cosmic rays: pixels that are too sharp to be light.

Light has passed the PSF and a defect has not. Behind a smooth PSF, a defect is a peak or a pit
whose side drops at once and then lies flat, while the side of a star goes on falling. Otherwise it
must stand alone, without a star's halo, and further out than the scene's own thin lines do.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, library, over_window, shifts

Variance = Callable[[Array], Array]

# In standard deviations: a drop that noise does not make, and the slack on being a peak.
_DROP, _SLACK = 8.0, 3.0
# Likewise, a rise above seven of eight neighbours that noise does not make.
_RISE = 5.0
# Over the spread of their neighbours: how far glints stand out, and how far thin lines must.
_GLINT, _LINE = 6.0, 2.0
_REACH = 3
# The sharpness of a star about 1.1 pixels wide at half height, which is always taken for light.
_SHARPEST_STAR = 12.0
# As a `step`, in units of a PSF's peak: it hides what stands out by less than a tenth.
_SLIGHT = 0.08
# The share of the pixels that a blur can well spare.
_MOST_SPARED = 0.12
# Defects have a neighbour that is one too less than so many times as often as chance would have it.
_CLUSTERED = 1.5


class Screen(NamedTuple):
    """What tells a plane's defects from its scene.

    Attributes:
        limit: The most that the first step down from a peak can be, over the next two; None if
            the PSF is too sharp to tell by that.
        least: Without a `limit`, how far a lone peak and a lone pit must stand out.
        halo: Behind a sharp PSF, the most that light can stand out, over the curvature round it.
        step: The distance between the values that the data can have.
        reach: With a `limit`, how far round a defect its charge is taken to have spread.
    """

    limit: float | None
    least: tuple[float, float]
    halo: float | None
    step: float
    reach: int = 1

    def defects(self, values: Array, valid: Array | None, variance: Variance, ndim: int) -> Array:
        """Return where `(..., *spatial)` values are defects. Only the detector's two axes count.

        `variance` gives each pixel's from its expected value.
        """
        values = values if valid is None else library(values).where(valid, values, np.nan)
        if self.limit is not None:
            found = _sharp_drops(values, variance, self.limit, self.step, min(ndim, 2))
            return over_window(operator.or_, found, min(ndim, 2), self.reach)
        return self.among(_standing_out(values, variance, self.halo, self.step))

    def among(self, heights: Sequence["_Heights"]) -> Array:
        """Return which of the peaks and the pits are defects."""
        return (heights[0].lone > self.least[0]) | (heights[1].lone > self.least[1])


class _Heights(NamedTuple):
    """How far each pixel stands out from its eight neighbours, or 0 if the scene could do that.

    Attributes:
        lone: From all but one, as a defect does.
        in_line: From all but two that are like it, as a thin line does.
    """

    lone: Array
    in_line: Array


def find_defects(
    values: np.ndarray,
    valid: np.ndarray | None,
    variance: Variance,
    psf: np.ndarray | None,
    step: float,
) -> tuple[Screen | None, np.ndarray]:
    """Return the screen for `(patch, *spatial)` values, if one can be had, and their defects."""
    ndim, limit = values.ndim - 1, None if psf is None else _sharpness(psf)
    if limit is not None:
        screen = Screen(limit, (0.0, 0.0), None, step, reach=0)
        found = screen.defects(values, valid, variance, ndim)
        # Charge spreads to the neighbours, and the blur can spare them unless they are many.
        wider = over_window(operator.or_, found, min(ndim, 2), 1)
        if wider.mean() <= _MOST_SPARED:
            return screen._replace(reach=1), wider
        if _are_scattered(found):
            return screen, found
    if ndim == 1:  # A spike in a signal may be its whole point.
        return None, np.zeros(values.shape, bool)
    seen = values if valid is None else np.where(valid, values, np.nan)
    halo = None if psf is None or limit is not None else _halo(psf)
    peaks, pits = heights = _standing_out(seen, variance, halo, step)
    least = _beyond_lines(peaks), _beyond_lines(pits)
    screen = Screen(None, least, halo, step)
    return screen, screen.among(heights)


def _sharpness(psf: np.ndarray) -> float | None:
    """Return a `Screen.limit`, or None for a PSF with a sharp side, such as a disk or a streak."""
    ndim, peak = min(psf.ndim, 2), psf.max()
    section = np.pad(psf[np.unravel_index(psf.argmax(), psf.shape)[:-ndim]], _REACH)
    ratios = []
    for line in _lines(section, ndim):
        is_peak = (section >= np.maximum(line[2], line[4])) & (section > 0.05 * peak)
        ratios += [(first / (later + 1e-3 * peak))[is_peak].max() for first, later in _steps(line)]
    # Allows for a star between pixels, and for one a third sharper than the PSF says.
    limit = 2 + 4 * float(max(ratios)) ** 2
    return limit if limit <= _SHARPEST_STAR else None


def _halo(psf: np.ndarray) -> float | None:
    """Return a `Screen.halo`, or None if the PSF itself would pass for a defect."""
    section = np.pad(psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]], 2) / psf.max()
    for halo in (_SHARPEST_STAR / 8, _SHARPEST_STAR / 4, _SHARPEST_STAR / 2):
        if not _standing_out(section, lambda light: 0 * light, halo, _SLIGHT)[0].lone.any():
            return 2 * halo
    return None


def _sharp_drops(values: Array, variance: Variance, limit: float, step: float, ndim: int) -> Array:
    xp, lines = library(values), _lines(values, ndim)
    beside = [line[i] for line in lines for i in (2, 4)]
    # The mean of both ends' σ is that of a drop in Anscombe's transform. By the lower alone, a
    # photon on a black ground would be a defect; by the upper, 60 photons there would not.
    upper, lower = (variance(functools.reduce(end, beside, values)) for end in (xp.fmax, xp.fmin))
    sigma: Array = (upper**0.5 + lower**0.5) / 2 + step / 4
    found = []
    for line in lines:
        (left, beyond_left), (right, beyond_right) = _steps(line)
        for first, later, other in ((left, beyond_left, right), (right, beyond_right, left)):
            most: Array = _DROP * sigma + limit * later
            # At a border the other side is NaN, and does not object.
            found.append((first > most) & ~(other <= -_SLACK * sigma))
            found.append((first + most < 0) & ~(other >= _SLACK * sigma))
    return functools.reduce(operator.or_, found)


def _are_scattered(found: np.ndarray) -> bool:
    """Say whether drops fall at random. Those of a scene that is sharper than its PSF cluster."""
    ndim = min(found.ndim - 1, 2)
    has_company = over_window(operator.add, 1 * found, ndim, 1)[found] > 1
    return bool(has_company.mean() < _CLUSTERED * (1 - (1 - found.mean()) ** (3**ndim - 1)))


def _standing_out(
    values: Array, variance: Variance, most_halo: float | None, step: float
) -> list[_Heights]:
    """Return the heights of the peaks and of the pits. `most_halo` is a `Screen.halo`."""
    xp = library(values)
    rows = [shifts(row, -1, 1, np.nan) for row in shifts(values, -2, 1, np.nan)]

    def ordered(places: Sequence[tuple[int, int]]) -> list[Array]:
        """Sort four neighbours. A missing one takes the highest value that is known."""
        four = [rows[i][j] for i, j in places]
        known = functools.reduce(xp.fmax, four)
        four = [xp.where(xp.isnan(each), known, each) for each in four]
        for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
            four[i], four[j] = xp.minimum(four[i], four[j]), xp.maximum(four[i], four[j])
        return four

    sides = ordered([(0, 1), (1, 0), (1, 2), (2, 1)])
    corners = ordered([(0, 0), (0, 2), (2, 0), (2, 2)])

    def ranked(a: Sequence[Array], b: Sequence[Array], outer: Array, inner: Array) -> list[Array]:
        """The second and the third of two sorted lists together."""
        second = outer(outer(a[1], b[1]), inner(a[0], b[0]))
        return [second, outer(outer(a[2], b[2]), outer(inner(a[0], b[1]), inner(a[1], b[0])))]

    high = ranked(sides[::-1], corners[::-1], xp.maximum, xp.minimum)
    low = ranked(sides, corners, xp.minimum, xp.maximum)
    halo = (sides[1] + sides[2] - corners[1] - corners[2]) / 2
    most = _RISE * (variance(xp.maximum(values, high[1])) ** 0.5 + step / 4)
    spread = high[1] - low[1]
    if most_halo is None:  # A sharp scene is rough, and has stars.
        for_pits = most + _GLINT * spread
        for_peaks = for_pits + _SHARPEST_STAR * halo.clip(0, None)
    else:
        for_peaks = for_pits = most + most_halo * abs(halo)

    def heights(lone: Array, in_line: Array, least: Array) -> _Heights:
        is_line = (in_line > most + _LINE * spread) & (2 * lone < in_line)
        return _Heights(xp.where(lone > least, lone, 0), xp.where(is_line, in_line, 0))

    peaks = heights(values - high[0], values - high[1], for_peaks)
    return [peaks, heights(low[0] - values, low[1] - values, for_pits)]


def _beyond_lines(found: _Heights) -> float:
    """Return the height above which lone pixels outnumber those of thin lines by the most.

    Print and twigs have dots and ends too, but far fewer than they have lines.
    """
    points, lines = found.lone[found.lone > 0], found.in_line[found.in_line > 0]
    heights = np.concatenate([points, lines])
    order = np.argsort(-heights, kind="stable")
    lead = np.append(0, np.where(order < len(points), 1, -1).cumsum())
    heights = np.concatenate([[math.inf], heights[order], [0]])
    lead = np.where(heights[:-1] > heights[1:], lead, -1)  # Equal heights cannot be parted.
    return float(heights[lead.argmax() + 1])


def _lines(values: Array, ndim: int) -> list[list[Array]]:
    """Return, for each axis, the pixels from three before each pixel to three after it."""
    return [shifts(values, axis, _REACH, np.nan) for axis in range(-ndim, 0)]


def _steps(line: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Return, for each side, the first step down and the larger size of the next two."""
    xp = library(line[0])
    return [
        (here - near, xp.maximum(abs(near - middle), abs(middle - far)))
        for here, near, middle, far in (line[_REACH::-1], line[_REACH:])
    ]
