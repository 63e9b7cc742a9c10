"""Pixels that do not show the scene: hot and dead ones, cosmic rays, blank margins, clipping.

Light has passed the PSF and a defect has not. So a defect is a peak or a pit whose side drops at
once and then lies flat, while the side of a star or a punctum goes on falling.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, library, shifts

# In standard deviations: a drop that noise does not make, and the slack on being a peak.
_DROP, _SLACK = 8.0, 3.0
_REACH = 3
# The sharpness of a star about 1.1 pixels wide at half height, which is assumed without a PSF.
_UNKNOWN_SHARPNESS = 12.0
# A margin that is neither zero nor the least value covers at least this share of the border.
_LEAST_BORDER = 0.04
# Fewer equal pixels than this may be chance.
_LEAST_BLANK = 24


class Sharpness(NamedTuple):
    """What a scene can look like behind a PSF.

    Attributes:
        limit: The most that the first step down from a peak can be, over the next two.
        is_smooth: Whether that holds on every side of a peak. If not, as for a disk or a streak,
            only a pixel that is too sharp on all sides is a defect.
        step: The distance between the values that the data can have.
    """

    limit: float
    is_smooth: bool
    step: float = 0.0

    @classmethod
    def of(cls, psf: np.ndarray | None) -> "Sharpness":
        if psf is None:
            return cls(_UNKNOWN_SHARPNESS, False)
        ndim, peak = min(psf.ndim, 2), psf.max()
        section = np.pad(psf[np.unravel_index(psf.argmax(), psf.shape)[:-ndim]], _REACH)
        at_peaks, at_summit = [], []
        for direction, line in enumerate(_lines(section, ndim, with_diagonals=True)):
            is_peak = (section >= np.maximum(line[2], line[4])) & (section > 0.05 * peak)
            for first, later in _steps(line):
                ratio = first / (later + 1e-3 * peak)
                at_peaks += [float(ratio[is_peak].max())] * (direction < ndim)
                at_summit.append(float(ratio.flat[section.argmax()]))
        # Allows for a star between pixels, and for one a third sharper than the PSF says.
        limit = 2 + 4 * max(at_peaks) ** 2
        if limit <= _UNKNOWN_SHARPNESS:
            return cls(limit, True)
        return cls(2 + 2 * min(at_summit), False)


def outliers(
    values: Array,
    valid: Array | None,
    variance: Callable[[Array], Array],
    sharpness: Sharpness,
    ndim: int,
) -> Array:
    """Return where `(..., *spatial)` values are too sharp to be light.

    `variance` gives each pixel's from its expected value. Only the detector's two axes count.
    """
    xp, ndim = library(values), min(ndim, 2)
    lines = _lines(values if valid is None else xp.where(valid, values, np.nan), ndim, False)
    # A lone photon on a black ground is far above that ground's noise, but not above its own.
    brightest = functools.reduce(xp.fmax, [line[i] for line in lines for i in (2, 4)], values)
    sigma: Array = variance(brightest) ** 0.5 + sharpness.step / 4
    if not sharpness.is_smooth:
        lines = _lines(lines[0][_REACH], ndim, with_diagonals=True)
    peaks, pits = [], []
    for line in lines:
        (left, beyond_left), (right, beyond_right) = _steps(line)
        for first, later, other in ((left, beyond_left, right), (right, beyond_right, left)):
            most: Array = _DROP * sigma + sharpness.limit * later
            peaks.append((first > most) & (other > -_SLACK * sigma))
            pits.append((first + most < 0) & (other < _SLACK * sigma))
    if sharpness.is_smooth:  # Charge spreads to the neighbours, and the blur can spare them.
        return dilated(functools.reduce(operator.or_, peaks + pits), ndim)
    return functools.reduce(operator.and_, peaks) | functools.reduce(operator.and_, pits)


def blank_pixels(planes: Sequence[Array], blank: Sequence[float], ndim: int) -> Array:
    """Return the runs in which each of the `(..., *spatial)` planes has its blank value."""
    equal = functools.reduce(
        operator.and_, [p == value for p, value in zip(planes, blank, strict=True)]
    )
    runs = []
    for axis in range(-min(ndim, 2), 0):
        middles = functools.reduce(operator.and_, shifts(equal, axis, _REACH, False))
        runs.append(functools.reduce(operator.or_, shifts(middles, axis, _REACH, False)))
    return functools.reduce(operator.or_, runs)


def find_blank(planes: np.ndarray) -> tuple[float, ...] | None:
    """Return the values of the blank margins, gaps or lines of `(channel, *spatial)` data.

    A blank area is constant and ends abruptly. A black sky or a clipped highlight is constant too,
    but the scene rises from it gradually.
    """
    ndim, flat = planes.ndim - 1, planes.reshape(len(planes), -1)
    sides = [
        planes.take([0, -1], axis).reshape(len(planes), -1) for axis in range(-min(ndim, 2), 0)
    ]
    rim = np.concatenate(sides, 1)
    _, first, counts = np.unique(rim[0], return_index=True, return_counts=True)
    candidates = [np.zeros(len(planes)), flat[:, np.nan_to_num(flat[0]).argmin()]]
    if counts.max() >= _LEAST_BORDER * rim.shape[1]:
        candidates.insert(0, rim[:, first[counts.argmax()]])
    for blank in dict.fromkeys(tuple(candidate.tolist()) for candidate in candidates):
        if np.count_nonzero(flat[0] == blank[0]) < _LEAST_BLANK or not np.isfinite(blank).all():
            continue
        grown = [blank_pixels(list(planes), blank, ndim)]
        if grown[0].sum() < _LEAST_BLANK:
            continue
        for _ in range(4):
            grown.append(dilated(grown[-1], ndim))
        near, far = (
            np.nan_to_num(abs(planes[:, outer & ~inner].T.astype(float) - blank).max(1), posinf=0)
            for outer, inner in ((grown[1], grown[0]), (grown[4], grown[2]))
        )
        if far.size > 0 and (far > 0).mean() > 0.85 and near.mean() > 0.75 * far.mean():
            return blank
    return None


def find_clipping(values: np.ndarray) -> float | None:
    """Return the largest of these finite values, if they pile up there as clipped ones do."""
    top = values.max()
    count = int(np.count_nonzero(values == top))
    if not 4 <= count < values.size / 2:
        return None
    next_highest = np.sort(values, None)[: values.size - count][-3 * count - 16 :]
    return (
        float(top)
        if count > 3 * np.unique(next_highest, return_counts=True)[1][-3:].max()
        else None
    )


def dilated(mask: Array, ndim: int) -> Array:
    """Grow a mask by one pixel along the detector's axes."""
    for axis in range(-min(ndim, 2), 0):
        mask = functools.reduce(operator.or_, shifts(mask, axis, 1))
    return mask


def _lines(values: Array, ndim: int, with_diagonals: bool) -> list[list[Array]]:
    """Return, for each direction, the pixels from three before each pixel to three after it."""
    lines = [shifts(values, axis, _REACH, np.nan) for axis in range(-ndim, 0)]
    if with_diagonals and ndim == 2:
        rows = [shifts(row, -1, _REACH, np.nan) for row in lines[0]]
        lines += [[row[i] for i, row in enumerate(order)] for order in (rows, rows[::-1])]
    return lines


def _steps(line: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Return, for each side, the first step down and the larger size of the next two."""
    xp = library(line[0])
    return [
        (here - near, xp.maximum(abs(near - middle), abs(middle - far)))
        for here, near, middle, far in (line[_REACH::-1], line[_REACH:])
    ]
