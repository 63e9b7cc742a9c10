"""Second differences."""

from collections.abc import Sequence

from torch import Tensor

from .base import Operator
from .differences import Gradient, plus_neighbours
from .grid import Grid


class Laplacian(Operator):
    """(Δx)[n] = Σₐ (x[n + eₐ] − 2x[n] + x[n − eₐ]) / spacingₐ², with periodic borders."""

    is_convolution = True

    def __init__(self, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        self.spacing = spacing

    def forward(self, x: Tensor) -> Tensor:
        weights = [1 / h**2 for h in self.spacing or [1] * (x.ndim - 2)]
        total = x * (-2 * sum(weights))
        for axis, weight in enumerate(weights, 2 - x.ndim):
            total = plus_neighbours(total, x, axis, weight, total)
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram(self, grid: Grid) -> Tensor:
        return Gradient(self.spacing).gram(grid) ** 2

    def codomain(self, grid: Grid) -> Grid:
        return grid
