"""Data terms made of others, for what a real detector adds: an offset, saturation, bounds."""

import torch
from torch import Tensor

from .._tensors import store
from ..functions.fidelity import Fidelity
from ..operators.bands import per_item


class Shifted(Fidelity):
    """f(u) = inner(u + shift), where `inner` holds the observation plus `shift`."""

    shift: float | Tensor

    def __init__(self, inner: Fidelity, shift: float | Tensor) -> None:
        super().__init__(inner.observed - per_item(shift, inner.observed), inner.mask)
        self.inner = inner
        store(self, "shift", per_item(shift, inner.observed))

    def variance(self) -> Tensor | float:
        return self.inner.variance()

    def cost(self, u: Tensor) -> Tensor:
        return self.inner.cost(u + self.shift)

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return self.inner.pointwise_prox(v + self.shift, step) - self.shift


class Saturated(Fidelity):
    """`inner`, except that where `clipped` is true, any value above the observed one is free.

    Args:
        inner: A data term that is least at `level`.
        clipped: Where the detector was at its limit.
        level: The blurred scene that the observation stands for.
    """

    clipped: Tensor
    level: Tensor

    def __init__(self, inner: Fidelity, clipped: Tensor, level: Tensor) -> None:
        super().__init__(inner.observed, inner.mask)
        self.inner = inner
        store(self, "clipped", clipped)
        store(self, "level", level)

    def variance(self) -> Tensor | float:
        return self.inner.variance()

    def cost(self, u: Tensor) -> Tensor:
        return self.inner.cost(torch.where(self.clipped, torch.minimum(u, self.level), u))

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return torch.where(self.clipped & (v > self.level), v, self.inner.pointwise_prox(v, step))


class Bounded(Fidelity):
    """`inner` plus `bounds`, a data term that confines each pixel to an interval."""

    def __init__(self, inner: Fidelity, bounds: Fidelity) -> None:
        super().__init__(inner.observed, inner.mask)
        self.inner, self.bounds = inner, bounds

    def variance(self) -> Tensor | float:
        return self.inner.variance()

    def cost(self, u: Tensor) -> Tensor:
        return self.inner.cost(u) + self.bounds.cost(u)

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return self.bounds.pointwise_prox(self.inner.pointwise_prox(v, step), step)
