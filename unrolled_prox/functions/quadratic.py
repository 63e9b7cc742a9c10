"""Weighted squares."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import store
from ..operators.bands import item_sum, per_item
from .base import Function


class Quadratic(Function):
    """f(v) = ½ Σ weight·(v − centre)², where each argument broadcasts against v.

    Args:
        weight: At least zero.
        centre: Zero by default.
        is_bound: True where the centre is only a lower bound, and any v above it costs nothing.
    """

    is_pointwise = True
    weight: Tensor
    centre: Tensor | None
    is_bound: Tensor | None

    def __init__(
        self, weight: Tensor, centre: Tensor | None = None, is_bound: Tensor | None = None
    ) -> None:
        super().__init__()
        for name, value in (("weight", weight), ("centre", centre), ("is_bound", is_bound)):
            store(self, name, value)

    def forward(self, v: Tensor) -> Tensor:
        return item_sum(self.weight * (v - self.target(v)) ** 2) / 2

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return self.at_step(step)(v)

    def at_step(self, step: Tensor | float) -> Callable[[Tensor], Tensor]:
        """Return the prox for one step size, which then takes a single pass."""
        stiffness = per_item(step, self.weight) * self.weight
        if self.centre is None:
            kept = 1 / (1 + stiffness)
            return lambda v: v * kept
        pull = stiffness / (1 + stiffness)
        return lambda v: torch.lerp(v, self.target(v), pull)

    def target(self, v: Tensor) -> Tensor:
        """Return the nearest point to v that costs nothing, whatever the weights."""
        centre = torch.zeros_like(v) if self.centre is None else self.centre
        if self.is_bound is None:
            return centre
        return torch.where(self.is_bound, v.maximum(centre), centre)
