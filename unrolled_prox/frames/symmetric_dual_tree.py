"""The dual-tree complex wavelet transform with symmetric borders."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import require, require_count
from ..operators.bands import Bands
from ..operators.base import Operator
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator
from ._pytorch_wavelets import require_filter_sets
from .banded import Banded
from .base import Frame, tree_octaves
from .cascade import cascade
from .dtcwt_layout import library_shapes
from .layout import require_layout


class SymmetricDualTree(AnyGridOperator, Frame):
    """The dual tree with mirrored borders, equal to pytorch-wavelets' `DTCWTForward`. 2-D only.

    Any size works. The subbands are in the order of `DualTree`'s. F*F is not circulant, so the
    solvers use conjugate gradients; `DualTree` is much quicker.

    Args:
        levels: The number of levels.
        biort: pytorch-wavelets' filter set for the first level.
        qshift: Its filter set for the other levels.
    """

    def __init__(
        self, levels: int = 4, biort: str = "near_sym_b", qshift: str = "qshift_b"
    ) -> None:
        super().__init__()
        require_count("levels", levels)
        require_filter_sets(biort, qshift)
        self.levels, self.biort, self.qshift = levels, biort, qshift

    def extra_repr(self) -> str:
        return f"levels={self.levels}, biort={self.biort!r}, qshift={self.qshift!r}"

    def octaves(self, ndim: int) -> list[float]:
        return tree_octaves(self.levels)

    def on(self, grid: Grid) -> Operator:
        require(
            grid.ndim == 2,
            f"SymmetricDualTree takes 2-D images only, not shape {grid.shape}; use DualTree",
        )
        return _Mirrored(_stages(self.levels, self.biort, self.qshift, grid), grid)


class _Stage(NamedTuple):
    """One level's two filters along one axis, as products with windows of the mirrored array."""

    sources: Tensor  # the sample at each place of each window, (window, width)
    matrix: Tensor  # (width, pass · outputs of a window)
    inputs: int
    outputs: int

    def split(self, x: Tensor) -> Tensor:
        """Filter the last axis: `(..., m, inputs)` to `(pass, ..., outputs, m)`."""
        windows = x.index_select(-1, self.sources.flatten()).unflatten(-1, self.sources.shape)
        passes = (windows @ self.matrix).unflatten(-1, (2, -1)).movedim(-2, 0).flatten(-2)
        return passes.narrow(-1, 0, self.outputs).mT

    def merge(self, passes: Tensor) -> Tensor:
        """The adjoint of `split`."""
        count, each = self.sources.shape[0], self.matrix.shape[1] // 2
        padded = pad(passes.mT, (0, count * each - self.outputs)).unflatten(-1, (count, each))
        windows = (padded.movedim(0, -2).flatten(-2) @ self.matrix.T).flatten(-2)
        zeros = windows.new_zeros(*windows.shape[:-1], self.inputs)
        return zeros.index_add(-1, self.sources.flatten(), windows)


class _Mirrored(Operator):
    """The transform on one grid, given each level's stages along the two axes."""

    def __init__(self, stages: Sequence[Sequence[_Stage]], grid: Grid) -> None:
        super().__init__()
        self.stages, self.grid = stages, grid
        self.layout = [(shape, True) for shape in library_shapes(grid.shape, len(stages))]

    def forward(self, x: Tensor) -> Bands:
        details = []
        for first, last in self.stages:
            passes = first.split(last.split(x)).transpose(0, 1).flatten(0, 1).movedim(0, 2)
            lowpass, highpasses = passes.split([1, 3], 2)
            details.append(_oriented(highpasses))
            x = lowpass.squeeze(2)
        return Bands((*details, _oriented(lowpass)), self.grid.shape)

    def adjoint(self, y: Bands) -> Tensor:
        require_layout(y, self.layout, self.grid.dtype)
        x = _interleaved(y.lowpass).squeeze(2)
        for (first, last), details in zip(self.stages[::-1], y.details[::-1], strict=True):
            passes = torch.cat([x.unsqueeze(2), _interleaved(details)], 2)
            x = last.merge(first.merge(passes.movedim(2, 0).unflatten(0, (2, 2)).transpose(0, 1)))
        return x


def _oriented(passes: Tensor) -> Tensor:
    """Return A ± iB for the interleaved trees of each pass: twice the arrays, of half the sides."""
    a, b = torch.complex(*passes.unflatten(-1, (-1, 2)).unbind(-1)).unflatten(3, (-1, 2)).unbind(4)
    return torch.stack([a + 1j * b, a - 1j * b], 3).flatten(2, 3)


def _interleaved(subbands: Tensor) -> Tensor:
    """The adjoint of `_oriented`."""
    plus, minus = subbands.unflatten(2, (-1, 2)).unbind(3)
    trees = torch.stack([plus + minus, 1j * (minus - plus)], 4).flatten(3, 4)
    return torch.view_as_real(trees).flatten(-2)


@constant_on_grid
def _stages(levels: int, biort: str, qshift: str, grid: Grid) -> list[list[_Stage]]:
    stages, lengths = [], list(grid.shape)
    # Any length that is cut into blocks gives the same blocks.
    for level, filters in enumerate(cascade(levels, biort, qshift, (128 << levels,) * 2, False)):
        halving = 2 if level else 1
        stages.append([_stage(f, n, halving, grid) for f, n in zip(filters, lengths, strict=True)])
        lengths = [stage.outputs for stage in stages[-1]]
    return stages


def _stage(filters: Banded, inputs: int, halving: int, grid: Grid) -> _Stage:
    """Repeat the edges until each tree has whole outputs, as the library does, and then mirror."""
    extra = -inputs % (2 * halving)
    length = inputs + extra
    places = np.add.outer(np.arange(0, length, filters.stride), np.arange(filters.width))
    places = (places - filters.before) % (2 * length)
    sources = (np.minimum(places, 2 * length - 1 - places) - extra // 2).clip(0, inputs - 1)
    matrix = filters.blocks.reshape(-1, filters.width).T
    return _Stage(
        torch.tensor(sources, device=grid.device),
        torch.tensor(matrix, dtype=grid.dtype, device=grid.device),
        inputs,
        length // halving,
    )
