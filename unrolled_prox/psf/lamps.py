"""Lamps and glints in a dark picture. Each draws the kernel, even if its middle is clipped."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._checks import require
from .field import Field, sample
from .shapes import trimmed
from .sources import window

_SQUARE = np.ones((3, 3), bool)
_REACH = 64  # No trail is followed further from its brightest place, in pixels.
# A lamp outshines the rest of the picture by this many times that rest's range.
_BRIGHT = 1.5
# A trail is followed down to this share of its height.
TRAIL = 0.1
# Compression and noise spread clipped values down to this share of the top.
_NEAR_TOP = 0.95
_MOST_LAMPS = 40
# Shapes agree from this correlation on. Unrelated trails of one size reach about 0.7.
ALIKE = 0.85


class Shared(NamedTuple):
    """The shape that most lamps have, how many do, and the deviation of their log fluxes."""

    psf: np.ndarray
    members: int
    variety: float


class Lamp(NamedTuple):
    """A patch of light over its ground, and which of its pixels are clipped."""

    light: np.ndarray
    clipped: np.ndarray


def find_lamps(field: Field) -> tuple[list[Lamp], np.ndarray]:
    """Return the brightest lamps that are whole, and where any lamp or its fringe lies."""
    low, high = np.percentile(sample(field.values), [5, 85])
    bright = _BRIGHT * max(high - low, 5 * field.noise)
    field = _with_clipped_top(field)
    covered = np.zeros(field.relief.shape, bool)
    labels, _ = ndimage.label((field.relief > bright) & (field.values > high + bright), _SQUARE)
    peaks = []
    for box in ndimage.find_objects(labels):
        part = field.relief[box]
        place = np.add(np.unravel_index(part.argmax(), part.shape), [side.start for side in box])
        # Of clipped lamps the smallest show most.
        peaks.append((np.count_nonzero(field.clipped[box]), -part.max(), *place))
    lamps = []
    for *_, row, column in sorted(peaks)[: 5 * _MOST_LAMPS]:
        if not covered[row, column]:
            lamps.append(_lamp(field, np.array([row, column]), covered))
    return [lamp for lamp in lamps if lamp is not None][:_MOST_LAMPS], covered


def shape_at(field: Field, place: np.ndarray) -> np.ndarray:
    """Return the shape of the lamp or star that lies within a few pixels of `(row, column)`."""
    box = window(place, 5)
    near = field.relief[box]
    peak = np.add(np.unravel_index(near.argmax(), near.shape), [side.start for side in box])
    lamp = _lamp(_with_clipped_top(field), peak, np.zeros(field.relief.shape, bool))
    require(
        lamp is not None and near.max() > 10 * field.noise,
        f"no whole star or lamp stands out at row {place[0]:g}, column {place[1]:g}; point at one"
        " that lies apart, on a dark ground",
    )
    assert lamp is not None
    require(
        lamp.light[lamp.clipped].sum() < lamp.light.sum() / 2,
        f"the light at row {place[0]:g}, column {place[1]:g} is saturated; point at a fainter one",
    )
    return trimmed(lamp.light)


def shared_shape(lamps: list[Lamp]) -> Shared:
    """Return what the lamps have in common. Without any, that is a point."""
    if not lamps:
        return Shared(np.ones((1, 1)), 0, 0)
    shape = [fft.next_fast_len(2 * n) for n in np.max([lamp.light.shape for lamp in lamps], 0)]
    lights, clipped = (
        np.array(
            [np.pad(a, [(0, n - m) for n, m in zip(shape, a.shape, strict=True)]) for a in part]
        )
        for part in zip(*lamps, strict=True)
    )
    # Under a root, a clipped trail looks much like a faint one.
    spectra = fft.rfft2(np.sqrt(lights / lights.sum((1, 2), keepdims=True)).astype("f4"))
    likeness, shifts = np.zeros((2, len(lamps), len(lamps)))
    for index, spectrum in enumerate(spectra):
        matches = fft.irfft2(spectrum * spectra.conj(), shape).reshape(len(lamps), -1)
        likeness[index], shifts[index] = matches.max(1), matches.argmax(1)
    model = (likeness - ALIKE).clip(0).sum(1).argmax()
    # A faint lamp and a glaring one may agree only through those in between.
    members = np.flatnonzero((likeness[likeness[model] > ALIKE] > ALIKE).any(0))
    moves = np.transpose(np.unravel_index(shifts[model].astype(int), shape)) + np.array(shape) // 4
    lights, clipped = (
        np.array([np.roll(each[i], moves[i], (0, 1)) for i in members])
        for each in (lights, clipped)
    )
    (tight,) = ndimage.find_objects(lights.any(0).astype(int))
    kernel, fluxes = _common_factor(lights[:, *tight], clipped[:, *tight])
    return Shared(trimmed(kernel), len(members), float(np.log(fluxes).std()))


def _with_clipped_top(field: Field) -> Field:
    """Take the brightest pixels for mere bounds. If they are not, that loses only a few."""
    return replace(
        field, clipped=field.clipped | (field.values > _NEAR_TOP * np.nanmax(field.values))
    )


def _lamp(field: Field, peak: np.ndarray, covered: np.ndarray) -> Lamp | None:
    """Mark the patch round a peak as covered, and return it unless it is cut off."""
    box = window(peak, _REACH)
    place, relief = tuple(peak - [side.start for side in box]), field.relief[box]
    # A trail ends where it sinks into the ground's own detail.
    level = max(TRAIL * relief[place], 3 * np.median(np.abs(relief)))
    labels, _ = ndimage.label(relief >= min(level, relief[place]), _SQUARE)
    body = labels == labels[place]
    patch = ndimage.binary_dilation(body, _SQUARE, 2)
    around = ndimage.binary_dilation(patch, _SQUARE)
    covered[box] |= around
    values = field.values[box]
    if body.sum() > body[1:-1, 1:-1].sum() or np.isnan(values[body]).any():
        return None
    ring = sample(values[around & ~patch])
    if not ring.size or values[place] <= np.median(ring):
        return None
    (tight,) = ndimage.find_objects(patch.astype(int))
    light = np.nan_to_num(values - np.median(ring)).clip(0) * patch
    return Lamp(light[tight].astype(float), (field.clipped[box] & patch)[tight])


def _common_factor(lights: np.ndarray, clipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit lights[i] = a[i]·k by alternating least squares, where a clipped pixel is a bound."""
    trust = 1 / (1 + clipped.sum((1, 2))) ** 2
    kernel = np.average(lights / lights.sum((1, 2), keepdims=True), 0, trust)
    for _ in range(30):
        seen = kernel * ~clipped
        fluxes = (seen * lights).sum((1, 2)) / (seen**2).sum((1, 2)).clip(1e-30)
        fluxes = np.maximum(fluxes, lights.sum((1, 2)))[:, None, None]
        shapes = np.where(clipped, np.maximum(lights / fluxes, kernel), lights / fluxes)
        # A neighbour or a lamp of another size is far from the rest, and so counts for little.
        misfits = ((shapes - kernel) ** 2).sum((1, 2), keepdims=True) / (kernel**2).sum()
        weights = np.where(clipped & (shapes == kernel), 1e-3, 1) / (misfits + 0.01)
        kernel = (weights * shapes).sum(0) / weights.sum(0)
        kernel /= kernel.sum()
    # What is left of the grounds is a faint haze.
    return kernel * (kernel > 0.01 * kernel.max()), fluxes
