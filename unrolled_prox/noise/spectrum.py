"""The spectrum of correlated noise, as demosaicing, resampling, drizzling and JPEG leave it.

It is measured in six rings of spatial frequency, in the quietest blocks of the last two axes. Those
still hold some of the scene, so the noise counts as white unless they are unlike a scene. A scene's
power falls about as 1/f², times the blur's, and varies widely from block to block. That of
correlated noise stays level and then drops, and is much the same in every block.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operators.grid import Grid
from .estimation import blocks_of, sample_of

_SIDE = 16
# The rings' bounds and middles, as shares of the Nyquist frequency.
_BOUNDS = (0.07, 0.15, 0.28, 0.45, 0.7, 1.0, 1.5)
RINGS = (0.11, 0.215, 0.365, 0.575, 0.85, 1.12)
_QUIET_SHARE, _LEAST_QUIET, _PLENTY_OF_BLOCKS, _MOST_BLOCKS = 0.1, 12, 500, 4000
# Noise that fills a ring has this many times the power that a scene could have there.
_BEYOND_SCENE = 2.0
# Or its power drops from the middle ring to the finest by more than a sharp scene's does...
_DROP = 12.0
# In either case it is a small share of the variance, or else lies under bright objects and is more
# uniform than any texture.
_MOST_SHARE, _BRIGHT_SKEW, _UNIFORM = 0.3, 0.5, 1.25
# It has power in every direction, unlike a pattern, and is not skewed, unlike a crowd of stars.
_LEAST_ISOTROPY, _MOST_SKEW = 0.35, 0.6
# A blur that passes less than this leaves only what leaks, and noise is this many times that.
_OPAQUE, _BEYOND_LEAK = 3e-3, 3.0
# And the quietest quarter of the blocks, or the quietest half, agree this well.
_EVEN_QUARTER, _EVEN_HALF = 2.2, 3.0
# Noise grows with brightness, so a typical block may have this many times a quiet one's power.
_MOST_SPREAD, _BRIGHTNESSES = 2.0, 6


class _Rings(NamedTuple):
    quiet: np.ndarray  # the power in the quietest blocks
    spread: np.ndarray  # that of the median block over it
    error: np.ndarray  # the relative standard error of `quiet`
    unevenness: float  # the power of a middle ring at the 25th percentile over that at the 5th
    isotropy: float  # the lower quartile of a middle ring's coefficients over their mean
    skew: float  # of the quiet blocks' pixels


def ring_powers(
    plane: np.ndarray,
    valid: np.ndarray | None,
    psf: np.ndarray | None,
    most: Sequence[float] | None = None,
) -> np.ndarray | None:
    """Return the noise's power in each of the `RINGS`, or None if it may be white.

    White noise would have its variance in every ring.

    Args:
        plane: A `(*spatial)` image.
        valid: Where its pixels count.
        psf: Its blur.
        most: For noise that is known to be correlated, the most power that each ring can have.
    """
    rings = _measure(plane, valid)
    if rings is None:
        return None
    powers, spread = rings.quiet.copy(), np.clip(rings.spread[4], 1, _MOST_SPREAD)
    if most is not None:
        return np.minimum(powers * spread, most)
    if not _is_correlated(rings, _passed(psf), sample_of(plane, valid).astype(float)):
        return None
    # The scene is everywhere in the lowest rings, so there the noise is continued as a bell.
    for ring, slack in ((2, 2), (1, 1), (0, 1)):
        rise = max(powers[ring + 1] / powers[ring + 2], 1) ** 0.45
        powers[ring] = min(powers[ring], slack * powers[ring + 1] * rise)
    return powers * spread


def powers_of(noise: np.ndarray) -> np.ndarray:
    """Return the power in each of the `RINGS` of a 2-D sample of noise alone."""
    cosines, rings, _ = _tables()
    blocks = blocks_of(noise, None, (_SIDE, _SIDE), False).reshape(-1, _SIDE, _SIDE)
    return ((cosines @ blocks @ cosines.T) ** 2).mean(0).ravel() @ rings / rings.sum(0)


def mean_power(powers: Sequence[float] | np.ndarray) -> float:
    """Return the variance of noise with these powers in the `RINGS`."""
    return float(_tables()[1].mean(0) @ np.asarray(powers))


def power_at(powers: Sequence[float] | np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the power at frequencies that are shares of the Nyquist frequency."""
    return np.exp(np.interp(frequency, RINGS, np.log(powers)))


def power_on(grid: Grid, powers: Tensor) -> Tensor:
    """Return `power_at` over a half spectrum, `(batch, 1, ...)`, for `(batch, ring)` powers."""
    *_, rows, columns = grid.frequencies()
    frequency = torch.hypot(rows, columns) / torch.pi
    logs = powers.log()[(slice(None), slice(None), None, *[None] * grid.ndim)].unbind(1)
    total = logs[0]
    for ring in range(1, len(RINGS)):
        along = (frequency - RINGS[ring - 1]) / (RINGS[ring] - RINGS[ring - 1])
        total = total + (logs[ring] - logs[ring - 1]) * along.clamp(0, 1)
    return total.exp()


