"""How far a scene has moved between two frames, and whether they show the same one."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

# The scales, in pixels, between which detail is compared: coarser is the ground, finer is aliased.
_FINEST, _COARSEST = 0.8, 4.0
# In typical sizes of that detail: no one thing, such as a cosmic ray, counts for more.
_MOST = 4.0
# Frames of one scene share all their detail but the noise, and those of two scenes next to none.
_LEAST_LIKENESS = 0.5
# In standard deviations of what the same waves share with random phases:
# chance passes this at one shift in a billion.
_CLEAR = 6.0
# The factor by which a noise's variance may be more than was read.
_MISREAD = 1.5


class Exposure(NamedTuple):
    """A frame's brightness, where it is valid, its PSF on the same pixels, and its noise's σ."""

    values: np.ndarray
    valid: np.ndarray
    psf: np.ndarray
    sigma: float


class Match(NamedTuple):
    """How two frames compare.

    Attributes:
        shift: Of the scene, from the first to the second.
        is_clear: Whether they agree there beyond what chance does.
        differs: Whether both have detail, of which they share little.
    """

    shift: tuple[float, ...]
    is_clear: bool
    differs: bool


def match(first: Exposure, second: Exposure, shift: tuple[float, ...] | None = None) -> Match:
    """Compare two frames at a shift, or else at the likeliest of up to half their size."""
    # Each is blurred by the other's PSF, so that they differ by the shift alone.
    (a, noise_a), (b, noise_b) = _detail(first, second.psf), _detail(second, first.psf)
    if shift is None:
        sums = signal.correlate(b, a, "same", "fft")
        whole = np.array(np.unravel_index(sums.argmax(), sums.shape)) - np.array(a.shape) // 2
    else:
        whole = np.rint(shift).astype(int)
    a, b = _overlap(a, -whole), _overlap(b, whole)
    weights = (_overlap(first.valid, -whole) & _overlap(second.valid, whole)) * _taper(a.shape)
    if not weights.any():
        return Match(tuple(whole.tolist()) if shift is None else shift, False, False)
    a, b = (array * weights / np.sqrt((weights**2).sum()) for array in (a, b))
    cross = (fft.fftn(b) * fft.fftn(a).conj()).ravel() / a.size
    angles = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in a.shape), indexing="ij")
    waves = np.reshape(angles, (a.ndim, -1))
    rest = np.zeros(a.ndim) if shift is None else np.array(shift) - whole
    for _ in range(5 * (shift is None)):  # Newton's steps to the top of the correlation.
        turned = cross * np.exp(1j * (rest @ waves))
        step = np.linalg.lstsq((waves * turned.real) @ waves.T, waves @ turned.imag, rcond=1e-3)[0]
        rest = (rest - step).clip(-1, 1)
    cross = cross * np.exp(1j * (rest @ waves))
    shared = cross.real.sum()
    # The detail that each surely has, though its noise may have been read too low.
    own = [(array**2).sum() - _MISREAD * noise for array, noise in ((a, noise_a), (b, noise_b))]
    differs = min(own) > 0 and shared < _LEAST_LIKENESS * np.sqrt(own[0] * own[1])
    # Lines of print put most of the power in a few waves, which alone could agree by chance.
    evened = cross / np.sqrt(abs(cross)).clip(1e-100, None)
    is_clear = not differs and any(
        c.real.sum() > _CLEAR * np.linalg.norm(c) for c in (cross, evened)
    )
    return Match(tuple((whole + rest).tolist()), bool(is_clear), bool(differs))


def _overlap(array: np.ndarray, steps: np.ndarray) -> np.ndarray:
    pairs = zip(steps, array.shape, strict=True)
    return array[tuple(slice(max(step, 0), max(n + min(step, 0), 0)) for step, n in pairs)]


def _taper(shape: tuple[int, ...]) -> np.ndarray:
    windows = (signal.windows.tukey(length + 2, 0.2)[1:-1] for length in shape)
    return functools.reduce(np.multiply.outer, windows)


def _detail(frame: Exposure, psf: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the band that is compared, and the variance of the noise in it."""

    def band(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        ground, weight = (ndimage.gaussian_filter(a, _COARSEST) for a in (values * valid, valid))
        detail = (values - ground / weight.clip(1e-6, None)) * valid
        return ndimage.gaussian_filter(signal.fftconvolve(detail, psf, "same"), _FINEST)

    detail = band(frame.values, frame.valid * 1.0)
    point = signal.unit_impulse([n + 32 for n in psf.shape], "mid")
    noise = frame.sigma**2 * float((band(point, np.ones_like(point)) ** 2).sum())
    limit = _MOST * max(np.quantile(abs(detail[frame.valid]), 0.9), np.sqrt(noise))
    return detail.clip(-limit, limit), noise
