"""The spectrum of correlated noise, as demosaicing, resampling, drizzling and JPEG leave it.

It is held as the power in six rings of spatial frequency along the last two axes. White noise has
its variance in every ring.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..operators.grid import Grid

# The side of the blocks in which powers are measured.
SIDE = 16
# The rings' bounds and middles, as shares of the Nyquist frequency.
_BOUNDS = (0.07, 0.15, 0.28, 0.45, 0.7, 1.0, 1.5)
RINGS = (0.11, 0.215, 0.365, 0.575, 0.85, 1.12)
_ON_AXIS = (0.15, 0.45, 0.7, 1.0)


def powers_of(noise: np.ndarray) -> np.ndarray:
    """Return the power in each of the `RINGS` of a 2-D sample of noise alone."""
    rows, columns = (n // SIDE for n in noise.shape)
    blocks = (
        noise[: rows * SIDE, : columns * SIDE].reshape(rows, SIDE, columns, SIDE).swapaxes(1, 2)
    )
    cosines, bands = _bands()
    return ((cosines @ blocks @ cosines.T) ** 2).mean((0, 1)).ravel() @ bands[:, : len(RINGS)]


def mean_power(powers: Sequence[float] | np.ndarray) -> float:
    """Return the variance of noise with these powers in the `RINGS`."""
    return float((_bands()[1][:, : len(RINGS)] > 0).mean(0) @ np.asarray(powers))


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


def band_powers(blocks: np.ndarray) -> np.ndarray:
    """Return `(block, band)` powers: the rings, the corner, each half of these, and the axes."""
    cosines, bands = _bands()
    ramp = np.linspace(-1, 1, SIDE)
    for slope in (ramp, ramp[:, None]):  # A sloping sky would leak into every ring.
        blocks = blocks - slope * (blocks * slope).mean((1, 2), keepdims=True) / (ramp**2).mean()
    return ((cosines @ blocks @ cosines.T) ** 2).reshape(len(blocks), -1) @ bands


def passed_by(psf: np.ndarray | None) -> np.ndarray:
    """Return the share of a scene's power that a blur passes in each band."""
    bands = _bands()[1]
    if psf is None:
        return np.ones(bands.shape[1])
    flat = psf.reshape(-1, *psf.shape[-2:]).sum(0)
    down, across = (
        np.exp(1j * np.pi * np.outer(np.arange(SIDE) / SIDE, np.arange(n))) for n in flat.shape
    )
    power = abs(down @ flat @ across.T) ** 2 + abs(down.conj() @ flat @ across.T) ** 2
    return power.ravel() @ bands / 2


@functools.cache
def _bands() -> tuple[np.ndarray, np.ndarray]:
    """Return the DCT's matrix, and the weights that average its coefficients over each band."""
    index = np.arange(SIDE)
    cosines = np.cos(np.pi * np.outer(index, index + 0.5) / SIDE)
    down, across = np.meshgrid(index / SIDE, index / SIDE, indexing="ij")
    radius = np.hypot(down, across)
    rings = [(radius >= low) & (radius < high) for low, high in itertools.pairwise(_BOUNDS)]
    masks = [*rings, radius >= 1.15]
    for along, other in ((down, across), (across, down)):
        masks += [ring & (along > other) & (other > 0) for ring in rings[1:]]
        masks += [
            (other == 0) & (along >= low) & (along < high)
            for low, high in itertools.pairwise(_ON_AXIS)
        ]
    bands = np.stack(masks, -1).reshape(SIDE**2, -1)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True), bands / bands.sum(0)
