"""Second differences."""

from collections.abc import Sequence

from torch import Tensor

from .._arrays import part
from .._tensors import may_overwrite
from .base import Operator
from .differences import Gradient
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
            n = x.shape[axis]
            if not may_overwrite(x):
                total = total + weight * (x.roll(1, axis) + x.roll(-1, axis))
                continue
            for one, other in (((1, n), (0, n - 1)), ((0, 1), (n - 1, n))):
                part(total, axis, *one).add_(part(x, axis, *other), alpha=weight)
                part(total, axis, *other).add_(part(x, axis, *one), alpha=weight)
        return total

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram(self, grid: Grid) -> Tensor:
        return Gradient(self.spacing).gram(grid) ** 2

    def codomain(self, grid: Grid) -> Grid:
        return grid
