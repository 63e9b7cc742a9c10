"""The noise of an image: its law, its spectrum and its stripes.

The reader says what is noise and what is texture. As far as it finds the noise white and the
image has calm cells, a direct measurement in those refines the law. Data that is too small for the
reader, or 1-D, has only that measurement.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import least_step, sample_of
from . import reader
from .blocks import Blocks, measure_blocks
from .calm_cells import Cells, measure_cells, photon_law
from .description import Description
from .laws import Gaussian, Laplace, Noise, Poisson, variance_at
from .spectrum import mean_power

NAMES = ("auto", "gaussian", "poisson", "laplace")

_PLENTY_OF_BLOCKS = 400
# Data with less noise than this share of its contrast is taken to have that much.
_LEAST_NOISE = 0.003
# Laws whose variances differ by less than this share, in the mean square, restore alike.
_ALIKE = 0.1
# Colour differences whose range is under this share of the brightness's are only rounding.
_ROUNDING = 1e-4
# The log odds from which the reader's word on photon noise counts without a measurement: 9 to 1.
_SURE = 2.2
# From the first `Cells.colour` to the second, the say passes from the measurement to the reader.
_CALM, _TEXTURED = 1.1, 1.25
# The measurement moves a variance by at most this factor: it takes sharp print for noise, and
# clipped noise for less.
_MOST = 1.6
# Bare counts pile up at no photons, and a gain that is read this near their step is that step.
_PILE, _NEAR_STEP = 0.05, (0.4, 1.25)
# A mosaic repeats after one of these numbers of the rows, or columns, that it uses.
_PERIODS = (1, 2, 3, 4, 6, 12)


class Estimated(NamedTuple):
    """One plane's noise, and the variance of its columns' offsets and of its rows'."""

    noise: Description
    stripes: tuple[float, float] = (0.0, 0.0)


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
    if valid is not None and (lattices := _lattices(valid)):
        *planes, valid = (np.concatenate([a[each] for each in lattices]) for a in (*planes, valid))
        psf = None
    if planes[0].ndim > 2:
        ranges = [np.ptp(sample_of(plane, valid)) for plane in planes]
        shown = planes if min(ranges) > _ROUNDING * ranges[0] else planes[:1]
        *flat, seen = (a if a is None else a.reshape(-1, *a.shape[-2:]) for a in (*shown, valid))
        measured = measure_blocks(flat, seen, psf, _PLENTY_OF_BLOCKS) or []  # type: ignore[arg-type]
    found = []
    for index, plane in enumerate(planes):
        values, own_name = sample_of(plane, valid), "gaussian" if index else name
        law, spectrum, stripes, odds = None, None, (0.0, 0.0), 0.0
        if index < len(measured):
            law, spectrum, stripes, odds = _read(measured[index], own_name, float(values.min()))
        if spectrum is None and not any(stripes):
            may_grow = own_name == "poisson" or (own_name == "auto" and odds > -_SURE)
            law = _refined(law, measure_cells(plane, valid), may_grow, own_name == "laplace")
        # The scene hides noise at the lowest frequencies, and the harm is done just above those.
        harm = 1.0 if spectrum is None else (spectrum[0] + spectrum[1]) / 2
        law = _as_named(law, values, own_name)
        found.append(Estimated(Description(law, spectrum, harm, is_estimated=True), stripes))
    return found


