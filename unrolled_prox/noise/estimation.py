"""The noise of an image: its law, its spectrum and its stripes, as the reader sees them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import evenly, sample_of
from . import reader
from .blocks import Blocks, measure_blocks
from .description import Description
from .laws import Gaussian, Laplace, Noise, Poisson
from .spectrum import mean_power

NAMES = ("auto", "gaussian", "poisson", "laplace")

_PLENTY_OF_BLOCKS = 400
# Data with less noise than this share of its contrast is taken to have that much.
_LEAST_NOISE = 0.003
# Laws whose variances differ by less than this share, in the mean square, restore alike.
_ALIKE = 0.1
_ROUNDING = 1e-4
# Too few pixels for the reader are measured in runs of this many.
_RUN = 32


class Estimated(NamedTuple):
    """One plane's noise, and the variance of its columns' offsets and of its rows'."""

    noise: Description
    stripes: tuple[float, float] = (0.0, 0.0)


class _Levels(NamedTuple):
    """The noise at several places of a plane.

    Attributes:
        variance: The typical one.
        grows: Whether it grows with the light.
        light: Each place's mean.
        local: The logarithm of its variance, up to a constant.
        trust: Its weight.
    """

    variance: float
    grows: bool
    light: np.ndarray
    local: np.ndarray
    trust: np.ndarray


def estimate_noise(
    planes: Sequence[np.ndarray],
    valid: np.ndarray | None = None,
    psf: np.ndarray | None = None,
    name: str = "auto",
) -> list[Estimated]:
    """Return the noise of each plane.

    Args:
        planes: One, or a picture's three `opponent` planes; `(patch, *spatial)`, of order 1.
        valid: Where their pixels count. The values of the others have no effect.
        psf: Their blur.
        name: One of `NAMES`, for the first plane's law. The others' is Gaussian.
    """
    measured: list[Blocks] = []
    if planes[0].ndim > 2:
        # A grey picture that is stored in colour has only rounding in its colour differences.
        ranges = [np.ptp(sample_of(plane, valid)) for plane in planes]
        shown = planes if min(ranges) > _ROUNDING * ranges[0] else planes[:1]
        *flat, seen = (a if a is None else a.reshape(-1, *a.shape[-2:]) for a in (*shown, valid))
        measured = measure_blocks(flat, seen, psf, _PLENTY_OF_BLOCKS) or []  # type: ignore[arg-type]
    found = []
    for index, plane in enumerate(planes):
        spectrum, stripes = None, (0.0, 0.0)
        if index < len(measured):
            levels, spectrum, stripes = _by_reader(measured[index])
        else:
            levels = _along_runs(plane, valid)
        law = _law(levels, sample_of(plane, valid), "gaussian" if index else name)
        # The scene hides noise at the lowest frequencies, and the harm is done just above those.
        harm = 1.0 if spectrum is None else (spectrum[0] + spectrum[1]) / 2
        found.append(Estimated(Description(law, spectrum, harm, is_estimated=True), stripes))
    return found


def _by_reader(blocks: Blocks) -> tuple[_Levels, tuple[float, ...] | None, tuple[float, float]]:
    answer = reader.read(reader.shipped_weights(), blocks.table[None], blocks.overall[None])

    def variances(logarithms: np.ndarray) -> np.ndarray:
        # In steps, so that the network's rounding errors never show in a result.
        return blocks.unit * np.exp(np.round(64 * logarithms[0].astype(float)) / 64)

    grows, is_correlated, *has_stripes = answer.odds[0] > 0
    variance, spectrum = float(variances(answer.level)), None
    if is_correlated:
        variance = mean_power(powers := variances(answer.rings))
        spectrum = tuple((powers / variance).tolist())
    trust = np.exp(-2 * answer.doubt[0].astype(float))
    columns, rows = (variances(answer.stripes) * has_stripes).tolist()
    return _Levels(variance, grows, blocks.light, answer.local[0], trust), spectrum, (columns, rows)


