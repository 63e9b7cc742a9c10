"""Gradients by small filters that are orthogonal to each other."""

import functools
import itertools
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._checks import require
from .bands import squared_magnitude
from .base import Operator
from .finite_convolution import Margins
from .grid import Grid

# The smoothing across the direction of a central difference.
_SMOOTHING = {"difference": (0, 1, 0), "prewitt": (1, 1, 1), "sobel": (1, 2, 1)}
FILTERS = ("roberts", *_SMOOTHING)


class GradientFilters(Operator):
    """(Gx)ₐ[n] = Σₖ filterₐ[k] x[n + k], for filters that are orthonormal to each other.

    Maps `(batch, channel, *spatial)` to `(batch, channel, direction, *spatial)`.

    Args:
        filters: `"roberts"` differences the diagonals of a cell of 2 samples a side. The others
            are central differences along each axis, 3 samples a side: `"difference"` alone, and
            `"prewitt"` and `"sobel"` smoothed across it.
        boundary: `"periodic"` wraps, and `"valid"` keeps only the windows inside the array.
    """

    def __init__(
        self, filters: str = "roberts", boundary: Literal["periodic", "valid"] = "periodic"
    ) -> None:
        super().__init__()
        require(filters in FILTERS, f"filters is {filters!r}; use one of {FILTERS}")
        require(
            boundary in ("periodic", "valid"), f"boundary is {boundary!r}; use periodic or valid"
        )
        self.filters, self.boundary = filters, boundary
        self.size = 2 if filters == "roberts" else 3

    def extra_repr(self) -> str:
        return f"{self.filters!r}, boundary={self.boundary!r}"

    def taps(self, ndim: int) -> np.ndarray:
        """Return the filters, of shape `(direction, *window)`."""
        if self.filters == "roberts":
            corners = [(0, *rest) for rest in itertools.product([0, 1], repeat=ndim - 1)]
            taps = np.zeros((len(corners), *[2] * ndim))
            for kernel, corner in zip(taps, corners, strict=True):
                kernel[corner], kernel[tuple(1 - k for k in corner)] = -1, 1
        else:
            factors = np.where(np.eye(ndim)[..., None], (-1.0, 0, 1), _SMOOTHING[self.filters])
            taps = np.stack([functools.reduce(np.multiply.outer, row) for row in factors])
        return taps / np.linalg.norm(taps[0])

    def forward(self, x: Tensor) -> Tensor:
        grid = Grid.of(x)
        self.on(grid)
        directions = [
            _shifted_sum([(x, [-k for k in shift], weight) for shift, weight in taps])
            for taps in _nonzero_taps(self.filters, grid.ndim)
        ]
        return self._crop(grid.ndim)(torch.stack(directions, 2))

    def adjoint(self, y: Tensor) -> Tensor:
        ndim = y.ndim - 3
        parts = zip(
            self._crop(ndim).adjoint(y).unbind(2), _nonzero_taps(self.filters, ndim), strict=True
        )
        return _shifted_sum([(part, *tap) for part, taps in parts for tap in taps])

    def gram(self, grid: Grid) -> Tensor | None:
        if self.boundary == "valid":
            return None
        impulse = torch.zeros(grid.shape, dtype=grid.dtype, device=grid.device)
        impulse[(0,) * grid.ndim].fill_(1)
        power = squared_magnitude(grid.spectrum(self(impulse[None, None]))).sum((0, 1, 2))
        # Frequencies that no filter sees must stay unseen, and not be divided by rounding errors.
        return torch.where(power > (10 * torch.finfo(grid.dtype).eps) ** 2, power, 0)

    def on(self, grid: Grid) -> Operator:
        require(
            self.boundary == "periodic" or min(grid.shape) >= self.size,
            f"no {self.filters} window fits inside shape {grid.shape}; use periodic borders",
        )
        return self

    def _crop(self, ndim: int) -> Margins:
        return Margins([(0, 1 - self.size)] * ndim if self.boundary == "valid" else [])


@functools.cache
def _nonzero_taps(filters: str, ndim: int) -> list[list[tuple[list[int], float]]]:
    """Return each direction's positions and weights."""
    return [
        [(position.tolist(), float(kernel[tuple(position)])) for position in np.argwhere(kernel)]
        for kernel in GradientFilters(filters).taps(ndim)
    ]


def _shifted_sum(terms: list[tuple[Tensor, list[int], float]]) -> Tensor:
    """Return the sum of weight × array, each rolled by its shift along the last axes."""
    total = None
    for array, shift, weight in terms:
        rolled = array.roll(shift, list(range(-len(shift), 0)))
        total = weight * rolled if total is None else torch.add(total, rolled, alpha=weight)
    assert total is not None
    return total
