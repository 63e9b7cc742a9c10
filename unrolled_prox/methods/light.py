"""A measurement as light above its floor, on a periodic grid, for the methods that add photons."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import part
from ..functions.fidelity import valid_mean
from ..noise.floor import ground
from ..operators.bands import per_item
from ..operators.base import Identity, Operator
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid
from ..psf.intake import centred
from .borders import fast_length
from .measurement import Measurement


class Light(NamedTuple):
    """Arrays of shape `(batch, 1, *grid)`. Past an open border they go smoothly round.

    Attributes:
        data: The measurement, with its holes filled from their surroundings.
        ground: The scene's smooth lower envelope.
        psf: The part of the PSF that can join two observed pixels, of unit sum.
        blur: Its operator on the grid.
        window: Where the observed pixels are.
    """

    data: Tensor
    ground: Tensor
    psf: Tensor | None
    blur: Operator
    window: tuple[slice, ...]

    @classmethod
    def of(cls, measurement: Measurement) -> "Light":
        values, valid, _, psf, noise, extents, boundary, *_ = measurement
        shape, lengths, widths = values.shape[2:], [], []
        for axis, (n, extent, kind) in enumerate(zip(shape, extents, boundary, strict=True), 2):
            width = 1 if psf is None else psf.shape[axis]
            widths.append(width if kind == "periodic" else min(width, 2 * n - 1))
            lengths.append(n if kind == "periodic" else fast_length(n + min(extent, 2 * n) + 1, 2))
        filled = values if valid is None else _filled(values, valid)
        data = continued(noise.law.signal(filled), lengths)
        blur: Operator = Identity()
        if psf is not None:
            # Light that falls outside a thin stack is lost alike from all of its planes. To put
            # it back would only scale the result, by a factor that the data cannot confirm.
            psf = centred(psf, widths)
            psf = psf / psf.sum(tuple(range(2, psf.ndim)), keepdim=True)
            blur = Convolution(psf).on(Grid.of(data))
        window = tuple(slice(n) for n in shape)
        sigma = per_item(valid_mean(noise.variance(filled).log(), valid).exp().sqrt(), data)
        lowest = ground(data, valid, blur, sigma, window)
        return cls(data, continued(lowest, [*lowest.shape[2:-2], *lengths[-2:]]), psf, blur, window)

    def padded(self, array: Tensor, value: float = 0) -> Tensor:
        """Put an array of the observed pixels on the grid."""
        sides = zip(reversed(array.shape[2:]), reversed(self.data.shape[2:]), strict=True)
        return functional.pad(array, [n for old, new in sides for n in (0, new - old)], value=value)

    def seen(self, valid: Tensor | None) -> Tensor:
        """Return where the grid's pixels were observed."""
        whole = torch.ones_like(self.data[:, :, *self.window], dtype=torch.bool)
        return self.padded(whole if valid is None else valid)


def continued(array: Tensor, lengths: list[int] | torch.Size) -> Tensor:
    """Lengthen the spatial axes by a straight ramp from the last sample to the first."""
    for axis, length in enumerate(lengths, -len(lengths)):
        n = array.shape[axis]
        if length > n:
            ramp = torch.arange(1, length - n + 1, dtype=array.dtype, device=array.device)
            ramp = ramp.reshape(-1, *[1] * (-1 - axis)) / (length - n + 1)
            ends = part(array, axis, n - 1, n), part(array, axis, 0, 1)
            array = torch.cat([array, torch.lerp(*ends, ramp)], axis)
    return array


def _filled(values: Tensor, valid: Tensor) -> Tensor:
    """Fill holes with a mean of the valid pixels nearby, and the depths of wide ones with all."""
    grid, mean = Grid.of(values), per_item(valid_mean(values, valid), values)
    smoothing = (1 + Gradient().gram(grid)) ** -2
    total, weight = (
        grid.array(grid.spectrum(array) * smoothing)
        for array in ((values - mean) * valid, valid.to(values.dtype))
    )
    return torch.where(valid, values, mean + total / (weight.abs() + 1e-3))
