"""How soft a stack's scene is taken to be, and the blur that makes it so.

Most specimens have little detail as fine as a voxel, and noise has much. So the scene is x with a
weight on its neighbours in the plane, and H includes that blur. It would merge walls that are one
voxel thin, so it goes if the data shows that the scene has such detail.
"""

import math

import numpy as np
from scipy import fft
from torch import Tensor

from ..operators.differences import plus_neighbours
from .scene import beyond

# On simulated specimens the gain levels off at this weight.
_WEIGHT = 0.3
# The rule is trained on PSFs of up to this σ in pixels. Under a wider one it gathers noise into
# beads, so the blur is applied once more for each pixel² that σ² is larger, up to so many times.
_FINE, _MOST_PASSES = 3.0, 16
# Bands of frequency in the plane, in cycles per pixel.
_MIDDLE, _FINEST = (1 / 8, 1 / 4), (1 / 3, 1 / 2)
# Simulated specimens that lose by softening have more than this share of the middle band's power
# in the finest. It counts only as far as it exceeds so many of its standard errors.
_SHARP, _DOUBT = 0.06, 3.0
# With fewer voxels along an axis, a band is empty or the noise cannot be told from the scene.
_FEWEST = 8


def fineness_of(psf: np.ndarray) -> float:
    """Return σ in pixels of the Gaussian that is as wide as the PSF's brightest plane, or 1."""
    plane = psf[psf.max((1, 2)).argmax()]
    area = np.count_nonzero(plane > plane.max() / 2)
    return max(round(math.sqrt(area / (2 * math.pi * math.log(2))), 1), 1.0)


def softness_of(stacks: np.ndarray, psf: np.ndarray) -> float:
    """Return the neighbours' weight, over all passes, for `(patch, plane, row, column)` data."""
    passes = min(1 + max(fineness_of(psf) ** 2 - _FINE**2, 0), _MOST_PASSES)
    return round(_WEIGHT * passes * (1 - beyond(_finest_share(stacks, psf), _SHARP)), 2)


def passes_of(softness: float) -> int:
    """Return how many pixels `softened` reaches."""
    return math.ceil(softness / _WEIGHT)


def softened(array: Tensor, softness: float) -> Tensor:
    """Blur each plane along both axes, by passes of [w, 1, w] whose w sum to the softness."""
    passes = passes_of(softness)
    for axis in (-2, -1) * passes:
        weight = softness / passes
        array = plus_neighbours(array, array, axis, weight).div_(1 + 2 * weight)
    return array


def _finest_share(stacks: np.ndarray, psf: np.ndarray) -> float:
    """Return the scene's power in the finest band over the middle one's, less what is in doubt."""
    shape = stacks.shape[1:]
    if min(shape) < _FEWEST:
        return 0.0
    cut = [slice(max(m - n, 0) // 2, (m + n) // 2) for m, n in zip(psf.shape, shape, strict=True)]
    window = np.outer(*[np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape[1:]])
    # What all planes share is left out, as it may be the camera's own pattern.
    power = (abs(fft.rfftn(stacks * window.astype("f4"), shape)[:, 1:]) ** 2).mean(0, float)
    passed = abs(fft.rfftn(psf[*cut], shape)[1:]) ** 2
    frequency = np.maximum(abs(fft.fftfreq(shape[1]))[:, None], fft.rfftfreq(shape[2]))
    bands = [(low < frequency) & (frequency <= high) for low, high in (_MIDDLE, _FINEST)]
    (middle, _), (finest, error) = (_scene_power(power[:, b], passed[:, b]) for b in bands)
    # No scene is sharper than points. A fit that says so is of a band that the PSF hardly passes.
    return (min(finest, middle) - _DOUBT * error) / middle if middle > 0 else 0.0


def _scene_power(power: np.ndarray, passed: np.ndarray) -> tuple[float, float]:
    """Fit power = S·passed + noise, and return S with its standard error.

    Both are `(frequency in depth, frequency in the plane)`. Planes have independent noise, so it
    is the same along the first axis, and neither its level nor its colour need be known.
    """
    passed = passed - passed.mean(0)
    total = float((passed**2).sum()) + 1e-300
    noise = np.median(power, 0) / np.log(2)  # Its power has an exponential law.
    return float((power * passed).sum()) / total, float(np.linalg.norm(noise * passed)) / total
