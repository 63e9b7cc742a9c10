"""The M-band dual-tree transform (Chaux, Duval and Pesquet, "Image analysis using a dual-tree
M-band wavelet transform")."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require_count
from ..operators.bands import Bands, squared_magnitude
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator, SpectralOperator
from .bank_stage import BankStage
from .base import Frame, tree_octaves
from .hilbert_pair import orthonormal_filters, prefilters, tree_responses
from .layout import require_layout


class MBandDualTree(AnyGridOperator, Frame):
    """Orthonormal M-band wavelet trees side by side, combined into oriented subbands: F = ΦUV.

    Along each axis there is a primal tree and a dual one, whose wavelets are exactly the Hilbert
    transforms of the primal's. U holds their products: in 2-D, 4 for the complex transform and 2
    for the real one. Φ is orthogonal, and V holds the prefilters.

    Without prefilters the frame is tight, and its bound is the number of trees. The prefilters
    take the samples as those of a band-limited scene and line the trees up, which sharpens the
    orientations. F*F is then circulant, and falls to half or less along each axis.

    Any size works: level j decimates an axis of length n by gcd(Mʲ, n), with the same F*F.

    Args:
        levels: The number of levels.
        filters: The primal tree: the name of an orthogonal wavelet in PyWavelets (M = 2), a number
            M for the M-band modulated lapped transform, or orthonormal filters `(M, taps)`.
        real: Whether to keep only the real parts, which halves the redundancy. In 1-D the two
            trees are then two real subbands.
        prefilter: Whether to apply the prefilters.
    """

    def __init__(
        self, levels: int = 3, filters: Any = "sym3", *, real: bool = False, prefilter: bool = False
    ) -> None:
        super().__init__()
        require_count("levels", levels)
        self.levels, self.real, self.prefilter = levels, real, prefilter
        self.filters = orthonormal_filters(filters)
        self.taps = tuple(map(tuple, self.filters.tolist()))

    def extra_repr(self) -> str:
        return (
            f"levels={self.levels}, bands={len(self.filters)}, real={self.real},"
            f" prefilter={self.prefilter}"
        )

    def on(self, grid: Grid) -> "_Trees":
        design = self.taps, self.levels, self.real, self.prefilter
        responses, decimations, prefilter, mixing = _tensors(*design, grid)
        stages: list[BankStage] = []
        for level in zip(responses, decimations, strict=True):
            stages.append(BankStage(*level, stages[-1].coarse if stages else grid))
        return _Trees(stages, prefilter, mixing, self.real, grid)

    def octaves(self, ndim: int) -> list[float]:
        return tree_octaves(self.levels, len(self.taps))


@constant_on_grid
def _tensors(
    taps: Sequence[Sequence[float]], levels: int, real: bool, has_prefilter: bool, grid: Grid
) -> tuple[list[list[Tensor]], list[list[int]], Tensor | None, Tensor]:
    """Return the responses and decimations by level and axis, the prefilters, and Φ."""
    filters, bands = np.array(taps), len(taps)
    trees, combination = _trees_and_combination(grid.ndim, real)

    def per_tree(pair: np.ndarray, axis: int) -> Tensor:
        return torch.tensor(pair[trees[:, axis]], dtype=grid.dtype.to_complex(), device=grid.device)

    responses: list[list[Tensor]] = [[] for _ in range(levels)]
    decimations: list[list[int]] = [[] for _ in range(levels)]
    for level, (axis, length) in itertools.product(range(levels), enumerate(grid.shape)):
        done = math.gcd(bands**level, length)
        decimation = math.gcd(bands ** (level + 1), length) // done
        # Decimation that the length did not allow is made up for by dilating the filters.
        pair = tree_responses(filters, length // done, dilation=bands**level // done)
        responses[level].append(per_tree(pair * math.sqrt(decimation / bands), axis))
        decimations[level].append(decimation)

    prefilter = None
    if has_prefilter:
        for axis, length in enumerate(grid.shape):
            factor = per_tree(prefilters(filters, length), axis)
            prefilter = factor if prefilter is None else torch.einsum(_OUTER, prefilter, factor)
        assert prefilter is not None
        prefilter = prefilter.narrow(-1, 0, grid.shape[-1] // 2 + 1)
    mixing = torch.tensor(combination, dtype=grid.dtype, device=grid.device)
    return responses, decimations, prefilter, mixing


_OUTER = "t...,tn->t...n"


class _Trees(SpectralOperator):
    """The transform on one grid.

    Args:
        stages: One per level, each acting on the lowpass of the one before.
        prefilter: Each tree's half spectrum, or None.
        combination: Φ, `(tree, tree)`. Unless `real`, its rows alternate real and imaginary parts.
    """

    def __init__(
        self,
        stages: Sequence[BankStage],
        prefilter: Tensor | None,
        combination: Tensor,
        real: bool,
        grid: Grid,
    ) -> None:
        super().__init__(grid)
        self.stages, self.prefilter = stages, prefilter
        self.combination, self.real = combination, real
        variants = len(combination) if real else len(combination) // 2
        shapes = [(variants * (stage.subbands - 1), *stage.coarse.shape) for stage in stages]
        shapes.append((variants, *stages[-1].coarse.shape))
        self.layout = [(shape, not real) for shape in shapes]

    def from_spectrum(self, spectrum: Tensor) -> Bands:
        lowpass = spectrum[:, :, None]
        if self.prefilter is not None:
            lowpass = lowpass * self.prefilter
        arrays = []
        for stage in self.stages:
            subbands = stage.analyse(lowpass)
            lowpass = subbands[:, :, :, 0]
            arrays.append(stage.coarse.array(subbands[:, :, :, 1:]))
        arrays.append(self.stages[-1].coarse.array(lowpass[:, :, :, None]))
        return Bands(tuple(map(self._combine, arrays)), self.grid.shape)

    def to_spectrum(self, y: Bands) -> Tensor:
        require_layout(y, self.layout, self.grid.dtype)
        lowpass = self.stages[-1].coarse.spectrum(self._separate(y.lowpass))[:, :, :, 0]
        for stage, array in zip(reversed(self.stages), reversed(y.details), strict=True):
            details = stage.coarse.spectrum(self._separate(array))
            lowpass = stage.synthesise(torch.cat([lowpass[:, :, :, None], details], 3))
        return (lowpass if self.prefilter is None else lowpass * self.prefilter.conj()).sum(2)

    def gram(self, grid: Grid) -> float | Tensor:
        if self.prefilter is None:
            return float(len(self.combination))
        return squared_magnitude(self.prefilter).sum(0)

    def _combine(self, trees: Tensor) -> Tensor:
        """Apply Φ: `(batch, channel, tree, subband, ...)` to `(batch, channel, subband, ...)`."""
        mixed = (self.combination @ trees.flatten(3)).reshape(trees.shape)
        if not self.real:
            mixed = torch.complex(*mixed.unflatten(2, (-1, 2)).unbind(3))
        return mixed.flatten(2, 3)

    def _separate(self, subbands: Tensor) -> Tensor:
        """Undo `_combine`."""
        trees = len(self.combination)
        mixed = subbands.unflatten(2, (trees if self.real else trees // 2, -1))
        if not self.real:
            mixed = torch.stack([mixed.real, mixed.imag], 3).flatten(2, 3)
        return (self.combination.T @ mixed.flatten(3)).reshape(mixed.shape)


def _trees_and_combination(ndim: int, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which axes each tree takes the dual along, `(tree, axis)`, and the matrix Φ.

    Φ expands the products of (primal ± i·dual) over the axes. The last axis keeps one sign, as
    the other gives only the conjugates.
    """
    trees = np.array(list(itertools.product([0, 1], repeat=ndim)))
    signs = np.array([[*others, 1] for others in itertools.product([1, -1], repeat=ndim - 1)])
    products = np.where(trees, 1j * signs[:, None], 1).prod(-1) / math.sqrt(len(signs))
    if real and ndim > 1:
        has_real_part = trees.sum(1) % 2 == 0
        return trees[has_real_part], products.real[:, has_real_part]
    return trees, np.stack([products.real, products.imag], 1).reshape(len(trees), -1)
