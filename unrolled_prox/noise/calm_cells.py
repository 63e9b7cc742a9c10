"""White noise, measured directly where an image is calm.

Each small cell is expanded in orthogonal polynomials. Those of the highest degrees hold almost
nothing but noise, and those of middle degree tell, independently of them, whether the cell is calm.
This is more exact than the reader, but only if some cells are calm, which it says too.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import evenly
from .laws import Poisson

# Degrees, as shares of the highest, from which a polynomial tests for detail or measures noise.
_DETAIL_DEGREE, _NOISE_DEGREE = 0.4, 0.62
_ENOUGH_CELLS, _PLENTY_OF_CELLS = 30, 4000
_PASSES = 3
# A cell counts half if its detail is this many times its noise.
_TOLERANCE = 1.6
# Photon noise changes over the image by at least this share, and by so many standard errors.
_LEAST_CHANGE, _LEAST_EVIDENCE = 0.15, 6.0


class Cells(NamedTuple):
    """The cells of a plane that are valid and not constant.

    Attributes:
        mean: Each one's.
        detail: The mean square of its coefficients of middle degree.
        variance: That of its coefficients of high degree.
        freedom: About how many independent samples of the noise each gives.
    """

    mean: np.ndarray
    detail: np.ndarray
    variance: np.ndarray
    freedom: float

    def even_variance(self, has_long_tails: bool) -> float:
        """Return the variance of noise that is the same everywhere."""
        variance = np.median(self.variance)
        for _ in range(_PASSES):
            trust = self._trust(variance * (2 if has_long_tails else 1))
            variance = trust @ self.variance / trust.sum()
        return float(variance)

    def photon_law(self) -> Poisson | None:
        """Fit variance = gain·(mean − dark) + floor. Return None if the slope may be chance."""
        mean, detail, variance, freedom = self
        dark = np.partition(mean, len(mean) // 50)[len(mean) // 50]
        height = mean - dark
        # Until there is a line, each cell is judged against itself.
        expected = (detail + variance) / 2 + 0.2 * np.median(variance)
        for _ in range(_PASSES):
            trust = self._trust(expected)
            weight = trust / expected**2
            total = weight.sum()
            centre, level = weight @ height / total, weight @ variance / total
            lever = weight * (height - centre)
            leverage = lever @ height + 1e-30
            gain = lever @ variance / leverage
            if gain <= 0:
                return None
            floor, one_photon = max(level - gain * centre, 0), gain**2 / 30
            expected = np.maximum(gain * height + floor, max(one_photon, 0.3 * floor))
        change, evidence = (gain * math.sqrt(leverage * n) for n in (1 / trust.sum(), freedom / 2))
        if change < _LEAST_CHANGE or evidence < _LEAST_EVIDENCE:
            return None
        intercept = floor - gain * dark
        doubt = math.sqrt(2 / freedom * (1 / total + (centre + dark) ** 2 / leverage))
        if abs(intercept) < 3 * doubt + 0.1 * floor + one_photon:
            return Poisson(float(weight * mean @ variance / (weight * mean @ mean)))
        return photon_law(float(gain), float(dark - floor / gain), float(dark))

    def colour(self, expected: np.ndarray) -> float:
        """Return the calm cells' detail over their variance: 1 if they hold only white noise."""
        weight = self._trust(expected) / expected
        return float(weight @ self.detail / (weight @ self.variance))

    def _trust(self, expected: np.ndarray | float) -> np.ndarray:
        return 1 / (1 + np.minimum(self.detail / (_TOLERANCE * expected + 1e-30), 1e8) ** 4)


def photon_law(gain: float, zero: float, dark: float) -> Poisson:
    """Return the law whose variance is gain·(light − zero) from the darkest level up.

    Only a sum of the offset and the read noise shows, so that level stands for the offset.
    """
    offset = 0.0 if zero < 0 < dark else dark
    return Poisson(gain, read_noise=math.sqrt(gain * max(offset - zero, 0)), offset=offset)


def measure_cells(plane: np.ndarray, valid: np.ndarray | None) -> Cells | None:
    """Measure the largest cells of `(patch, *spatial)` values that the mask leaves enough of.

    Returns None if the image is flat.
    """
    for side in (8, 4, 2):
        usual = [[2 * side], [side, side], [max(side // 2, 2), side, side]][plane.ndim - 2]
        sides = tuple(map(min, usual, plane.shape[1:]))
        rows, overlap = _cut(plane, valid, sides)
        if len(rows) >= _ENOUGH_CELLS:
            break
    else:
        values = plane.ravel() if valid is None else plane[valid]
        sides = (min(4, len(values)),)
        rows, overlap = _cut(values[None], None, sides)
    if math.prod(sides) < 2:
        return None
    basis, averages, profile = _basis(sides)
    mean = rows @ profile
    detail, variance = (((rows - mean[:, None]) @ basis) ** 2 @ averages).T
    # A cell without any noise is padding, or is clipped, and says nothing of the rest.
    varies = variance > (np.finfo(plane.dtype).eps * mean) ** 2 + 1e-28
    freedom = np.count_nonzero(averages[:, 1]) / overlap
    return Cells(mean[varies], detail[varies], variance[varies], freedom) if varies.any() else None


def _cut(
    plane: np.ndarray, valid: np.ndarray | None, sides: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """Return wholly valid cells as rows, and by what factor they repeat each other.

    The polynomials of high degree see little of a cell's rim, so a small image's cells overlap.
    """
    is_small = plane.size < _PLENTY_OF_CELLS * math.prod(sides) / 2 ** len(sides)
    steps = [slice(None, None, max(side // 2, 1) if is_small else side) for side in sides]

    def rows(array: np.ndarray) -> np.ndarray:
        cells = sliding_window_view(array, sides, tuple(range(1, array.ndim)))[:, *steps]
        return cells.reshape(-1, math.prod(sides))

    found = rows(plane) if valid is None else rows(plane)[rows(valid).all(1)]
    return found[evenly(len(found), _PLENTY_OF_CELLS)], 1.5 ** len(sides) if is_small else 1.0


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