def _lattices(valid: np.ndarray) -> list[tuple[slice, ...]]:
    """Return the indices of coarser grids of one size that hold the valid pixels, as in a mosaic.

    Filled in, the gaps between those would look free of noise. With no such grids, it is empty.
    """
    shape, seen = valid.shape[1:], valid.max(0)
    others = (tuple(a for a in range(seen.ndim) if a != axis) for axis in range(seen.ndim))
    periods = [_periods(np.flatnonzero(seen.any(axes))) for axes in others]
    used = _phases(seen, [math.lcm(*each) for each in periods])
    if used.all():
        return []
    options = itertools.product(*periods)
    steps = min(options, key=lambda steps: (_phases(used, steps).mean(), math.prod(steps)))
    stops = [n // step * step for n, step in zip(shape, steps, strict=True)]
    starts = np.argwhere(_phases(used, steps)).tolist() if max(steps) > 1 else []
    return [(slice(None), *map(slice, start, stops, steps)) for start in starts]


def _periods(places: np.ndarray) -> list[int]:
    """Return the periods that a mosaic may have along an axis with valid pixels at these places."""
    pitch = int(np.gcd.reduce(np.diff(places))) or 1
    # A narrow strip of valid pixels is no mosaic.
    return [1] + [pitch * each for each in _PERIODS if 8 * pitch * each <= np.ptp(places) + 1]


def _phases(used: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """Say which places of a pattern of this shape are ever used, as it repeats over an array."""
    for axis, step in enumerate(steps):
        turned = np.moveaxis(used, axis, 0)
        used = np.stack([turned[start::step].any(0) for start in range(step)], axis)
    return used


def _read(
    blocks: Blocks, name: str, lowest: float
) -> tuple[Noise, tuple[float, ...] | None, tuple[float, float], float]:
    """Return the reader's law, spectrum and stripes, and its log odds that the noise grows."""
    answer = reader.read(reader.shipped_weights(), blocks.table[None], blocks.overall[None])

    def variances(logarithms: np.ndarray) -> np.ndarray:
        # In steps, so that the network's rounding errors never show in a result.
        return blocks.unit * np.exp(np.round(64 * logarithms[0].astype(float)) / 64)

    grows, is_correlated, *has_stripes = answer.odds[0].tolist()
    variance, spectrum = float(variances(answer.level)), None
    if is_correlated > 0:
        variance = mean_power(powers := variances(answer.rings))
        spectrum = tuple((powers / variance).tolist())
    law: Noise = Gaussian(math.sqrt(variance))
    if name == "poisson" or (name == "auto" and grows > _SURE):
        trust = np.exp(-2 * answer.doubt[0].astype(float))
        law = _line_through(variance, blocks.light, answer.local[0], trust / trust.sum(), lowest)
    columns, rows = (variances(answer.stripes) * (np.array(has_stripes) > 0)).tolist()
    return law, spectrum, (columns, rows), grows


def _line_through(
    variance: float, light: np.ndarray, local: np.ndarray, weights: np.ndarray, lowest: float
) -> Poisson:
    """Fit exp(local) ∝ light − zero, at this geometric mean. It prefers 0 or `lowest`."""
    dark = float(light.min())

    def shape(zero: np.ndarray | float) -> np.ndarray:
        logs = np.log(light - zero)
        return logs - (logs @ weights)[..., None]

    def gain(zero: float) -> float:
        return variance / math.exp(np.log(light - zero).mean())

    zeros = dark - variance**0.5 * np.geomspace(1e-2, 1e4, 100)
    misfits = (shape(zeros[:, None]) - (local - local @ weights)) ** 2 @ weights
    zero = float(zeros[misfits.argmin()])
    for plain in (0.0, lowest):
        if lowest >= plain < dark and (shape(plain) - shape(zero)) ** 2 @ weights < _ALIKE**2:
            return Poisson(gain(plain), offset=plain)
    return photon_law(gain(zero), zero, dark)


def _refined(
    read: Noise | None, cells: Cells | None, may_grow: bool, has_long_tails: bool
) -> Noise | None:
    """Return the law that the cells show, at a level between theirs and the reader's."""
    if cells is None:
        return read
    law: Noise | None = cells.photon_law() if may_grow else None
    law = law or Gaussian(math.sqrt(cells.even_variance(has_long_tails)))
    if read is None:
        return law
    measured, expected = law.variance(cells.mean), read.variance(cells.mean)
    doubt = float(np.clip((cells.colour(measured) - _CALM) / (_TEXTURED - _CALM), 0, 1))
    if doubt == 1 and isinstance(read, Poisson):
        return read
    ratio = float(np.median(expected / measured))
    return law.amplified(min(max(ratio ** round(doubt, 1), ratio / _MOST), ratio * _MOST))


def _as_named(law: Noise | None, values: np.ndarray, name: str) -> Noise:
    """Return the law that was asked for, with no less noise than any data has."""
    # A few bright stars must not raise the least noise of their sky.
    lowest, low, high, highest = np.percentile(values, [0.1, 10, 75, 99.9])
    spread, mean = values.clip(lowest, highest).std(dtype=float), values.mean(dtype=float)
    contrast = np.clip(2 * (high - low), spread / 300, spread)
    least = float(_LEAST_NOISE * contrast) ** 2 + float(8 * np.finfo(values.dtype).eps) ** 2
    variance = 0.0 if law is None else variance_at(law, mean)
    if isinstance(law, Poisson) and variance > least:
        step, zero = least_step(values), float(values.min())
        is_near = _NEAR_STEP[0] * step < law.gain < _NEAR_STEP[1] * step
        return Poisson(step, offset=zero) if is_near and (values == zero).mean() > _PILE else law
    variance = max(min(variance, values.var(dtype=float)), least)
    if name == "poisson":
        return Poisson(variance / max(float(mean), variance**0.5))
    return Laplace((variance / 2) ** 0.5) if name == "laplace" else Gaussian(variance**0.5)