def _along_runs(plane: np.ndarray, valid: np.ndarray | None) -> _Levels:
    """Measure white noise in the third differences along the longest axis, as of a 1-D signal."""
    axis = 1 + int(np.argmax(plane.shape[1:]))
    row = np.moveaxis(plane, axis, -1).ravel()
    row = (row if valid is None else row[np.moveaxis(valid, axis, -1).ravel()]).astype(float)
    side = min(_RUN, len(row))
    runs = row[: len(row) // side * side].reshape(-1, side)
    runs = runs[np.ptp(runs, 1) > 0]
    if side < 4 or not len(runs):
        return _Levels(0.0, False, row[:1], np.zeros(1), np.ones(1))
    runs = runs[evenly(len(runs), 10 * _PLENTY_OF_BLOCKS)]
    squares = np.diff(runs, 3) ** 2 / 20
    # An edge spoils a few differences, so each counts as at most (2.5σ)², which leaves 97.8%.
    local = np.median(squares, 1) / 0.455 + 0.01 * squares.mean(1) + 1e-60
    for _ in range(2):
        local = np.minimum(squares, 2.5**2 * local[:, None]).mean(1) / 0.978 + 1e-60
    # Neighbouring differences share pixels, so the logarithm scatters by 5/n, and is low by half.
    scatter = 5 / (side + 2)
    logs, light = np.log(local) + scatter / 2, runs.mean(1)
    logs = logs.clip(None, np.quantile(logs, 0.9) + scatter**0.5)
    ranks = light.argsort().argsort() - (len(light) - 1) / 2
    # The trend, in standard errors.
    trend = ranks @ logs / (np.linalg.norm(ranks) * logs.std() + 1e-60)
    return _Levels(math.exp(logs.mean()), trend > 3.5, light, logs, np.ones(len(logs)))


def _law(levels: _Levels, values: np.ndarray, name: str) -> Noise:
    # A few bright stars must not raise the least noise of their sky.
    lowest, low, high, highest = np.percentile(values, [0.1, 10, 75, 99.9])
    spread = values.clip(lowest, highest).std(dtype=float)
    contrast = np.clip(2 * (high - low), spread / 300, spread)
    least = float(_LEAST_NOISE * contrast) ** 2 + float(8 * np.finfo(values.dtype).eps) ** 2
    variance = max(levels.variance, least)
    if name == "poisson" or (name == "auto" and levels.grows and levels.variance > least):
        return _photon_law(levels._replace(variance=variance), float(values.min()))
    variance = max(min(variance, values.var(dtype=float)), least)  # All there is.
    return Laplace((variance / 2) ** 0.5) if name == "laplace" else Gaussian(variance**0.5)


def _photon_law(levels: _Levels, lowest: float) -> Poisson:
    """Fit variance = gain·(light − zero), with a zero of 0 or the lowest pixel if those do."""
    variance, _, light, local, trust = levels
    dark, weights = float(light.min()), trust / trust.sum()

    def shape(zero: np.ndarray | float) -> np.ndarray:
        logs = np.log(light - zero)
        return logs - (logs @ weights)[..., None]

    zeros = dark - (np.ptp(light) + variance**0.5) * np.geomspace(1e-5, 1e2, 100)
    zero = float(
        zeros[((shape(zeros[:, None]) - (local - local @ weights)) ** 2 @ weights).argmin()]
    )
    for plain in (0.0, lowest):
        if lowest >= plain < dark and (shape(plain) - shape(zero)) ** 2 @ weights < _ALIKE**2:
            return Poisson(variance / math.exp(np.log(light - plain).mean()), offset=plain)
    gain = variance / math.exp(np.log(light - zero).mean())
    # Only a sum of the offset and the read noise shows, so the darkest level stands for the offset.
    offset = 0.0 if zero < 0 < dark else dark
    return Poisson(gain, read_noise=math.sqrt(gain * (offset - zero)), offset=offset)
