"""A scene's contrast and its noise, measured on the device."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..functions.fidelity import valid_mean
from ..noise.laws import Noise, Poisson
from ..operators.bands import per_item

# A scene is taken to have at least this fraction of the noise's standard deviation.
LEAST_CONTRAST = 0.2
# The side of the window in which the light that sets a pixel's noise is averaged.
_LOCAL = 5


class Statistics(NamedTuple):
    """The two numbers that set a scene's regularisation, each of shape `(batch,)`, in data units.

    Attributes:
        contrast: The standard deviation s of the observation without its noise.
        sigma: The noise's root mean square σ.
    """

    contrast: Tensor
    sigma: Tensor

    @classmethod
    def of(cls, observed: Tensor, noise: Noise, mask: Tensor | None = None) -> "Statistics":
        """Measure `(batch, channel, *spatial)` data over its valid pixels."""
        if mask is not None:
            observed = torch.where(mask, observed, 0)
        mean = valid_mean(observed, mask)
        variance = valid_mean((observed - per_item(mean, observed)) ** 2, mask)
        noise_variance = noise.variance(mean)
        least = LEAST_CONTRAST**2 * noise_variance
        return cls(torch.maximum(variance - noise_variance, least).sqrt(), noise_variance.sqrt())


def variance_of(values: Tensor, valid: Tensor | None, law: Noise) -> Tensor:
    """Return each pixel's variance. A photon count is too noisy to tell its own."""
    return local_variance(values, valid, law) if isinstance(law, Poisson) else law.variance(values)


def local_variance(values: Tensor, valid: Tensor | None, law: Noise, photons: int = 1) -> Tensor:
    """Return each pixel's variance from the light around it, for `(batch, 1, *spatial)` data.

    Where none came, so many `photons` in the whole window are as good a guess.
    """
    ndim = values.ndim - 2

    def local_mean(array: Tensor) -> Tensor:
        padded = functional.pad(array, [_LOCAL // 2] * 2 * ndim, "replicate")
        return getattr(functional, f"avg_pool{ndim}d")(padded, _LOCAL, 1)

    light = local_mean(values if valid is None else values * valid)
    if valid is not None:
        light = light / local_mean(valid.to(values)).clamp_min(_LOCAL**-ndim)
    gain = per_item(getattr(law, "gain", 0.0), values)
    return law.variance(light) + photons * gain**2 / _LOCAL**ndim