def _is_correlated(rings: _Rings, passed: np.ndarray, values: np.ndarray) -> bool:
    centred, variance = values - values.mean(), values.var()
    white = rings.quiet[-2:].min()
    excess, falling = rings.quiet - white, (RINGS[1] / np.array(RINGS)) ** 2
    is_real = excess > (0.25 + 4 * rings.error) * white
    # A block's edges leak some of the scene into rings that the blur has emptied.
    scene = max(excess[1], 0) * falling * np.maximum(passed / passed[1], falling / 2)
    is_beyond = excess > scene * np.maximum(_BEYOND_SCENE, rings.spread**2)
    drops = rings.quiet[2] / passed[2] > _DROP * white / passed[-1] and excess[2] > scene[2] / 2
    is_uniform = (
        rings.spread[1:3].max() < _UNIFORM and (centred**3).mean() > _BRIGHT_SKEW * variance**1.5
    )
    is_ground = rings.quiet[2] < _MOST_SHARE * variance or is_uniform
    is_even = rings.unevenness < _EVEN_QUARTER or rings.spread[3] < _EVEN_HALF
    is_like_noise = is_ground and is_even and (drops or (is_real & is_beyond)[2:5].any())
    # Where the blur lets nothing through, there is no need to ask what the power looks like.
    is_certain = (is_real & (passed < _OPAQUE) & (excess > _BEYOND_LEAK * scene))[2:5].any()
    is_random = rings.isotropy > _LEAST_ISOTROPY and rings.skew < _MOST_SKEW
    return bool(is_random and (is_certain or is_like_noise))


def _measure(plane: np.ndarray, valid: np.ndarray | None) -> _Rings | None:
    """Return None if there are too few blocks."""
    if plane.ndim < 2 or min(plane.shape[-2:]) < _SIDE:
        return None
    sides = (*[1] * (plane.ndim - 2), _SIDE, _SIDE)
    overlap = plane.size < _PLENTY_OF_BLOCKS * _SIDE**2
    rows = blocks_of(plane, valid, sides, overlap)
    rows = rows[:: 1 + len(rows) // _MOST_BLOCKS]
    rows = rows[np.ptp(rows, 1) > 0]  # A constant block is padding, or is clipped.
    if len(rows) < 4 * _LEAST_QUIET:
        return None
    cosines, rings, is_even = _tables()
    blocks = (rows - rows[:, :1]).reshape(-1, _SIDE, _SIDE)
    cosines, ramp = cosines.astype(plane.dtype), np.linspace(-1, 1, _SIDE, dtype=plane.dtype)
    for slope in (ramp, ramp[:, None]):  # A sloping sky would leak into every ring.
        blocks = blocks - slope * (blocks * slope).mean((1, 2), keepdims=True) / (ramp**2).mean()
    squares = (cosines @ blocks @ cosines.T).reshape(len(rows), -1).astype(float) ** 2
    halves = [squares[:, half] @ rings[half] for half in (is_even, ~is_even)]
    count, sizes = max(int(_QUIET_SHARE * len(rows)), _LEAST_QUIET), rings.sum(0)
    # Half of the coefficients choose the blocks and the others measure them, so that no block is
    # chosen for its luck.
    quiet = sum(
        measures[np.argsort(chooses[:, :4].sum(1))[:count]].mean(0)
        for chooses, measures in (halves, halves[::-1])
    )
    powers = np.maximum(quiet / sizes, 1e-8 * (quiet / sizes).max() + 1e-30)
    each = (halves[0] + halves[1]) / sizes
    # Behind a tone curve, noise differs with brightness, so blocks are compared with their like.
    relative, usual = each[:, 3].copy(), np.percentile(each[:, 3], 25) + 1e-30
    for alike in np.array_split(np.argsort(rows.mean(1)), _BRIGHTNESSES):
        level = np.percentile(relative[alike], 25) / usual
        relative[alike] /= level.clip(1 / _MOST_SPREAD**2, _MOST_SPREAD)
    low, high = np.percentile(relative, [5, 25])
    error = np.sqrt((4 if overlap else 2) / (count * sizes))
    calm = np.argsort(each[:, 2:4].sum(1))[:count]
    pixels = (blocks[calm] - blocks[calm].mean((1, 2), keepdims=True)).astype(float)
    skew = float(np.median((pixels**3).mean((1, 2)) / (pixels.std((1, 2)) ** 3 + 1e-90)))
    middle = squares[calm].mean(0)[rings[:, 2] > 0]
    isotropy = float(np.percentile(middle, 25) / (middle.mean() + 1e-30))
    return _Rings(powers, np.median(each, 0) / powers, error, high / (low + 1e-30), isotropy, skew)


def _passed(psf: np.ndarray | None) -> np.ndarray:
    """Return the share of a scene's power that the blur passes in each ring."""
    if psf is None:
        return np.ones(len(RINGS))
    flat = psf.reshape(-1, *psf.shape[-2:]).sum(0)
    down, across = (
        np.exp(1j * np.pi * np.outer(np.arange(_SIDE) / _SIDE, np.arange(n))) for n in flat.shape
    )
    power = abs(down @ flat @ across.T) ** 2 + abs(down.conj() @ flat @ across.T) ** 2
    rings = _tables()[1]
    return power.ravel() @ rings / (2 * rings.sum(0)) + 1e-12


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the DCT's matrix, each coefficient's ring as one-hot rows, and a chessboard."""
    index = np.arange(_SIDE)
    cosines = np.cos(np.pi * np.outer(index, index + 0.5) / _SIDE)
    ring = np.digitize(np.hypot(index[:, None], index) / _SIDE, _BOUNDS).ravel() - 1
    return (
        cosines / np.linalg.norm(cosines, axis=1, keepdims=True),
        (ring[:, None] == np.arange(len(RINGS))).astype(float),
        (index[:, None] + index).ravel() % 2 == 0,
    )
