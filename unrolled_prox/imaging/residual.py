"""What a result leaves unexplained of its data."""

import torch
from torch import Tensor

from ..operators.bands import per_item
from .light import Estimate, measured
from .view import View

# In standard deviations: no one pixel counts for more, or a bright star would stand for its sky.
_MOST = 5.0


def in_noise_units(view: View, predicted: Tensor) -> Tensor:
    """Return (y − Hx) / σ for a `(picture, channel, *spatial)` prediction; 0 where y is unknown."""
    data = view.as_channels(view.noise.law.signal(view.values))
    residual, counted = (data - predicted) * noise_variance(view, predicted).rsqrt(), measured(view)
    return residual if counted is None else residual * counted


def noise_variance(view: View, predicted: Tensor) -> Tensor:
    """Return each pixel's variance, with the allowance for an inexact PSF."""
    noise, values = view.noise, view.values
    expected = predicted + (values - noise.law.signal(values)) if view.planes == 1 else values
    variance = noise.variance(expected) + per_item(noise.error, values)
    # Each colour has a third of each plane's noise.
    return variance[:, 0].unflatten(0, (-1, view.planes)).mean(1, keepdim=True)


def tally(view: View, estimate: Estimate, part: tuple[slice, ...]) -> Tensor:
    """Return `(picture, 4)` sums over a part of the view, which add up over the parts.

    They are the count of values, their squared residuals in units of the noise, the light that the
    estimate has gained, and the data's light above the floor.
    """
    data, counted = view.as_channels(view.noise.law.signal(view.values)), measured(view)
    squares = in_noise_units(view, estimate.predicted).square().clamp_max(_MOST**2)
    light = data if estimate.floor is None else data - estimate.floor
    sums = []
    for array in (torch.ones_like(data), squares, estimate.predicted - data, light.abs()):
        array = array if counted is None else array * counted
        sums.append(array[:, :, *part].sum(tuple(range(1, array.ndim))))
    return torch.stack(sums, 1)
