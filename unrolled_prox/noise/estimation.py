"""Estimating the noise's law from one image.

Each small block is expanded in orthogonal polynomials. Those of the highest degrees hold almost
nothing but noise, and those of middle degree tell, independently of them, whether the block is
smooth enough to trust. A line through the trusted blocks' variance against their mean is flat for
Gaussian noise, and has the gain as its slope for photon noise.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import Array, on_host
from .laws import Gaussian, Laplace, Poisson

NAMES = ("auto", "gaussian", "poisson", "laplace")

# Degrees, as shares of the highest, from which a polynomial tests for detail or measures noise.
_DETAIL_DEGREE, _NOISE_DEGREE = 0.4, 0.62
_ENOUGH_BLOCKS, _PLENTY_OF_BLOCKS = 30, 800
_PASSES = 3
# Data with less noise than this share of its contrast is taken to have that much.
_LEAST_NOISE = 0.003
_MOST_SAMPLES = 2**16


class _Blocks(NamedTuple):
    mean: np.ndarray
    detail: np.ndarray  # the mean square of the coefficients of middle degree
    variance: np.ndarray  # that of the coefficients of high degree
    freedom: float  # about how many independent samples of the noise each block gives


def estimate_noise(
    plane: Array, valid: Array | None, name: str, least_variance: float = 0.0
) -> Any:
    """Return the law of a `(*spatial)` image with values of order 1, by one of the `NAMES`."""
    plane, valid = on_host(plane), None if valid is None else on_host(valid)
    values = sample_of(plane, valid)
    # A few bright stars or bad pixels must not raise the least noise of their sky.
    lowest, low, high, highest = np.percentile(values, [0.1, 10, 75, 99.9])
    spread = values.clip(lowest, highest).std()
    contrast = np.clip(2 * (high - low), spread / 300, spread)
    least = max(float(_LEAST_NOISE * contrast) ** 2, least_variance)
    least += float(8 * np.finfo(plane.dtype).eps) ** 2
    blocks = _measure(plane, valid)
    if blocks is None:
        variance = least
    else:
        if name in ("auto", "poisson") and (photons := _photon_noise(blocks, least, name)):
            return photons
        variance = _constant_variance(blocks, tolerance=3.0 if name == "laplace" else 1.6)
        variance = max(variance, least)
    if name == "poisson":
        return Poisson(variance / max(float(values.mean()), variance**0.5))
    return Laplace((variance / 2) ** 0.5) if name == "laplace" else Gaussian(variance**0.5)


def sample_of(plane: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Return the valid values in a row; of a large image, an even share of them."""
    values = plane.ravel() if valid is None else plane[valid]
    return values[:: (len(values) // _MOST_SAMPLES) | 1]


def _constant_variance(blocks: _Blocks, tolerance: float) -> float:
    variance = np.median(blocks.variance)
    for _ in range(_PASSES):
        trust = _trust(blocks.detail / (tolerance * variance + 1e-30))
        variance = trust @ blocks.variance / trust.sum()
    return float(variance)


def _photon_noise(blocks: _Blocks, least: float, name: str) -> Poisson | None:
    """Fit variance = gain·(mean − dark) + floor. Return None if the slope may be chance."""
    mean, detail, variance, freedom = blocks
    dark = np.partition(mean, len(mean) // 50)[len(mean) // 50]
    height = mean - dark
    # Until there is a line, each block is judged against itself.
    expected = (detail + variance) / 2 + 0.2 * np.median(variance)
    for _ in range(_PASSES):
        trust = _trust(detail / (1.6 * expected))
        weight = trust / expected**2
        total = weight.sum()
        centre, level = weight @ height / total, weight @ variance / total
        lever = weight * (height - centre)
        leverage = lever @ height + 1e-30
        gain = lever @ variance / leverage
        if gain <= 0:
            return None
        floor = max(level - gain * centre, 0)
        # A block with one photon in it has about this variance, so none should expect less.
        expected = np.maximum(gain * height + floor, max(gain**2 / 30, 0.3 * floor))
        expected = expected + 0.01 * least
    # The share by which the variance changes over the image, and the same in standard errors.
    change = gain * math.sqrt(leverage / trust.sum())
    if change < 0.15 or gain * math.sqrt(leverage * freedom / 2) < (6 if name == "auto" else 3):
        return None
    if gain * height.mean() + floor < least:
        return None
    intercept = floor - gain * dark
    doubt = math.sqrt(2 / freedom * (1 / total + (centre + dark) ** 2 / leverage))
    if abs(intercept) < 3 * doubt + 0.1 * floor + gain**2 / 30:
        return Poisson(float(weight * mean @ variance / (weight * mean @ mean)))
    if intercept > 0:
        return Poisson(float(gain), read_noise=math.sqrt(intercept))
    # Only a sum of the offset and the read noise shows, so the darkest level stands for the offset.
    return Poisson(float(gain), read_noise=math.sqrt(floor + 1e-30), offset=float(dark))


def _trust(excess: np.ndarray) -> np.ndarray:
    """Return a weight near 1 for a block whose detail is no more than its noise explains."""
    return 1 / (1 + np.minimum(excess, 1e8) ** 4)


def _measure(plane: np.ndarray, valid: np.ndarray | None) -> _Blocks | None:
    """Measure the largest blocks that the mask leaves enough of. None if the image is flat."""
    for side in (8, 4, 2):
        usual = [[2 * side], [side, side], [max(side // 2, 2), side, side]][plane.ndim - 1]
        sides = tuple(map(min, usual, plane.shape))
        rows, overlap = _cut(plane, valid, sides)
        if len(rows) >= _ENOUGH_BLOCKS:
            break
    else:
        values = plane.ravel() if valid is None else plane[valid]
        sides = (min(4, len(values)),)
        rows, overlap = _cut(values, None, sides)
    if math.prod(sides) < 2:
        return None
    basis, averages, profile = (part.astype(rows.dtype) for part in _basis(sides))
    mean = rows @ profile
    squares = ((rows - mean[:, None]) @ basis) ** 2
    table = np.column_stack([mean, squares @ averages]).astype(float)
    # A block without any noise is padding, or is clipped, and says nothing of the rest.
    table = table[table[:, 2] > (np.finfo(plane.dtype).eps * table[:, 0]) ** 2 + 1e-28]
    if len(table) == 0:
        return None
    mean, detail, variance = table.T
    return _Blocks(mean, detail, variance, np.count_nonzero(averages[:, 1]) / overlap)


def _cut(
    plane: np.ndarray, valid: np.ndarray | None, sides: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """Return the wholly valid blocks as rows, and by what factor they repeat each other.

    The polynomials of high degree see little of a block's rim, so a small image's blocks overlap.
    """
    is_small = plane.size < _PLENTY_OF_BLOCKS * math.prod(sides)
    return blocks_of(plane, valid, sides, overlap=is_small), 1.5**plane.ndim if is_small else 1.0


def blocks_of(
    plane: np.ndarray, valid: np.ndarray | None, sides: tuple[int, ...], overlap: bool
) -> np.ndarray:
    """Return the wholly valid blocks as rows. They touch, or overlap by half."""
    steps = tuple(slice(None, None, max(side // 2, 1) if overlap else side) for side in sides)

    def rows(array: np.ndarray) -> np.ndarray:
        return sliding_window_view(array, sides)[steps].reshape(-1, math.prod(sides))

    return rows(plane) if valid is None else rows(plane)[rows(valid).all(1)]


@functools.cache
def _basis(sides: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the polynomials as columns, the two averages of their squares, and a pixel weight.

    The weight is each pixel's share in the measured variance, which makes the line exact.
    """
    per_axis = [np.polynomial.legendre.legvander(np.linspace(-1, 1, n), n - 1) for n in sides]
    basis = functools.reduce(np.kron, [np.linalg.qr(columns).Q for columns in per_axis])
    degree = np.array([sum(each) for each in itertools.product(*map(range, sides))])
    degree = degree / degree.max()
    is_noise = degree >= _NOISE_DEGREE
    is_detail = (degree >= min(_DETAIL_DEGREE, degree[~is_noise].max())) & ~is_noise & (degree > 0)
    sets = np.stack([is_detail if is_detail.any() else is_noise, is_noise], 1)
    used = sets.any(1)
    return basis[:, used], (sets / sets.sum(0))[used], (basis[:, is_noise] ** 2).mean(1)
