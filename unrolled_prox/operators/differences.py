"""Finite differences."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._arrays import part as span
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
            return torch.stack([self.along(x, axis) for axis in axes], dim=2)
        result = x.new_empty(*x.shape[:2], len(axes), *x.shape[2:])
        for axis, out in zip(axes, result.unbind(2), strict=True):
            self.along(x, axis, out)
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        return self.gathered(y.unbind(2))

    def along(self, x: Tensor, axis: int, out: Tensor | None = None) -> Tensor:
        """Return the differences along one axis, which is counted from the end."""
        part = with_rolled(lambda a, b, **out: torch.sub(b, a, **out), x, x, -1, axis, out)
        return part if self._step(axis) == 1 else part.div_(self._step(axis))

    def gathered(self, parts: Sequence[Tensor]) -> Tensor:
        """Return the adjoint, of one array for each axis."""
        total = None
        for axis, part in zip(self._axes(len(parts)), parts, strict=True):
            weight = 1 / self._step(axis)
            total = part * -weight if total is None else total.sub_(part, alpha=weight)
            total = with_rolled(partial(torch.add, alpha=weight), total, part, 1, axis, total)
        assert total is not None
        return total

    def gram(self, grid: Grid) -> Tensor:
        first, *rest = (
            (2 * torch.sin(omega / 2) / self._step(axis)) ** 2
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

    def _step(self, axis: int) -> float:
        return 1.0 if self.spacing is None else self.spacing[axis]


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


def with_rolled(
    combine: Callable[..., Tensor],
    base: Tensor,
    x: Tensor,
    shift: int,
    axis: int,
    out: Tensor | None = None,
) -> Tensor:
    """Return `combine(base, x.roll(shift, axis))`, for an axis that is counted from the end.

    If no gradient is needed that takes one pass, and goes into `out`, which may be `base`.
    """
    if not may_overwrite(base, x):
        return combine(base, x.roll(shift, axis))
    n, out = x.shape[axis], torch.empty_like(base) if out is None else out
    k = shift % n
    for here, there in (((k, n), (0, n - k)), ((0, k), (n - k, n))):
        combine(span(base, axis, *here), span(x, axis, *there), out=span(out, axis, *here))
    return out


def plus_neighbours(
    base: Tensor, x: Tensor, axis: int, weight: Tensor | float, out: Tensor | None = None
) -> Tensor:
    """Return base + weight·(x[n − 1] + x[n + 1]) along an axis, as in `with_rolled`."""
    add: Any = partial(torch.add, alpha=weight)
    if isinstance(weight, Tensor):
        add = partial(torch.addcmul, tensor2=weight)
    if not may_overwrite(weight):
        return add(base, x.roll(1, axis) + x.roll(-1, axis))
    total = with_rolled(add, base, x, 1, axis, out)
    return with_rolled(add, total, x, -1, axis, total)
