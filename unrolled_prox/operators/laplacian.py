"""Second differences."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Operator
from .differences import plus_neighbours
from .grid import Grid


class Laplacian(Operator):
    """(Δx)[n] = Σₐ (x[n + eₐ] − 2x[n] + x[n − eₐ]) / spacingₐ², with periodic borders.

    A spacing may be a tensor that broadcasts against x, so that it can be learned.
    """

    is_convolution = True

    def __init__(self, spacing: Sequence[Any] | None = None) -> None:
        super().__init__()
        self.spacing = spacing

    def forward(self, x: Tensor) -> Tensor:
        weights = self._weights(x.ndim - 2)
        total = x * (-2 * sum(weights))
        for axis, weight in enumerate(weights, 2 - x.ndim):
            total = plus_neighbours(total, x, axis, weight, total)
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram(self, grid: Grid) -> Tensor:
        pairs = zip(self._weights(grid.ndim), grid.frequencies(), strict=True)
        first, *rest = (4 * weight * (omega / 2).sin() ** 2 for weight, omega in pairs)
        return sum(rest, first) ** 2

    def codomain(self, grid: Grid) -> Grid:
        return grid

    def _weights(self, ndim: int) -> list[Any]:
        return [1 / h**2 for h in self.spacing or [1] * ndim]
