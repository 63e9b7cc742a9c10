"""What the noise reader is shown of an image: a table of logarithms, one row for each block.

Each is a ratio of powers, so the table is the same in any units and above any offset.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import evenly
from .spectrum import SIDE, band_powers, passed_by
from .stripes import banded_steps

# The share of a block's pixels that must be valid, and the least number of blocks to learn from.
_LEAST_VALID, _FEWEST = 1 / 3, 4
# The reader trains on at most this many blocks, and takes any more as no surer.
_PLENTY = 40
_NEARLY = 0.9
_QUANTILES = (0.3, 0.6, 0.9, 1.0)
# How many bands a plane is shown of the picture's other planes, and of the PSF.
_SHARED_BANDS = 7
# Logarithms stop this far below the unit, and are divided by 4 to be of order 1.
_FAINT = 1e-4


class Blocks(NamedTuple):
    """The blocks of one plane.

    Attributes:
        table: `(block, feature)`, in float32.
        overall: The features of the whole plane.
        unit: The variance that the logarithms are relative to.
        light: Each block's mean, of the picture's first plane.
        places: Each block's patch, top and left.
    """

    table: np.ndarray
    overall: np.ndarray
    unit: float
    light: np.ndarray
    places: np.ndarray


def measure_blocks(
    planes: Sequence[np.ndarray], valid: np.ndarray | None, psf: np.ndarray | None, most: int
) -> list[Blocks] | None:
    """Return up to `most` blocks of each plane, or None if too few hold anything to read.

    Args:
        planes: One, or a picture's brightness and colour differences; `(patch, row, column)`.
        valid: Where their pixels count.
        psf: Their blur.
        most: How many blocks are plenty.
    """
    if min(planes[0].shape[-2:]) < SIDE:
        return None
    places = _places(planes[0].shape, 4 * most)
    seen = np.ones((len(places), SIDE, SIDE), bool) if valid is None else cut(valid, places)
    first = cut(planes[0], places)
    is_usable = seen.mean((1, 2)) >= _LEAST_VALID
    # A constant block is padding, or clipped, or has had no photon.
    varies = np.where(seen, first, -np.inf).max((1, 2)) > np.where(seen, first, np.inf).min((1, 2))
    chosen = np.flatnonzero(is_usable & varies)
    if len(chosen) < _FEWEST:
        return None
    constant = 1 - len(chosen) / is_usable.sum()
    whole = chosen[_fullest(seen[chosen])]
    chosen = whole if len(whole) >= _FEWEST else chosen
    chosen = chosen[evenly(len(chosen), most)]
    places, seen = places[chosen], seen[chosen]
    blocks = [_filled(cut(plane, places).astype(float), seen) for plane in planes]
    own = [_textures(each) for each in blocks]
    light, passed = blocks[0].mean((1, 2)), np.log(passed_by(psf) + _FAINT) / 4
    low, high = blocks[0].min(), blocks[0].max()
    ends = [((blocks[0] == end) & seen).mean((1, 2)) for end in (low, high)]
    rank = np.searchsorted(np.sort(light), light) / len(light)
    steps = np.diff(np.unique(blocks[0][:: 1 + len(light) // 8][seen[:: 1 + len(light) // 8]]))

    found = []
    for index, (plane, (powers, shapes, unit)) in enumerate(zip(planes, own, strict=True)):
        others = [each[0] for each in (own[:1] if index else own[1:])]
        beside = _logarithm(np.mean(others, 0)[:, :_SHARED_BANDS], unit) if others else None
        heights = [_logarithm((light - dark) ** 2, own[0][2]) / 2 for dark in (light.min(), low)]
        table = np.column_stack(
            [
                _logarithm(powers, unit),
                shapes,
                np.zeros((len(light), _SHARED_BANDS)) if beside is None else beside,
                *heights,
                2 * rank - 1,
                *np.sqrt(ends),
                2 * np.sqrt(1 - seen.mean((1, 2))),
            ]
        )
        overall = [
            *passed,
            psf is not None,
            len(planes) > 1,
            index > 0,
            constant,
            np.log(min(len(light) / _PLENTY, 1)),
            _logarithm(np.array(steps.min(initial=high - low) ** 2), own[0][2]),
            *_stripes(plane, valid, unit),
            *_stripes(plane.swapaxes(1, 2), None if valid is None else valid.swapaxes(1, 2), unit),
        ]
        found.append(Blocks(table.astype("f4"), np.array(overall, "f4"), unit, light, places))
    return found


def cut(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the blocks of a `(patch, row, column)` array at these places."""
    return sliding_window_view(array, (SIDE, SIDE), (1, 2))[tuple(places.T)]


