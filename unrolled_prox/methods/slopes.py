"""The gradient as one array for each axis."""

from collections.abc import Sequence

from torch import Tensor

from ..operators.bands import Bands
from ..operators.base import Operator
from ..operators.differences import Gradient
from ..operators.grid import Grid


class Slopes(Operator):
    """`Gradient`, as `Bands` whose arrays have the shape of x.

    All of a solver's arrays are then of one size, so that each can take the memory of another. On
    a stack, an array of three times that size would be mapped afresh whenever it is made.
    """

    def __init__(self, spacing: Sequence[float]) -> None:
        super().__init__()
        self.gradient = Gradient(spacing)

    def forward(self, x: Tensor) -> Bands:
        parts = [self.gradient.along(x, axis) for axis in range(2 - x.ndim, 0)]
        return Bands(tuple(parts), tuple(x.shape[2:]), 0)

    def adjoint(self, y: Bands) -> Tensor:
        return self.gradient.gathered(y.arrays)

    def gram(self, grid: Grid) -> Tensor:
        return self.gradient.gram(grid)
