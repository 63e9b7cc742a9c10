"""What every method is given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..functions.fidelity import valid_mean
from ..noise.description import Description
from ..noise.laws import Noise, levels_of, with_levels
from ..operators.grid import Grid
from .borders import Boundary
from .opponent import as_planes, noise_of_planes

Callback = Callable[[int, Tensor], Any]


class Measurement(NamedTuple):
    """A batch of planes, and how they were measured. Arrays are `(batch, 1, *spatial)`.

    Attributes:
        values: Finite, and of order 1.
        valid: True where a pixel was observed; None if all were.
        clipped: True where it was saturated; None if none was.
        psf: Of unit sum, for all planes or for each; None for no blur.
        noise: With one level, or one for each plane.
        extents: The width of the PSF that the borders allow for.
        boundary: Along each axis, whether the scene goes on or wraps.
        spacing: The distance between samples along each axis, the least 1; None if all are.
        density: The share of the pixels that the detector samples; below 1 when upscaling.
        least: The value that each plane's scene cannot be below; None if none is known.
        planes: How many planes in a row make one picture: 1, or the 3 of `opponent`.
    """

    values: Tensor
    valid: Tensor | None
    clipped: Tensor | None
    psf: Tensor | None
    noise: Description
    extents: Sequence[int]
    boundary: Sequence[Boundary]
    spacing: Sequence[float] | None = None
    density: float = 1.0
    least: Tensor | None = None
    planes: int = 1

    def to(self, device: torch.device) -> "Measurement":
        """Return it with its arrays on a device."""

        def moved(values: dict[str, Any]) -> dict[str, Any]:
            return {k: v.to(device) for k, v in values.items() if isinstance(v, Tensor)}

        law = with_levels(self.noise.law, moved(levels_of(self.noise.law)))
        noise = replace(self.noise, law=law, **moved(vars(self.noise)))
        return self._replace(noise=noise, **moved(self._asdict()))


def of_channels(
    observed: Tensor, psf: Tensor | None, noise: Noise, mask: Tensor | None, boundary: Boundary
) -> Measurement:
    """Return a `(batch, channel, *spatial)` tensor as planes, for one law and PSFs of unit sum.

    Three channels of a 2-D picture under one PSF are its colours. Any others stay apart.
    """
    (batch, channels), ndim = observed.shape[:2], Grid.of(observed).ndim
    is_shared = psf is None or psf.ndim == ndim or psf.shape[1] == 1
    planes = 3 if (channels, ndim) == (3, 2) and is_shared else 1
    extents = [1] * ndim if psf is None else psf.shape[-ndim:]
    if psf is not None and psf.ndim > ndim:
        psf = psf.expand(batch, channels, *extents).flatten(0, 1)[:, None]
    if mask is not None:
        mask = (mask.all(1, keepdim=True) if planes > 1 else mask).expand_as(observed)
        observed, mask = torch.where(mask, observed, 0), mask.flatten(0, 1)[:, None]
    if planes > 1:
        values = as_planes(observed)
        brightness = valid_mean(values, mask)[::3]
        described = noise_of_planes(noise, values, brightness)
        values = as_planes(noise.signal(observed))
    else:
        values = observed.flatten(0, 1)[:, None]
        levels = {
            name: level.expand(batch).repeat_interleave(channels)
            for name, level in levels_of(noise).items()
            if isinstance(level, Tensor)
        }
        described = Description(with_levels(noise, levels))
    return Measurement(
        values, mask, None, psf, described, extents, [boundary] * ndim, planes=planes
    )