def _places(shape: Sequence[int], most: int) -> np.ndarray:
    starts = [np.linspace(0, n - SIDE, -(-n // SIDE)).astype(int) for n in shape[1:]]
    counts = shape[0], *map(len, starts)
    patch, row, column = np.unravel_index(evenly(int(np.prod(counts)), most), counts)
    return np.column_stack([patch, starts[0][row], starts[1][column]])


def _fullest(seen: np.ndarray) -> np.ndarray:
    """Say which blocks or patches have about as many valid pixels as the best do.

    The others lie across the edge of a margin, where what is filled in looks free of noise.
    """
    shares = seen.mean((1, 2))
    return shares >= _NEARLY * np.quantile(shares, _NEARLY)


def _filled(blocks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Give each invalid pixel a mean of the valid ones near it, so that its value never counts."""
    if seen.all():
        return blocks
    index = np.arange(SIDE)
    near = np.exp(-2.0 * abs(index[:, None] - index))
    total, weight = (near @ array @ near for array in (np.where(seen, blocks, 0), 1.0 * seen))
    return np.where(seen, blocks, total / weight)


def _textures(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each block's powers, features of its shape that have no units, and a typical power.

    White noise has about its variance in each power. Quantiles tell even noise from a few edges.
    """
    blocks = blocks - blocks.mean((1, 2), keepdims=True)
    across, down = np.diff(blocks, axis=2), np.diff(blocks, axis=1)
    bends = np.diff(across, axis=2)[:, 1:-1], np.diff(down, axis=1)[:, :, 1:-1]
    finest = np.diff(np.diff(blocks, 2, 1), 2, 2) / 6
    halved = (blocks[:, ::2] + blocks[:, 1::2]) / 2
    halved = halved[:, :, ::2] + halved[:, :, 1::2]
    coarse = np.diff(np.diff(halved, axis=1), axis=2) / 2
    slopes = (across[:, 1:] ** 2 + down[:, :, 1:] ** 2) / 4
    curvature = (bends[0] + bends[1]) / 20**0.5
    squares = [finest**2, curvature**2, slopes, coarse**2]
    # The calmest small squares lie between the strokes of print, and between stars.
    squares += [_pooled(finest**2, 4), _pooled(curvature**2, 4), _pooled(slopes, 3)]
    columns = [band_powers(blocks)]
    for index, square in enumerate(squares):
        ordered = np.sort(square.reshape(len(blocks), -1))
        shares = np.array(_QUANTILES if index < 4 else (0, 0.2, 0.5))
        columns.append(ordered[:, (shares * (ordered.shape[1] - 1)).astype(int)])
    fine, variance = squares[0].mean((1, 2)), (blocks**2).mean((1, 2))
    powers = np.column_stack([*columns, fine, variance])
    unit = float(_quantiles(fine + 1e-6 * variance, 0.3)[0] + 1e-12 * variance.mean() + 1e-60)
    shapes = [
        np.arcsinh((a * a * a).mean((1, 2)) / ((a * a).mean((1, 2)) + _FAINT * unit) ** 1.5)
        for a in (blocks, curvature)
    ]
    return powers, np.column_stack([*shapes, np.sqrt((across == 0).mean((1, 2)))]), unit


def _pooled(squares: np.ndarray, side: int) -> np.ndarray:
    windows = _windows(squares.shape[1], side)
    return windows @ squares @ windows.T


@functools.cache
def _windows(length: int, side: int) -> np.ndarray:
    offsets = np.arange(length) - np.arange(0, length - side + 1, 2)[:, None]
    return ((offsets >= 0) & (offsets < side)) / side


def _stripes(plane: np.ndarray, valid: np.ndarray | None, unit: float) -> np.ndarray:
    """Describe what the steps between columns have in common from top to bottom."""
    patches, rows, columns = (np.arange(n) for n in plane.shape)
    if valid is not None and valid.any():
        patches = patches[valid.any((1, 2))]
        patches = patches[_fullest(valid[patches])]
        used = valid[patches].any(0)
        rows, columns = rows[used.any(1)], columns[used.any(0)]
    patches = patches[evenly(len(patches), 1 + 2**16 // (len(rows) * len(columns)))]
    box = np.ix_(patches, rows[:: 1 + len(rows) // 256], columns)
    values, seen = plane[box] / unit**0.5, None if valid is None else valid[box]
    sample = np.diff(values[:, ::4]) ** 2
    sample = sample if seen is None else sample[(seen[:, ::4, 1:] & seen[:, ::4, :-1])]
    steps = banded_steps(values, seen, _quantiles(sample, 0.5) + 1 if sample.size else 1.0)
    features = []
    # Whole steps and their changes, as stripes are independent and the scene's slopes are not.
    for detail in (steps / 2**0.5, np.diff(steps, 2) / 20**0.5):
        shared, error = detail.mean(1) ** 2, detail.var(1) / detail.shape[1]
        features += [*_quantiles(shared, 0.5, 0.95), shared.mean(), *_quantiles(error, 0.5)]
        features += [*_quantiles(shared / (error + _FAINT), 0.3, 0.7)]
    return _logarithm(np.array(features), 1)


def _quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    return np.sort(values, None)[[int(share * (values.size - 1)) for share in shares]]


def _logarithm(power: np.ndarray, unit: float) -> np.ndarray:
    return np.log(np.minimum(power / unit, 1e12) + _FAINT) / 4
