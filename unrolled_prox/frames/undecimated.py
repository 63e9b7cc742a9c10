"""Shift-invariant wavelet frames, in which every subband has the size of the array."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require_count
from ..operators.bands import Bands, squared_magnitude
from ..operators.base import Operator
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator, SpectralOperator
from .base import Frame
from .layout import require_layout
from .wavelets import orthonormal_taps


class UndecimatedWavelets(AnyGridOperator, Frame):
    """The stationary wavelet transform, in 1-D, 2-D or 3-D and at any size. F*F = I.

    It equals PyWavelets' `swtn` with `norm=True`. The subbands are in the order of `Wavelets`.

    Args:
        name: An orthogonal PyWavelets filter, by name or as a `pywt.Wavelet`.
        levels: The number of levels.
    """

    def __init__(self, name: Any = "sym4", levels: int = 4) -> None:
        super().__init__()
        require_count("levels", levels)
        self.taps = orthonormal_taps(name)
        self.name, self.levels = getattr(name, "name", name), levels

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}"

    def octaves(self, ndim: int) -> list[float]:
        return [0.0] * (self.levels + 1)

    def on(self, grid: Grid) -> Operator:
        low, details = _ones(grid), []
        for level in range(self.levels):
            pairs = [
                [_response(taps, 2**level, axis, grid) / math.sqrt(2) for taps in self.taps]
                for axis in reversed(grid.axes)
            ]
            low, *highs = [math.prod(passes, start=low) for passes in itertools.product(*pairs)]
            details.append(torch.stack(highs))
        return _Filters([*details, low[None]], grid, tight=1.0)


class Starlet(AnyGridOperator, Frame):
    """The isotropic undecimated wavelet transform, in 1-D, 2-D or 3-D and at any size.

    With c₀ = x, and cⱼ the blur of cⱼ₋₁ by the B3 spline [1, 4, 6, 4, 1] / 16 with its taps 2ʲ⁻¹
    apart, level j has the one subband cⱼ₋₁ − cⱼ. The subbands and the lowpass add up to x. F*F is
    circulant, and not tight.

    Args:
        levels: The number of levels.
    """

    def __init__(self, levels: int = 4) -> None:
        super().__init__()
        require_count("levels", levels)
        self.levels = levels

    def extra_repr(self) -> str:
        return f"levels={self.levels}"

    def octaves(self, ndim: int) -> list[float]:
        return [0.0] * (self.levels + 1)

    def on(self, grid: Grid) -> Operator:
        spline = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)
        blurs = [_ones(grid)[None]]
        for level in range(self.levels):
            per_axis = [_response(spline, 2**level, axis, grid).real for axis in grid.axes]
            blurs.append(math.prod(per_axis, start=blurs[-1]))
        details = [finer - coarser for finer, coarser in itertools.pairwise(blurs)]
        return _Filters([*details, blurs[-1]], grid)


class _Filters(SpectralOperator):
    """Convolutions on one grid, given one `(subband, *half spectrum)` tensor per array."""

    def __init__(self, transfers: Sequence[Tensor], grid: Grid, tight: float | None = None) -> None:
        super().__init__(grid)
        self.transfers, self.tight = transfers, tight

    def from_spectrum(self, spectrum: Tensor) -> Bands:
        arrays = (self.grid.array(spectrum[:, :, None] * each) for each in self.transfers)
        return Bands(tuple(arrays), self.grid.shape)

    def to_spectrum(self, y: Bands) -> Tensor:
        layout = [((len(each), *self.grid.shape), False) for each in self.transfers]
        require_layout(y, layout, self.grid.dtype)
        first, *rest = (
            (self.grid.spectrum(array) * transfer.conj()).sum(2)
            for array, transfer in zip(y.arrays, self.transfers, strict=True)
        )
        return sum(rest, first)

    def gram(self, grid: Grid) -> float | Tensor:
        if self.tight is not None:
            return self.tight
        first, *rest = (squared_magnitude(each).sum(0) for each in self.transfers)
        return sum(rest, first)


def _ones(grid: Grid) -> Tensor:
    half = (*grid.shape[:-1], grid.shape[-1] // 2 + 1)
    return torch.ones(half, dtype=grid.dtype, device=grid.device)


@constant_on_grid
def _response(taps: Sequence[float], spacing: int, axis: int, grid: Grid) -> Tensor:
    """Return the spectrum along one axis of centred taps `spacing` apart, shaped to broadcast."""
    length = grid.shape[axis]
    kernel = [0.0] * length
    for offset, tap in enumerate(taps, start=-(len(taps) // 2)):
        kernel[offset * spacing % length] += tap
    transform = torch.fft.rfft if axis == -1 else torch.fft.fft
    spectrum = transform(torch.tensor(kernel, dtype=grid.dtype, device=grid.device))
    return spectrum.reshape(-1, *[1] * (-1 - axis))
