"""Oversampled filter banks, which need not be tight."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import is_readable, require, require_count
from .._settings import Settings
from .._tensors import as_real
from ..operators.bands import Bands
from ..operators.grid import Grid
from ..operators.polyphase import Polyphase
from ..operators.spectral import AnyGridOperator, SpectralOperator
from .bank_stage import BankStage, axis_gram
from .base import Frame, tree_octaves
from .layout import require_layout

# How finely a new bank is searched for a frequency that it loses, in frequencies per tap.
_FREQUENCIES_PER_TAP = 16
_LEAST_BOUND_RATIO = 1e-6


class FilterBank(AnyGridOperator, Frame, Settings):
    """N filters along each axis, each followed by decimation by D ≤ N, with periodic borders.

    Along one axis, channel i is cᵢ[m] = Σₖ filters[i, k] x[Dm − k + centre]. In d dimensions there
    are Nᵈ subbands in one level, of which the product of the first filter is the lowpass. F*F is
    one Dᵈ×Dᵈ matrix per frequency, so `inverse` and `bounds` are exact. So is the linear step of
    PPXA+, which turns to conjugate gradients only if Dᵈ is above 128 or the matrices are too many.

    Any size works: an axis of length n is decimated by gcd(D, n), and scaled to keep the energy.

    Args:
        filters: Shape `(N, taps)`, the lowpass first, centred on index `taps // 2`. Pass an
            `nn.Parameter` to learn them.
        decimation: D.
    """

    filters: Tensor

    def __init__(self, filters: Any, decimation: int) -> None:
        super().__init__()
        given, filters = filters, as_real("the filter bank", filters)
        require_count("decimation", decimation)
        require(
            filters.ndim == 2 and len(filters) >= max(decimation, 2) and filters.shape[1] > 0,
            f"filters has shape {tuple(filters.shape)}; give (channels, taps), with at least 2"
            f" channels and at least as many as the decimation, {decimation}",
        )
        require(filters.isfinite(), "the filters have NaN or infinite values")
        self.store_setting("filters", filters if isinstance(given, Tensor) else filters.tolist())
        self.decimation = decimation
        if is_readable(filters):
            lower, upper = self.bounds((decimation * _FREQUENCIES_PER_TAP * filters.shape[1],))
            require(
                lower > _LEAST_BOUND_RATIO * upper,
                f"these filters lose some signals when decimated by {decimation}, so they are not a"
                " frame; add channels, widen their bands or decimate less",
            )

    def extra_repr(self) -> str:
        return f"channels={len(self.filters)}, decimation={self.decimation}"

    def bounds(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Return the extreme eigenvalues of v̂(ν)ᴴv̂(ν), over the frequencies of this shape."""
        lower = upper = 1.0
        bank = self.on(Grid(tuple(shape), torch.float64, torch.device("cpu")))
        for response in bank.stage.responses:
            eigenvalues = torch.linalg.eigvalsh(axis_gram(response.detach()))
            lower, upper = lower * float(eigenvalues.min()), upper * float(eigenvalues.max())
        return lower, upper

    def octaves(self, ndim: int) -> list[float]:
        return tree_octaves(1, self.decimation)

    def period(self, grid: Grid) -> tuple[int, ...]:
        return tuple(math.gcd(self.decimation, length) for length in grid.shape)

    def on(self, grid: Grid) -> "_Bank":
        like = torch.empty((), dtype=grid.dtype, device=grid.device)
        filters, period = self.setting("filters", like), self.period(grid)
        responses = [
            _responses(filters, length)[None] * math.sqrt(decimation / self.decimation)
            for length, decimation in zip(grid.shape, period, strict=True)
        ]
        return _Bank(BankStage(responses, period, grid), grid)

    def _undo_gram(self, x: Tensor) -> Tensor:
        grid = Grid.of(x)
        return grid.array(self.on(grid).stage.undo_gram(grid.spectrum(x)[:, :, None])[:, :, 0])


class _Bank(SpectralOperator):
    """A filter bank on one grid."""

    def __init__(self, stage: BankStage, grid: Grid) -> None:
        super().__init__(grid)
        self.stage = stage

    def from_spectrum(self, spectrum: Tensor) -> Bands:
        subbands = self.stage.coarse.array(self.stage.analyse(spectrum[:, :, None])[:, :, 0])
        return Bands((subbands[:, :, 1:], subbands[:, :, :1]), self.grid.shape)

    def to_spectrum(self, y: Bands) -> Tensor:
        shape, details = self.stage.coarse.shape, self.stage.subbands - 1
        require_layout(y, [((details, *shape), False), ((1, *shape), False)], self.grid.dtype)
        subbands = self.stage.coarse.spectrum(torch.cat([y.lowpass, *y.details], 2))
        return self.stage.synthesise(subbands[:, :, None])[:, :, 0]

    def gram(self, grid: Grid) -> Tensor | None:
        if self.stage.polyphase.aliases > 1:
            return None
        return self.stage.gram().real.reshape(*grid.shape[:-1], -1)

    def period(self, grid: Grid) -> tuple[int, ...]:
        return self.stage.polyphase.period

    def polyphase_gram(self, polyphase: Polyphase, leading: Sequence[int] = (1, 1)) -> Tensor:
        if polyphase.period == self.stage.polyphase.period:
            return self.stage.gram()
        return super().polyphase_gram(polyphase)


def _responses(filters: Tensor, length: int) -> Tensor:
    """Return the responses of centred filters at the FFT frequencies of an axis."""
    taps = filters.shape[1]
    positions = (torch.arange(taps, device=filters.device) - taps // 2) % length
    return torch.fft.fft(filters.new_zeros(len(filters), length).index_add(1, positions, filters))
