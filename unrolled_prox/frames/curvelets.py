"""Curvelets, on the frequency windows of the `curvelets` package.

That package transforms one array at a time, and is silently not tight unless each side is a
multiple of its decimation. So it designs the windows at the next size that suits it, and they are
sampled and applied here.
"""

import functools
import importlib.util
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import require, require_count
from .._tensors import compile_time_constant
from ..operators.bands import Bands
from ..operators.base import Operator
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator
from .base import Frame
from .layout import require_layout

WEDGES = (3, 6, 12)


class Curvelets(AnyGridOperator, Frame):
    """Nguyen and Chauris's uniform discrete curvelet transform, in 2-D or 3-D. F*F = I.

    Each level has one complex array per axis, whose subbands are the wedges around that axis; the
    lowpass is real. Any size works. Sides that are multiples of 2^levels · wedges / 3 give the
    `curvelets` package's coefficients, and others a more redundant frame.

    Args:
        levels: The number of levels, not counting the lowpass.
        wedges: The wedges per axis at the coarsest level: 3, 6 or 12. They double at each level.
    """

    def __init__(self, levels: int = 3, wedges: int = 3) -> None:
        super().__init__()
        require_count("levels", levels)
        require(wedges in WEDGES, f"wedges is {wedges!r}; use one of {WEDGES}")
        if importlib.util.find_spec("curvelets") is None:
            raise ModuleNotFoundError("curvelets are an extra: pip install curvelets")
        self.levels, self.wedges = levels, wedges

    def extra_repr(self) -> str:
        return f"levels={self.levels}, wedges={self.wedges}"

    def octaves(self, ndim: int) -> list[float]:
        return _octaves(self.levels, self.wedges, ndim)

    def on(self, grid: Grid) -> Operator:
        require(grid.ndim > 1, "Curvelets need 2 or 3 axes; for a 1-D signal use DualTree")
        return _Windows(*_tensors(self.levels, self.wedges, grid), grid)


class _Wedges(NamedTuple):
    """The subbands of one array. Both have its shape, `(subband, *spatial)`.

    Decimation folds no two frequencies of a window together, so each frequency of a subband is one
    of the image's, at the flat index `source`, times `weight`.
    """

    source: np.ndarray
    weight: np.ndarray


class _Windows(Operator):
    """The transform on one grid."""

    def __init__(self, sources: Sequence[Tensor], weights: Sequence[Tensor], grid: Grid) -> None:
        super().__init__()
        self.sources, self.weights, self.grid = sources, weights, grid

    def forward(self, x: Tensor) -> Bands:
        axes = self.grid.axes
        spectrum = torch.fft.fftn(x, dim=axes, norm="ortho").flatten(2)
        folded = (
            spectrum.index_select(2, source).unflatten(2, weight.shape) * weight
            for source, weight in zip(self.sources, self.weights, strict=True)
        )
        *details, lowpass = (torch.fft.ifftn(each, dim=axes, norm="ortho") for each in folded)
        return Bands((*details, lowpass.real), self.grid.shape)

    def adjoint(self, y: Bands) -> Tensor:
        layout = [(weight.shape, weight is not self.weights[-1]) for weight in self.weights]
        require_layout(y, layout, self.grid.dtype)
        axes, shape = self.grid.axes, self.grid.shape
        spectrum = y.arrays[0].new_zeros(*y.lowpass.shape[:2], math.prod(shape))
        for array, source, weight in zip(y.arrays, self.sources, self.weights, strict=True):
            folded = torch.fft.fftn(array, dim=axes, norm="ortho") * weight
            spectrum = spectrum.index_add(2, source, folded.flatten(2))
        return torch.fft.ifftn(spectrum.unflatten(2, shape), dim=axes, norm="ortho").real

    def gram(self, grid: Grid) -> float:
        return 1.0


@compile_time_constant
def _octaves(levels: int, wedges: int, ndim: int) -> list[float]:
    side = 2 * max(4, 2**levels * wedges // 3)
    sizes = [w.weight[0].size for w in _design((side,) * ndim, levels, wedges)]
    return [math.log2(side**ndim / size) / ndim for size in sizes]


@constant_on_grid
def _tensors(levels: int, wedges: int, grid: Grid) -> tuple[list[Tensor], list[Tensor]]:
    """Return each array's flat `source` and its `weight`."""
    design = _design(grid.shape, levels, wedges)
    sources = [torch.tensor(w.source.ravel(), device=grid.device) for w in design]
    return sources, [torch.tensor(w.weight, dtype=grid.dtype, device=grid.device) for w in design]


@functools.lru_cache(maxsize=8)
def _design(shape: tuple[int, ...], levels: int, wedges: int) -> list[_Wedges]:
    """Return the wedges of each array, finest first, then the lowpass."""
    from curvelets.numpy import UDCT

    multiple = max(4, 2**levels * wedges // 3)
    suited = tuple(multiple * math.ceil(n / multiple) for n in shape)
    transform = UDCT(shape=suited, num_scales=levels + 1, wedges_per_direction=wedges)
    nearest = np.ix_(
        *(np.rint(np.fft.fftfreq(n) * m).astype(int) for n, m in zip(shape, suited, strict=True))
    )

    def sampled(window: Any, factor: float) -> tuple[np.ndarray, np.ndarray]:
        values = window.to_dense()[nearest].ravel()
        return np.flatnonzero(values), factor * values[values != 0]

    # A real array's opposite wedges are conjugates, so one stands for both.
    factors = [1.0] + [math.sqrt(2)] * levels
    scales = list(zip(transform.windows, transform.decimation_ratios, factors, strict=True))
    design = [
        _fold([sampled(window, factor) for window in windows], ratios, shape)
        for directions, each_ratios, factor in reversed(scales)
        for windows, ratios in zip(directions, each_ratios, strict=True)
    ]
    power = sum(
        np.bincount(w.source.ravel(), w.weight.ravel() ** 2, math.prod(shape)) for w in design
    )
    gain = 1 / np.sqrt(_even_part(np.reshape(power, shape))).ravel()
    return [_Wedges(w.source, w.weight * gain[w.source]) for w in design]


def _fold(
    windows: Sequence[tuple[np.ndarray, np.ndarray]], ratios: np.ndarray, shape: tuple[int, ...]
) -> _Wedges:
    """Decimate windows, each its flat indices and values, by as much of `ratios` as is exact."""
    small = tuple(int(n) for n in np.array(shape) // np.gcd(ratios, shape))
    source = np.zeros((len(windows), math.prod(small)), dtype=np.int64)
    weight = np.zeros(source.shape)
    for row, (indices, values) in enumerate(windows):
        places = np.ravel_multi_index(np.unravel_index(indices, shape), small, mode="wrap")
        if len(np.unique(places)) < len(places):
            return _fold(windows, np.maximum(ratios // 2, 1), shape)
        source[row, places], weight[row, places] = indices, values
    return _Wedges(source.reshape(-1, *small), weight.reshape(-1, *small))


def _even_part(spectrum: np.ndarray) -> np.ndarray:
    """Return the mean of the values at ω and −ω."""
    return (spectrum + np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim)))) / 2
