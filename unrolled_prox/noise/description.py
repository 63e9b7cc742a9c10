"""The noise of one channel as a detector makes it: a variance per pixel, and a spectrum."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._arrays import Array
from .laws import Noise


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
