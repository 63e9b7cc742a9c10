"""The noise of one channel as a detector makes it: a variance per pixel, and a spectrum."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._arrays import Array
from .compression import compression_variance
from .estimation import estimate_noise, sample_of
from .laws import Gaussian, Noise, variance_at
from .spectrum import mean_power, ring_powers


@dataclass(frozen=True)
class Description:
    """Plain numbers for one plane, or tensors for a batch of them.

    Attributes:
        law: How a pixel's variance follows from its light.
        spectrum: The power in each of `spectrum.RINGS` over the variance; None for white noise.
        harm: For methods that know only white noise: the variance of white noise that does as
            much harm, over this noise's.
        error: For those methods too: a variance to add to every pixel's, for an inexact PSF.
        measured: The variance of each pixel, if the instrument gives it. It outranks the law.
        is_estimated: Whether all this was read from the data, and so may be off.
    """

    law: Noise
    spectrum: tuple[float, ...] | Tensor | None = None
    harm: float | Tensor = 1.0
    error: float | Tensor = 0.0
    measured: Tensor | None = None
    is_estimated: bool = False

    def variance(self, expected: Array) -> Array:
        """Return the variance of each pixel, given its expected value."""
        return self.law.variance(expected) if self.measured is None else self.measured

    def stronger(self, factor: float) -> "Description":
        """Return the noise as doing `factor` times the harm, at every frequency."""
        spectrum = self.spectrum * factor if isinstance(self.spectrum, Tensor) else self.spectrum
        return replace(self, spectrum=spectrum, harm=self.harm * factor, error=self.error * factor)


def describe(
    plane: np.ndarray,
    valid: np.ndarray | None,
    psf: np.ndarray | None,
    name: str,
    *,
    measured: np.ndarray | None = None,
    brightness: Description | None = None,
) -> Description:
    """Estimate the noise of a `(*spatial)` image with values of order 1.

    Args:
        plane: The image.
        valid: Where its pixels count.
        psf: Its blur.
        name: One of `estimation.NAMES`.
        measured: The variance of each pixel. Only the spectrum is then estimated.
        brightness: If the plane is a colour difference, the noise of the picture's brightness, as
            `Gaussian`. Cameras and JPEG smooth the colour, which hides its noise without removing
            it, so it is taken to do no less harm.
    """
    level, most, least = float(np.median(sample_of(plane, valid))), None, 0.0
    if brightness is not None:
        variance = variance_at(brightness.law, 0)
        least = variance * float(brightness.harm)
        most = (
            None
            if brightness.spectrum is None
            else [2 * variance * float(p) for p in brightness.spectrum]
        )
    elif psf is not None:
        least = compression_variance(plane)
    is_white = brightness is not None and most is None
    powers = None if is_white else ring_powers(plane, valid, psf, most)
    if measured is not None:
        variances = sample_of(measured, valid)
        typical = float(variances.clip(None, np.percentile(variances, 90)).mean())
        law: Noise = Gaussian(math.sqrt(typical))
    else:
        law = estimate_noise(plane, valid, name, least if powers is None else 0.0)
    if powers is None:
        return Description(law, is_estimated=measured is None)
    # The law is measured in the finest detail, which holds only a part of correlated noise.
    variance = mean_power(powers)
    if measured is None:
        law = law.amplified(variance / variance_at(law, level))
    # The scene hides noise at the lowest frequencies, and the harm is done just above those.
    harm = max(float(powers[:2].mean()), least) / variance
    return Description(
        law, tuple((powers / variance).tolist()), harm, is_estimated=measured is None
    )
