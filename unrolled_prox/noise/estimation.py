"""Estimating the noise from one image.

Each small block is expanded in orthogonal polynomials. Those of the highest degrees hold almost
nothing but noise, and those of middle degree tell, independently of them, whether the block is
smooth enough to trust. A line through the trusted blocks' variance against their mean is flat for
Gaussian noise, and has the gain as its slope for photon noise.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .laws import Gaussian, Laplace, Noise, Poisson

NAMES = ("auto", "gaussian", "poisson", "laplace")

# Degrees, as shares of the highest, from which a polynomial tests for detail or measures noise.
_DETAIL_DEGREE, _NOISE_DEGREE = 0.4, 0.62
_ENOUGH_BLOCKS, _PLENTY_OF_BLOCKS = 30, 800
_PASSES = 3
# No blur is known so well that less noise than this share of the contrast could be relied on.
_LEAST_NOISE = 0.003


class _Blocks(NamedTuple):
    mean: Tensor
    detail: Tensor  # the mean square of the coefficients of middle degree
    variance: Tensor  # that of the coefficients of high degree
    freedom: float  # about how many independent samples of the noise each block gives


def estimate_noise(
    plane: Tensor, valid: Tensor | None, name: str, least_variance: Tensor | float = 0.0
) -> Noise:
    """Return the noise of a `(*spatial)` image with values of order 1, by one of the `NAMES`."""
    values = plane.flatten() if valid is None else plane[valid]
    least = (_LEAST_NOISE**2 * values.var(correction=0)).clamp_min(least_variance).cpu().double()
    least = least + (8 * torch.finfo(plane.dtype).eps) ** 2
    blocks = _measure(plane, valid)
    if blocks is None:
        variance = least
    else:
        if name in ("auto", "poisson") and (photons := _photon_noise(blocks, least, name)):
            return photons
        variance = _constant_variance(blocks, tolerance=3.0 if name == "laplace" else 1.6)
        variance = torch.maximum(variance, least)
    if name == "poisson":
        return Poisson(variance / torch.maximum(values.mean().to(variance), variance.sqrt()))
    return Laplace((variance / 2).sqrt()) if name == "laplace" else Gaussian(variance.sqrt())


def _constant_variance(blocks: _Blocks, tolerance: float) -> Tensor:
    variance = blocks.variance.median()
    for _ in range(_PASSES):
        trust = _trust(blocks.detail / (tolerance * variance + 1e-30))
        variance = trust @ blocks.variance / trust.sum()
    return variance


def _photon_noise(blocks: _Blocks, least: Tensor, name: str) -> Poisson | None:
    """Fit variance = gain·(mean − dark) + floor. Return None if the slope may be chance."""
    mean, detail, variance, freedom = blocks
    dark = mean.kthvalue(1 + len(mean) // 50).values
    height = mean - dark
    # Until there is a line, each block is judged against itself.
    expected = (detail + variance) / 2 + 0.2 * variance.median()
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
        floor = (level - gain * centre).clamp_min(0)
        # A block with one photon in it has about this variance, so none should expect less.
        expected = (gain * height + floor).clamp_min(torch.maximum(gain**2 / 30, 0.3 * floor))
        expected = expected + 0.01 * least
    # The share by which the variance changes over the image, and the same in standard errors.
    change = gain * (leverage / trust.sum()).sqrt()
    if change < 0.15 or gain * (leverage * freedom / 2).sqrt() < (6 if name == "auto" else 3):
        return None
    if gain * height.mean() + floor < least:
        return None
    intercept = floor - gain * dark
    doubt = (2 / freedom * (1 / total + (centre + dark) ** 2 / leverage)).sqrt()
    if intercept.abs() < 3 * doubt + 0.1 * floor + gain**2 / 30:
        return Poisson(weight * mean @ variance / (weight * mean @ mean))
    if intercept > 0:
        return Poisson(gain, read_noise=intercept.sqrt())
    # Only a sum of the offset and the read noise shows, so the darkest level stands for the offset.
    return Poisson(gain, read_noise=(floor + 1e-30).sqrt(), offset=dark)


def _trust(excess: Tensor) -> Tensor:
    """Return a weight near 1 for a block whose detail is no more than its noise explains."""
    return 1 / (1 + excess.clamp_max(1e8) ** 4)


def _measure(plane: Tensor, valid: Tensor | None) -> _Blocks | None:
    """Measure the largest blocks that the mask leaves enough of. None if the image is flat."""
    for side in (8, 4, 2):
        usual = [[2 * side], [side, side], [max(side // 2, 2), side, side]][plane.ndim - 1]
        sides = tuple(map(min, usual, plane.shape))
        rows, overlap = _cut(plane, valid, sides)
        if len(rows) >= _ENOUGH_BLOCKS:
            break
    else:
        values = plane.flatten() if valid is None else plane[valid]
        sides = (min(4, len(values)),)
        rows, overlap = _cut(values, None, sides)
    if math.prod(sides) < 2:
        return None
    basis, averages, profile = (torch.tensor(part).to(rows) for part in _basis(sides))
    mean = rows @ profile
    squares = ((rows - mean[:, None]) @ basis) ** 2
    table = torch.cat([mean[:, None], squares @ averages], 1).cpu().double()
    # A block without any noise is padding, or is clipped, and says nothing of the rest.
    table = table[table[:, 2] > (torch.finfo(plane.dtype).eps * table[:, 0]) ** 2 + 1e-28]
    if len(table) == 0:
        return None
    mean, detail, variance = table.unbind(1)
    return _Blocks(mean, detail, variance, float(averages[:, 1].count_nonzero()) / overlap)


def _cut(plane: Tensor, valid: Tensor | None, sides: tuple[int, ...]) -> tuple[Tensor, float]:
    """Return the wholly valid blocks as rows, and by what factor they repeat each other.

    The polynomials of high degree see little of a block's rim, so a small image's blocks overlap.
    """
    is_small = plane.numel() < _PLENTY_OF_BLOCKS * math.prod(sides)

    def rows(array: Tensor) -> Tensor:
        for axis, side in enumerate(sides):
            array = array.unfold(axis, side, max(side // 2, 1) if is_small else side)
        return array.reshape(-1, math.prod(sides))

    blocks = rows(plane) if valid is None else rows(plane)[rows(valid).all(1)]
    return blocks, 1.5**plane.ndim if is_small else 1.0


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
