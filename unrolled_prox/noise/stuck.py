"""Salt and pepper: values that stick at an end of the range, in any channel, whatever the scene.

Ink and highlights reach those ends too, but in strokes and patches. Noise reaches them at random,
but more often stops just short. A fault does neither, and that shows without knowing the noise.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from .._arrays import Array, least_step, library, part, shifts

# With fewer lone pixels than this, a rate says nothing.
_FEWEST = 8
# Values within this share of the range from an end are near it.
_NEAR = 1 / 32
# The factor by which two rates must differ to count as different.
_CLEARLY = 3
# From this share on, it is the ground of a photon counter or a mosaic.
_MOST_SHARE = 0.3
# How seldom faults may crowd so much that they pass for a patch of the scene.
_CHANCE = 1e-4
_REACH = 2


class Stuck(NamedTuple):
    """One value that pixels stick at.

    Attributes:
        level: That value.
        crowd: From how many of them in a window of 5×5 they are part of the scene.
    """

    level: float
    crowd: int

    def pixels(self, values: Array) -> Array:
        """Return where `(..., row, column)` values are faults."""
        is_there = values == self.level
        in_line = _count(is_there, 1) >= 3
        return is_there & ~(in_line & (_count(is_there, _REACH) >= self.crowd))


def find_stuck(values: np.ndarray) -> tuple[Stuck, ...]:
    """Return what `(..., row, column)` values stick at. NaN marks those that do not count."""
    is_seen = ~np.isnan(values)
    ends = [end.reduce(values, None) for end in (np.fmin, np.fmax)]
    if not (levels := [end for end in ends if np.count_nonzero(values == end) >= _FEWEST]):
        return ()
    rows = part(values, -2, 0, values.shape[-2], 1 + values.size // 2**16)
    steps = abs(np.diff(np.where((rows > ends[0]) & (rows < ends[1]), rows, np.nan)))
    if not (steps := steps[~np.isnan(steps)]).size:
        return ()
    # Near must take in the next whole count, and 3σ of the noise.
    count = least_step(rows[~np.isnan(rows)])
    band = max(_NEAR * ends[1] - _NEAR * ends[0], 3 * np.median(steps), 1.5 * count)
    shares = {level: _share(values, is_seen, level, band) for level in levels}
    return tuple(Stuck(float(level), _crowd(share)) for level, share in shares.items() if share)


def _share(values: np.ndarray, is_seen: np.ndarray, level: float, band: float) -> float:
    """Return the share of the pixels that stick at a level, or 0 if the scene or noise does it."""
    is_there, is_near = values == level, abs(values - level) <= band
    beside = _count(is_near, 1) - is_near
    alone, paired = (is_seen & (beside == count) for count in (0, 1))
    there, near, by_another = (
        int(np.count_nonzero(a & b))
        for a, b in ((is_there, alone), (is_near, alone), (is_there, paired))
    )
    share = there / max(int(np.count_nonzero(alone)), 1)
    is_spike = there >= max(_FEWEST, _CLEARLY * (near - there))
    is_independent = by_another <= _CLEARLY * (share * int(np.count_nonzero(paired)) + 1)
    return share if is_spike and is_independent and share < _MOST_SHARE else 0.0


def _crowd(share: float) -> int:
    from scipy.special import bdtrc

    others = (2 * _REACH + 1) ** 2 - 1
    return 2 + int(np.argmax(bdtrc(np.arange(others + 1), others, share) < _CHANCE))


def _count(mask: Array, reach: int) -> Array:
    """Return how many are true in the window round each pixel."""
    count = mask * library(mask).ones_like(mask, dtype=library(mask).uint8)
    for axis in (-2, -1):
        count = functools.reduce(operator.add, shifts(count, axis, reach, 0))
    return count
