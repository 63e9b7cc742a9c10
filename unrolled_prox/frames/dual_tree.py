"""The dual-tree complex wavelet transform with periodic borders."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import require_count
from .._tensors import has_exact_cpu_products
from ..operators.bands import Bands
from ..operators.base import Gram
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator
from . import dtcwt_layout
from ._pytorch_wavelets import filter_set, require_filter_sets
from .banded_tree import BandedTree
from .base import Frame, tree_octaves
from .filter_tree import FilterTree, as_levels, response


class DualTree(AnyGridOperator, Frame):
    """Kingsbury's dual-tree complex wavelet transform, in 1-D, 2-D or 3-D.

    Along each axis two real wavelet trees A and B form the nearly analytic filters A ± iB. A
    subband is a product of these, which makes it oriented: each level has 1, 6 or 28 complex
    subbands in 1-D, 2-D or 3-D, and the lowpass 1, 2 or 4. F*F is circulant and close to I.

    Any size works. Level j decimates an axis of length n by gcd(2ʲ, n), so lengths that are
    multiples of 2^levels give the usual transform, and others a more redundant one with the same
    F*F.

    It runs in the Fourier domain or, where that is quicker, as matrix products: on a CPU, for the
    usual transform. The two agree to rounding.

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

    def on(self, grid: Grid) -> FilterTree:
        design = self.levels, self.biort, self.qshift
        filters, gram = _filters(*design, grid), _gram(*design, grid)
        # An exported program must run without this package, so it takes torch's operators alone.
        is_here = grid.device.type == "cpu" and not torch.compiler.is_exporting()
        is_usual = all(n % 2**self.levels == 0 for n in grid.shape)
        if is_here and is_usual and has_exact_cpu_products():
            return BandedTree(filters, grid, gram, self.biort, self.qshift)
        return FilterTree(filters, grid, is_complex=True, gram=gram)

    def to_dtcwt(self, coefficients: Bands) -> tuple[Tensor, list[Tensor]]:
        """Return 2-D coefficients as the `(yl, yh)` of pytorch-wavelets' `DTCWTForward`."""
        return dtcwt_layout.to_dtcwt(coefficients)

    def from_dtcwt(self, yl: Tensor, yh: Sequence[Tensor]) -> Bands:
        """Undo `to_dtcwt`."""
        return dtcwt_layout.from_dtcwt(yl, yh)


@constant_on_grid
def _filters(levels: int, biort: str, qshift: str, grid: Grid) -> list[list[Tensor]]:
    per_axis = [
        _axis_filters(levels, biort, qshift, length, axis == -1)
        for axis, length in zip(grid.axes, grid.shape, strict=True)
    ]
    return as_levels(per_axis, grid)


@constant_on_grid
def _gram(levels: int, biort: str, qshift: str, grid: Grid) -> Gram:
    return FilterTree(_filters(levels, biort, qshift, grid), grid, is_complex=True).gram(grid)


@functools.lru_cache(maxsize=64)
def _axis_filters(
    levels: int, biort: str, qshift: str, length: int, is_last_axis: bool
) -> list[np.ndarray]:
    """Return each level's filters along one axis, as `FilterTree` takes them.

    A real array's subband for (A − iB, ...) is the conjugate of that for (A + iB, ...) with every
    other sign flipped, so the last axis keeps one sign and the others keep both.
    """
    omega = 2 * np.pi * np.fft.fftfreq(length)
    first, later = filter_set(biort), filter_set(qshift)
    # At level 1 the two trees are the even and the odd samples of one undecimated filter.
    trees = np.stack([np.ones(length), np.exp(1j * omega)])
    low, high = trees * response(first["h0o"], omega), trees * response(first["h1o"], omega)
    signs = np.array([[1, 1j]]) if is_last_axis else np.array([[1, 1j], [1, -1j]]) / math.sqrt(2)
    result = []
    for level in range(1, levels + 1):
        if level > 1:
            dilated = 2 ** (level - 1) * omega
            stage = {key: response(taps, dilated) for key, taps in later.items()}
            high = (low * np.stack([stage["h1b"], stage["h1a"]]))[::-1]
            low = low * np.stack([stage["h0b"], stage["h0a"]])
        decimation = math.gcd(2**level, length)
        filters = np.stack([signs @ low, signs @ high]) * math.sqrt(decimation / 2**level)
        result.append(filters.reshape(2, len(signs), decimation, -1))
    return result
