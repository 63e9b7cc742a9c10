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
        self.spacing = spacing

    def forward(self, x: Tensor) -> Bands:
        parts = []
        for axis, step in enumerate(self.spacing, 2):
            part = x.roll(-1, axis).sub_(x)
            parts.append(part if step == 1 else part.div_(step))
        return Bands(tuple(parts), tuple(x.shape[2:]), 0)

    def adjoint(self, y: Bands) -> Tensor:
        total = y.arrays[0].roll(1, 2).sub_(y.arrays[0]).div_(self.spacing[0])
        for axis, (part, step) in enumerate(zip(y.arrays[1:], self.spacing[1:], strict=True), 3):
            total.add_(part.roll(1, axis), alpha=1 / step).sub_(part, alpha=1 / step)
        return total

    def gram(self, grid: Grid) -> Tensor:
        return Gradient(self.spacing).gram(grid)
