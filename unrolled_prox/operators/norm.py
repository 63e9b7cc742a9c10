"""Operator norms."""

import torch
from torch import Tensor

from .bands import inner, per_item, safe_divide, safe_sqrt
from .base import Operator
from .grid import Grid, constant_on_grid

# Enough to come within a few percent, however closely the largest eigenvalues crowd.
_POWER_STEPS = 30


@constant_on_grid
def white_noise(channels: int, precision: torch.dtype, grid: Grid) -> Tensor:
    """Return `(channel, *spatial)` normal numbers of this precision, the same on every device."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(channels, *grid.shape, generator=generator, dtype=precision, device="cpu")
    return noise.to(grid.device, grid.dtype)


def squared_norm(operator: Operator, like: Tensor) -> Tensor:
    """Return ‖L‖² for each item of a batch like `like`; shape `(batch,)`.

    It is exact if L declares its `gram`, and otherwise estimated from below by power iteration.
    """
    grid = Grid.of(like)
    gram = operator.gram(grid)
    if gram is not None:
        peak = gram if isinstance(gram, float) else gram.amax(grid.axes)
        return (peak * like.new_ones(like.shape[:2])).amax(1)
    x = white_noise(like.shape[1], torch.float32, grid).expand_as(like)
    for _ in range(_POWER_STEPS):
        x = operator.adjoint(operator(x * per_item(safe_divide(1.0, safe_sqrt(inner(x, x))), x)))
    return safe_sqrt(inner(x, x))
