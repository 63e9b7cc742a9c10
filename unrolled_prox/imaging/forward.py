"""The one forward model: a scene on a periodic grid, blurred, and seen through a window.

The grid's pixels outside the window are unobserved. That is how borders stay open.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import part
from ..operators.base import Identity, Operator
from ..operators.blended_filters import BlendedFilters
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid

Boundary = Literal["open", "periodic"]

# The default frame halves each axis three times.
MULTIPLE = 8


class Instrument(NamedTuple):
    """How a scene reaches the pixels, whatever their number.

    Attributes:
        psf: Of unit sum; `(*spatial)`, or `(batch, channel, *spatial)`. None for no blur.
        extents: The width of the PSF that the borders allow for.
        boundary: Along each axis, whether the scene goes on or wraps.
        spacing: The distance between samples along each axis, the least 1; None if all are.
        density: The share of the pixels that the detector samples; below 1 when upscaling.
        spans: For a PSF that varies, of shape `(batch, channel, *nodes, *kernel)`: the pixel of
            the first node and of the last along each axis.
    """

    psf: Tensor | None
    extents: Sequence[int]
    boundary: Sequence[Boundary]
    spacing: Sequence[float] | None = None
    density: float = 1.0
    spans: Sequence[tuple[float, float]] | None = None

    @classmethod
    def of(cls, psf: Tensor | None, ndim: int, boundary: Boundary) -> "Instrument":
        """Return one whose borders allow for the whole PSF."""
        return cls(psf, [1] * ndim if psf is None else psf.shape[-ndim:], [boundary] * ndim)

    def model(self, like: Tensor, multiple: int = 1) -> "ForwardModel":
        """Return the model of `(batch, channel, *spatial)` data, on a grid of such `multiple`s.

        A periodic axis of another length is first continued, and then treated as open.
        """
        axes = list(zip(like.shape[2:], self.extents, self.boundary, strict=True))
        grid = Grid(tuple([grid_length(*axis, multiple) for axis in axes]), like.dtype, like.device)
        starts = [_continued(*axis, multiple) for axis in axes]
        window = tuple([slice(s, s + n) for s, n in zip(starts, like.shape[2:], strict=True)])
        if (psf := self.psf) is None:
            return ForwardModel(grid, window, None, Identity())
        sides = list(psf.shape[-grid.ndim :])
        widths = [
            width if kind == "periodic" else min(width, 2 * n - 1)
            for width, (n, _, kind) in zip(sides, axes, strict=True)
        ]
        if widths != sides:
            # Light that falls outside a thin stack is lost alike from all of its planes. To put
            # it back would only scale the result, by a factor that the data cannot confirm.
            psf = centred(psf, widths)
            psf = psf / psf.sum(grid.axes, keepdim=True)
        if self.spans is None:
            return ForwardModel(grid, window, psf, Convolution(psf).on(grid))
        # Half of the margin lies before the window, and so spreads as the first nodes do.
        before = [(length - n) // 2 for length, (n, *_) in zip(grid.shape, axes, strict=True)]
        mean = psf.mean(tuple(range(2, 2 + grid.ndim)))
        return ForwardModel(grid, window, mean, BlendedFilters(psf, self.spans, grid, before))


class ForwardModel(NamedTuple):
    """An instrument on one grid.

    Attributes:
        grid: Where the scene lies.
        window: Where the observed pixels are on it.
        psf: The part of the PSF that can join two observed pixels, of unit sum. If it varies,
            its mean.
        blur: Its operator on the grid.
    """

    grid: Grid
    window: tuple[slice, ...]
    psf: Tensor | None
    blur: Operator

    @property
    def passed(self) -> Tensor:
        """|H|² at each frequency; for a PSF that varies, its mean."""
        power = self.blur.gram(self.grid)
        power = self.blur.likeness(self.grid) if power is None else power
        return power * torch.ones_like(Gradient().gram(self.grid))  # type: ignore[operator]

    def cropped(self, x: Tensor) -> Tensor:
        """Return the part of an array on the grid that was observed."""
        return x[:, :, *self.window]

    def predicted(self, x: Tensor) -> Tensor:
        """Return the pixels that a scene on the grid gives, without noise."""
        return self.cropped(self.blur(x))

    def padded(self, array: Tensor) -> Tensor:
        """Put an array of the observed pixels on the grid, with zeros where there are none."""
        padding: list[int] = []
        for axis, (span, length) in enumerate(zip(self.window, self.grid.shape, strict=True), 2):
            if span.start:
                index = torch.arange(-span.start, span.stop, device=array.device)
                array = array.index_select(axis, index % array.shape[axis])
            padding = [0, length - array.shape[axis], *padding]
        return functional.pad(array, padding) if any(padding) else array

    def seen(self, valid: Tensor | None, like: Tensor) -> Tensor | None:
        """Return where the grid's pixels were observed; None if all were."""
        if valid is None and tuple(like.shape[2:]) == self.grid.shape:
            return None
        return self.padded(torch.ones_like(like, dtype=torch.bool) if valid is None else valid)


def grid_length(length: int, extent: int, boundary: Boundary, multiple: int = MULTIPLE) -> int:
    """Return the length of the grid for one axis of the data."""
    if boundary == "periodic" and length % multiple == 0:
        return length
    length += 2 * _continued(length, extent, boundary, multiple)
    # Unobserved pixels beyond the PSF's reach, over which opposite borders can meet smoothly.
    margin = max(multiple // 2, 2)
    return fast_length(length + min(extent, 2 * length) - 1 + margin, max(multiple, 2))


def fast_length(least: int, multiple: int = MULTIPLE) -> int:
    """Return the first multiple from `least` on that has no prime factor above 11."""
    length = -(-least // multiple) * multiple
    while (2 * 3 * 5 * 7 * 11) ** length.bit_length() % length:
        length += multiple
    return length


def centred(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """Pad or crop the last axes to `shape`, so that the centre stays at index `n // 2`."""
    padding: list[int] = []
    for old, new in zip(psf.shape[-len(shape) :], shape, strict=True):
        before = new // 2 - old // 2
        padding = [before, new - old - before, *padding]
    return functional.pad(psf, padding)


def ramped(array: Tensor, lengths: Sequence[int]) -> Tensor:
    """Lengthen the spatial axes by a straight ramp from the last sample to the first."""
    for axis, length in enumerate(lengths, -len(lengths)):
        n = array.shape[axis]
        if length > n:
            ramp = torch.arange(1, length - n + 1, dtype=array.dtype, device=array.device)
            ramp = ramp.reshape(-1, *[1] * (-1 - axis)) / (length - n + 1)
            ends = part(array, axis, n - 1, n), part(array, axis, 0, 1)
            array = torch.cat([array, torch.lerp(*ends, ramp)], axis)
    return array


def _continued(length: int, extent: int, boundary: Boundary, multiple: int) -> int:
    """Return how far to continue an axis each way: a multiple, to keep the wavelets' grid."""
    is_needed = boundary == "periodic" and length % multiple != 0
    return (min(extent, length) // multiple + 2) * multiple if is_needed else 0
