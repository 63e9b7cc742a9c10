"""Convolution that does not wrap around."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor
from torch.nn.functional import pad

from .._checks import require
from .base import Operator
from .convolution import Convolution
from .grid import Grid

Boundary = Literal["zero", "valid"]


class FiniteBlur(Operator):
    """A blur on an array that ends at its borders: a periodic one, between margins."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__()
        require(
            boundary in ("zero", "valid"),
            f"boundary is {boundary!r}; use zero or valid, or Convolution for a periodic one",
        )
        self.boundary = boundary

    def forward(self, x: Tensor) -> Tensor:
        return self.on(Grid.of(x))(x)

    def adjoint(self, y: Tensor) -> Tensor:
        grid = Grid.of(y)
        if self.boundary == "valid":
            grid = _resized(grid, [taps - 1 for taps in self._taps(grid)])
        return self.on(grid).adjoint(y)

    def codomain(self, grid: Grid) -> Grid:
        if self.boundary == "zero":
            return grid
        taps = self._taps(grid)
        require(
            all(q <= n for q, n in zip(taps, grid.shape, strict=True)),
            f"the PSF, {taps}, is larger than the data, {grid.shape}: no output is valid",
        )
        return _resized(grid, [1 - q for q in taps])

    def on(self, grid: Grid) -> Operator:
        taps = self._taps(grid)
        if self.boundary == "valid":
            pairs = zip(taps, self.codomain(grid).shape, strict=True)
            spans = [((q - 1) // 2, (q - 1) // 2 + n - 1) for q, n in pairs]
            crop = Margins([(-((q - 1) // 2), -(q // 2)) for q in taps])
            return crop @ self._periodic_on(grid, spans)
        padding, spans = Margins([(0, q // 2) for q in taps]), [(0, n - 1) for n in grid.shape]
        return padding.opposite() @ self._periodic_on(padding.codomain(grid), spans) @ padding

    def _taps(self, grid: Grid) -> tuple[int, ...]:
        """Return the PSF's spatial shape."""
        raise NotImplementedError

    def _periodic_on(self, grid: Grid, spans: Sequence[tuple[int, int]]) -> Operator:
        """Return the periodic blur, given the first and last pixel to be kept along each axis."""
        raise NotImplementedError


class FiniteConvolution(FiniteBlur):
    """(Hx)[n] = Σₖ psf[k] x[n − k + centre], on an array that ends at its borders.

    H*H has no structure, so PPXA+ takes conjugate gradients, while PPXA splits H exactly.

    Args:
        psf: As for `Convolution`.
        boundary: `"zero"` takes x as zero outside, and keeps its shape. `"valid"` keeps only the
            outputs that need nothing outside, so an axis of length n shrinks to n − taps + 1.
    """

    def __init__(self, psf: Any, boundary: Boundary = "zero") -> None:
        super().__init__(boundary)
        self.periodic = Convolution(psf)

    def _periodic_on(self, grid: Grid, spans: Sequence[tuple[int, int]]) -> Operator:
        return self.periodic.on(grid)

    def _taps(self, grid: Grid) -> tuple[int, ...]:
        shape = tuple(self.periodic.psf.shape)
        require(
            len(shape) in (grid.ndim, grid.ndim + 2),
            f"the PSF has shape {shape}, but the data has {grid.ndim} spatial axes: give it"
            f" {grid.ndim} axes, or {grid.ndim + 2} for (batch, channel, ...)",
        )
        return shape[-grid.ndim :]


class Margins(Operator):
    """Adds `(before, after)` zeros along each of the last axes, or crops if they are negative."""

    def __init__(self, widths: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        self.widths = tuple(widths)

    def forward(self, x: Tensor) -> Tensor:
        return pad(x, [width for pair in reversed(self.widths) for width in pair])

    def adjoint(self, y: Tensor) -> Tensor:
        return pad(y, [-width for pair in reversed(self.widths) for width in pair])

    def codomain(self, grid: Grid) -> Grid:
        return _resized(grid, [before + after for before, after in self.widths])

    def opposite(self) -> "Margins":
        """Return the adjoint, as an operator."""
        return Margins([(-before, -after) for before, after in self.widths])


def _resized(grid: Grid, changes: Sequence[int]) -> Grid:
    return replace(grid, shape=tuple(n + c for n, c in zip(grid.shape, changes, strict=True)))
