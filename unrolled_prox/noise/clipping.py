"""Pixels at the detector's limit, and which of them hide more light.

Noise clips on white paper, and a flat top may lie just at the limit. Only where neither explains a
pixel is it a mere lower bound on the blurred scene.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from .._arrays import Array, library, over_window, sample_of

_FULL_SCALES = tuple(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
# With fewer levels than this, any smooth top piles up at the last.
_FEWEST_LEVELS = 16
# A scene 1.2σ above the limit leaves one pixel in the 2σ under it for every eight that are clipped.
_NEAR, _CLIPPED_PER_NEAR = 2.0, 8
# Going out from a plateau, a slope that was cut falls as 1 to 3, and a blurred edge as 1 to 7.
_TANGENT = 4.5


class Clipping(NamedTuple):
    """How one channel clips.

    Attributes:
        level: The value from which it does.
        sigma: The noise there.
        hides_light: Whether the scene may be brighter than the pixels show.
    """

    level: float
    sigma: float
    hides_light: bool

    def undone(self, values: Array, ndim: int) -> tuple[Array, Array]:
        """Return the values with the mean of what noise lost put back, and the mere bounds."""
        xp, at_limit = library(values), values >= self.level
        near = (values >= self.level - _NEAR * self.sigma) & ~at_limit
        limited, under = (
            over_window(operator.add, xp.ones_like(values) * mask, min(ndim, 2), 2)
            for mask in (at_limit, near)
        )
        # On a star's steep flank, a pixel or two are that near by chance.
        grazes = at_limit & (under > 2) & (_CLIPPED_PER_NEAR * under >= limited)
        values = xp.where(grazes, values + math.sqrt(2 / math.pi) * self.sigma, values)
        return values, at_limit & ~grazes


def find_limit(values: np.ndarray, type_limit: float | None, may_pile_up: bool) -> float | None:
    """Return the value at which these finite values clip, or would.

    Args:
        values: In a row.
        type_limit: The largest value of their type, if that is an integer.
        may_pile_up: Whether to take any top that they pile up at.
    """
    top = float(values.max())
    count = int(np.count_nonzero(values == top))
    if may_pile_up and 4 <= count < values.size:
        next_highest = np.sort(values[values < top])[-3 * count - 16 :]
        is_pile = count > 3 * np.unique(next_highest, return_counts=True)[1][-3:].max()
        if is_pile and len(np.unique(sample_of(values, None))) >= _FEWEST_LEVELS:
            return top
    return top if type_limit is not None and top in _FULL_SCALES else type_limit


def is_flat_top(values: np.ndarray, level: float) -> bool:
    """Say whether `(patch, *spatial)` values level off at their limit, as a blurred edge does."""
    ndim, at_limit = min(values.ndim - 1, 2), values >= level
    first, second = [], []
    for axis in range(-ndim, 0):
        for way in (1, -1):
            line, top = (np.moveaxis(a, axis, -1)[..., ::way] for a in (values, at_limit))
            leaves = top[..., :-3] & top[..., 1:-2] & ~top[..., 2:-1] & ~top[..., 3:]
            first.append(level - line[..., 2:-1][leaves])
            second.append(level - line[..., 3:][leaves])
    ratios = np.concatenate(second) / np.concatenate(first)
    return bool(np.count_nonzero(ratios > _TANGENT) > np.count_nonzero(ratios <= _TANGENT))
