"""Finite differences."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require, require_positive
from .._tensors import may_overwrite
from .base import Operator
from .grid import Grid


class Gradient(Operator):
    """Periodic forward differences (Dx)ₐ[n] = (x[n + eₐ] − x[n]) / spacingₐ.

    Maps `(batch, channel, *spatial)` to `(batch, channel, axis, *spatial)`.

    Args:
        spacing: The distance between samples along each spatial axis; 1 by default.
    """

    def __init__(self, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        self.spacing = None if spacing is None else tuple(float(h) for h in spacing)
        for distance in self.spacing or ():
            require_positive("spacing", distance)

    def forward(self, x: Tensor) -> Tensor:
        axes = self._axes(Grid.of(x).ndim)
        if not may_overwrite(x):
            parts = [self._divide(x.roll(-1, axis) - x, axis) for axis in axes]
            return torch.stack(parts, dim=2)
        result = x.new_empty(*x.shape[:2], len(axes), *x.shape[2:])
        for axis, out in zip(axes, result.unbind(2), strict=True):
            for here, following in _neighbours(x.shape, axis):
                torch.sub(x[following], x[here], out=out[here])
            if self.spacing is not None:
                out /= self.spacing[axis]
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        axes = self._axes(y.shape[2])
        total, in_place = None, may_overwrite(y)
        for axis, part in zip(axes, y.unbind(2), strict=True):
            weight = 1 if self.spacing is None else 1 / self.spacing[axis]
            total = part * -weight if total is None else total.sub_(part, alpha=weight)
            if not in_place:
                total = torch.add(total, part.roll(1, axis), alpha=weight)
                continue
            for here, following in _neighbours(part.shape, axis):
                total[following].add_(part[here], alpha=weight)
        assert total is not None
        return total

    def gram(self, grid: Grid) -> Tensor:
        first, *rest = (
            self._divide(2 * torch.sin(omega / 2), axis) ** 2
            for axis, omega in zip(grid.axes, grid.frequencies(), strict=True)
        )
        return sum(rest, first)

    def on(self, grid: Grid) -> Operator:
        self._axes(grid.ndim)
        return self

    def _axes(self, ndim: int) -> range:
        require(
            self.spacing is None or len(self.spacing) == ndim,
            f"spacing is {self.spacing}, but the data has {ndim} spatial axes: give one each",
        )
        return range(-ndim, 0)

    def _divide(self, difference: Tensor, axis: int) -> Tensor:
        return difference if self.spacing is None else difference / self.spacing[axis]


class Inside(Operator):
    """Sets to zero those of a `Gradient`'s differences that wrap round."""

    def forward(self, differences: Tensor) -> Tensor:
        parts = []
        for axis, part in enumerate(differences.unbind(2), 2):
            inside = part.narrow(axis, 0, part.shape[axis] - 1)
            parts.append(torch.cat([inside, torch.zeros_like(part.narrow(axis, 0, 1))], axis))
        return torch.stack(parts, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)


def _neighbours(shape: Sequence[int], axis: int) -> list[tuple[Any, Any]]:
    """Return indices of samples and of their successors: those that wrap round, and the rest."""
    last, later = shape[axis] - 1, [slice(None)] * (-1 - axis)
    pairs = [(slice(last, None), slice(1)), (slice(last), slice(1, None))]
    return [((..., here, *later), (..., following, *later)) for here, following in pairs]
