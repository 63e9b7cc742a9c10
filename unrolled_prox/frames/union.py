"""Several frames used as one."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .._checks import require
from ..operators.bands import Bands
from ..operators.base import Gram, Operator
from ..operators.grid import Grid
from ..operators.polyphase import Polyphase, common_period
from ..operators.spectral import AnyGridOperator, SpectralOperator
from .base import Frame
from .layout import Layout, layout_of, require_layout

_MOST_SHAPES = 16


class _Share(NamedTuple):
    """The layouts of the union's arrays that belong to one member."""

    details: Layout
    lowpasses: Layout

    @classmethod
    def of(cls, coefficients: Bands) -> "_Share":
        layout, count = layout_of(coefficients), len(coefficients.details)
        return cls(layout[:count], layout[count:])


class Union(AnyGridOperator, Frame):
    """The frame Fx = (F₁x, F₂x, ...), so that F*F = Σ Fᵢ*Fᵢ.

    Its coefficients hold the details of each member in turn, then their lowpasses.
    """

    def __init__(self, *frames: Frame) -> None:
        super().__init__()
        require(len(frames) > 0, "a Union needs at least one frame")
        for frame in frames:
            if not isinstance(frame, Frame):
                raise TypeError(f"Union takes frames, one per argument, not {type(frame).__name__}")
        self.frames = cast(Sequence[Frame], nn.ModuleList(frames))
        self._shares: dict[tuple[int, ...], list[_Share]] = {}

    def octaves(self, ndim: int) -> list[float] | None:
        details: list[float] = []
        lowpasses: list[float] = []
        for frame in self.frames:
            octaves = frame.octaves(ndim)
            if octaves is None:
                return None
            details += octaves[: -_lowpasses(frame)]
            lowpasses += octaves[-_lowpasses(frame) :]
        return details + lowpasses

    def on(self, grid: Grid) -> Operator:
        members = [frame.on(grid) for frame in self.frames]
        shares = self._shares.get(grid.shape)
        if shares is None:
            # Asking each member for its coefficients spares frames from declaring their layout.
            probe = torch.zeros(1, 1, *grid.shape, dtype=grid.dtype, device=grid.device)
            shares = [_Share.of(member(probe)) for member in members]
            self._shares = dict([*self._shares.items(), (grid.shape, shares)][-_MOST_SHAPES:])
        return _Stack(members, shares, grid)


def _lowpasses(frame: Frame) -> int:
    return sum(map(_lowpasses, frame.frames)) if isinstance(frame, Union) else 1


class _Stack(SpectralOperator):
    """A union on one grid. Its members share one FFT."""

    def __init__(self, members: list[Operator], shares: list[_Share], grid: Grid) -> None:
        super().__init__(grid)
        self.members = cast(Sequence[Operator], nn.ModuleList(members))
        self.counts = [(len(share.details), len(share.lowpasses)) for share in shares]
        self.layout = [array for share in shares for array in share.details]
        self.layout += [array for share in shares for array in share.lowpasses]

    def from_spectrum(self, spectrum: Tensor) -> Bands:
        parts = [
            member.from_spectrum(spectrum)
            if isinstance(member, SpectralOperator)
            else member(self.grid.array(spectrum))
            for member in self.members
        ]
        details = [array for part in parts for array in part.details]
        lowpasses = [array for part in parts for array in part.arrays[len(part.details) :]]
        return Bands((*details, *lowpasses), self.grid.shape, len(lowpasses))

    def to_spectrum(self, y: Bands) -> Tensor:
        first, *rest = (
            member.to_spectrum(part)
            if isinstance(member, SpectralOperator)
            else self.grid.spectrum(member.adjoint(part))
            for member, part in zip(self.members, self._split(y), strict=True)
        )
        return sum(rest, first)

    def gram(self, grid: Grid) -> Gram:
        total: Tensor | float = 0.0
        for member in self.members:
            gram = member.gram(grid)
            if not isinstance(gram, float | Tensor):
                return None
            total = total + gram
        return total

    def period(self, grid: Grid) -> tuple[int, ...] | None:
        return common_period(member.period(grid) for member in self.members)

    def polyphase_gram(self, polyphase: Polyphase, leading: Sequence[int] = (1, 1)) -> Tensor:
        first, *rest = (member.polyphase_gram(polyphase, leading) for member in self.members)
        return sum(rest, first)

    def _split(self, y: Bands) -> list[Bands]:
        require_layout(y, self.layout, self.grid.dtype)
        first_lowpass = sum(levels for levels, _ in self.counts)
        details, lowpasses = y.arrays[:first_lowpass], y.arrays[first_lowpass:]
        parts = []
        for levels, lows in self.counts:
            parts.append(Bands(details[:levels] + lowpasses[:lows], y.shape, lows))
            details, lowpasses = details[levels:], lowpasses[lows:]
        return parts
