"""How wrong a PSF is for a photograph, as a level of noise.

A picture's power spectrum should be a falling power law times |H|², plus the noise. Where a PSF is
too wide or of the wrong shape, the picture has power that H would have removed, and deblurring
would amplify that like noise. So the spectrum is fitted, by maximum likelihood, as

    A·(f² + f₀²)^(−α/2)·(|H|² + ε·E) + σ²

where E is the squared change of H when the PSF is made a fifth narrower or wider.
"""

import math
from typing import Any

import numpy as np

_SIDE, _LEAST_SIDE, _MOST_SAMPLES = 192, 48, 1500
# A few holes can be filled without adding power of their own.
_LEAST_SEEN = 0.99
_SLOPES = np.array([0.4, 1.0, 1.6, 2.2, 2.8, 3.4], np.float32)
# In cycles per pixel: up to here the spectrum of print or of a texture is level.
_KNEES = np.array([0, 0.06, 0.2], np.float32)
# The degrees of freedom of a power's scatter. Gratings and lines of text put peaks in a spectrum.
_FREEDOM = 4.0
_ERRORS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3], np.float32)
# The gain in log-likelihood from which an error counts fully: for each frequency, and in all.
_EVIDENCE, _TOTAL_EVIDENCE = 0.02, 5
# Below this share of that, it does not count at all.
_DOUBT = 0.25
# A wrong PSF errs most at edges, where it does more harm than even noise of that power.
_HARM = 3.0


def mismatch_variance(
    plane: np.ndarray, valid: np.ndarray | None, psf: np.ndarray, variance: float
) -> float:
    """Return the variance to add to that of a 2-D image's noise; 0 if the PSF explains it."""
    middle = tuple(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in plane.shape)
    crop = plane[middle]
    if min(crop.shape) < max(_LEAST_SIDE, *psf.shape):
        return 0.0
    if valid is not None and not (seen := valid[middle]).all():
        from scipy import ndimage

        total, count = (ndimage.uniform_filter(a * 1.0, 5) for a in (crop * seen, seen))
        if seen.mean() < _LEAST_SEEN or count.min() < 0.1:
            return 0.0
        crop = np.where(seen, crop, total / count)
    # The window ties neighbouring frequencies, so every second one is enough.
    down, across = np.fft.fftfreq(len(crop))[::2], np.fft.rfftfreq(crop.shape[1])[::2]
    window = np.outer(*map(np.hanning, crop.shape))
    spectrum = np.fft.rfft2((crop - crop.mean()) * window)[::2, ::2]
    power, frequency = abs(spectrum) ** 2 / (window**2).sum(), np.hypot(down[:, None], across)

    def transfer(stretch: float, shift: tuple[float, float] = (0, 0)) -> np.ndarray:
        rows, columns = (
            np.exp(-2j * np.pi * np.outer(stretch * f + s / side, np.arange(n) - n // 2))
            for f, s, side, n in zip((down, across), shift, crop.shape, psf.shape, strict=True)
        )
        return rows @ psf @ columns.T

    # It also fills the narrow zeros of H.
    passed: Any = (
        sum(
            abs(transfer(1, shift)) ** 2
            for shift in ((0.8, 0.8), (-0.8, -0.8), (0.8, -0.8), (-0.8, 0.8))
        )
        / 4
    )
    exact = transfer(1)
    error = abs(transfer(0.8) - exact) ** 2 + abs(transfer(1.2) - exact) ** 2
    # Only frequencies at which some of the scene could show tell anything.
    scene = crop.var() * 0.01 / (frequency**2 + 1e-6)
    # Ruled lines and stripes put all their power on the axes.
    is_usual = (frequency > 4 / min(crop.shape)) & (down[:, None] != 0) & (across != 0)
    telling = np.flatnonzero(is_usual & (scene * (passed + error) > variance / 3))
    if len(telling) < 50:
        return 0.0
    telling = telling[:: 1 + len(telling) // _MOST_SAMPLES]
    power, passed, error, frequency = (
        array.ravel()[telling].astype(np.float32)
        for array in (power / variance, passed, error, frequency)
    )

    # The plain spectra are few and quick to fit, and mostly settle that the PSF is right.
    for knees, slopes in ((_KNEES[:1], _SLOPES[1:]), (_KNEES, _SLOPES)):
        scenes = ((frequency**2 + knees[:, None, None] ** 2) ** (-slopes[:, None] / 2)).reshape(
            -1, len(power)
        )
        costs, levels = _fitted(power, scenes[:, None] * (passed + _ERRORS[:, None] * error))
        best, index = np.unravel_index(costs.argmin(), costs.shape)
        evidence = (costs[:, 0].min() - costs[best, index]) / (
            _EVIDENCE + _TOTAL_EVIDENCE / len(power)
        )
        belief = float(np.clip((evidence - _DOUBT) / (1 - _DOUBT), 0, 1))
        if not belief > 0:
            return 0.0
    # White noise does as much harm if a Wiener filter lets as much of it through.
    scene = levels[best, index] * scenes[best]
    wrong = scene * _ERRORS[index] * error
    gain = passed * (scene / (scene * passed + wrong + 1)) ** 2
    excess = _HARM * belief**2 * variance * float(gain @ wrong / gain.sum())
    return excess if math.isfinite(excess) else 0.0


def _fitted(power: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit level·shape + 1 to the powers, for `(..., frequency)` shapes. Return costs and levels."""
    level = (power.sum() / shapes.sum(-1))[..., None]
    for _ in range(5):
        scene = level * shapes
        trust, ratio = scene / (scene + 1), power / (scene + 1)
        step = (trust * ratio / (_FREEDOM + ratio)).sum(-1) * (_FREEDOM + 1) / trust.sum(-1)
        level = level * step[..., None].clip(0.05, 20) ** 1.5
    expected = level * shapes + 1
    surprise = (_FREEDOM + 1) * np.log1p(power / expected / _FREEDOM)
    return (np.log(expected) + surprise).mean(-1), level
