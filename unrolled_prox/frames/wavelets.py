"""Wavelet bases, and unions of their shifts."""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import require, require_count
from ..operators.grid import Grid, constant_on_grid
from ..operators.spectral import AnyGridOperator
from .base import Frame, tree_octaves
from .filter_tree import FilterTree, as_levels, response

Taps = tuple[tuple[float, ...], tuple[float, ...]]

_TOLERANCE = 1e-8


class ShiftedWavelets(AnyGridOperator, Frame):
    """The union of one wavelet basis at several shifts.

    For an orthogonal filter, F*F = shifts^ndim · I.
    A level's subbands run over those of `Wavelets`, then over the shifts (last axis slowest).
    Shift s holds the coefficients of x[n + s].

    Args:
        name: An orthogonal or biorthogonal PyWavelets filter, by name or as a `pywt.Wavelet`.
        levels: The number of levels.
        shifts: Each axis is shifted by 0, 1, ..., shifts − 1 samples, in every combination.
    """

    def __init__(self, name: Any = "sym4", levels: int = 4, shifts: int = 2) -> None:
        super().__init__()
        require_count("levels", levels)
        require_count("shifts", shifts)
        self.taps, self.dual_taps = filter_pairs(name)
        self.name, self.levels, self.shifts = getattr(name, "name", name), levels, shifts

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}, shifts={self.shifts}"

    def octaves(self, ndim: int) -> list[float]:
        return tree_octaves(self.levels)

    def period(self, grid: Grid) -> tuple[int, ...] | None:
        return self.on(grid).period(grid)

    def on(self, grid: Grid) -> FilterTree:
        levels = _filters(self.taps, self.levels, self.shifts, grid)
        if self.dual_taps is not None:
            return _Oblique(levels, grid, is_complex=False)
        is_basis = self.shifts == 1 and all(n % 2**self.levels == 0 for n in grid.shape)
        tree = _Basis if is_basis else FilterTree
        return tree(levels, grid, is_complex=False, gram=float(self.shifts**grid.ndim))


class Wavelets(ShiftedWavelets):
    """A wavelet basis in 1-D, 2-D or 3-D: PyWavelets' `periodization` mode.

    Each level has 1, 3 or 7 real subbands; in 2-D they are PyWavelets' (cH, cV, cD).

    Any size works. Level j decimates an axis of length n by gcd(2ʲ, n), so lengths that are
    multiples of 2^levels give the basis, and others a redundant frame. Both have F*F = I if the
    filter is orthogonal. A biorthogonal one, such as `"bior4.4"`, gives a frame that is not tight:
    `inverse` undoes it, and `adjoint` does not.

    Args:
        name: An orthogonal or biorthogonal PyWavelets filter, by name or as a `pywt.Wavelet`.
        levels: The number of levels.
    """

    def __init__(self, name: Any = "sym4", levels: int = 4) -> None:
        super().__init__(name, levels, shifts=1)

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}"

    def _undo_gram(self, x: Tensor) -> Tensor:
        grid = Grid.of(x)
        if self.dual_taps is None or any(n % 2**self.levels for n in grid.shape):
            return super()._undo_gram(x)
        # The dual basis G has G*F = I, and so G*G = (F*F)⁻¹.
        dual = FilterTree(_filters(self.dual_taps, self.levels, 1, grid), grid, is_complex=False)
        return dual.adjoint(dual(x))


class _Basis(FilterTree):
    """A critically sampled tree, for which FF* = I too."""

    def cogram(self, grid: Grid) -> float:
        return 1.0


class _Oblique(FilterTree):
    """A tree whose aliases do not cancel in F*F."""

    def gram(self, grid: Grid) -> None:
        return None

    def period(self, grid: Grid) -> tuple[int, ...]:
        return tuple(filters.shape[2] for filters in self.levels[-1])


def filter_pairs(name: Any) -> tuple[Taps, Taps | None]:
    """Return a PyWavelets filter's analysis taps, and those of its dual unless it is orthogonal."""
    import pywt

    advice = "use a PyWavelets filter such as 'haar', 'db4', 'sym8' or 'bior4.4'"
    if not isinstance(name, str | pywt.Wavelet):
        raise TypeError(f"the wavelet is {name!r}; {advice}")
    if isinstance(name, str):
        require(name.lower() in pywt.wavelist(kind="discrete"), f"no wavelet {name!r}; {advice}")
    wavelet = pywt.Wavelet(name) if isinstance(name, str) else name
    taps = tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)
    dual = tuple(wavelet.rec_lo[::-1]), tuple(wavelet.rec_hi[::-1])
    # Tested, because PyWavelets also calls 'dmey' orthogonal, which is 0.2% off.
    if _duality_error(taps, taps) < _TOLERANCE:
        return taps, None
    error = _duality_error(taps, dual)
    require(
        error < _TOLERANCE,
        f"{wavelet.name!r} is {error:.1g} off being orthonormal or biorthogonal; {advice}",
    )
    return taps, dual


def orthonormal_taps(name: Any) -> Taps:
    """Return the lowpass and highpass analysis taps of an orthogonal PyWavelets filter."""
    taps, dual = filter_pairs(name)
    require(dual is None, f"{name!r} is not orthonormal; use an orthogonal filter such as 'sym4'")
    return taps


def _duality_error(analysis: Taps, synthesis: Taps) -> float:
    """Return how far one pair of filters is from undoing the other."""
    omega = 2 * np.pi * np.fft.fftfreq(2 * len(analysis[0]))
    first, second = (
        np.array([[response(taps, w) for w in (omega, omega + np.pi)] for taps in pair])
        for pair in (analysis, synthesis)
    )
    return np.abs(np.einsum("iak,jak->kij", first, second.conj()) / 2 - np.eye(2)).max()


@constant_on_grid
def _filters(taps: Taps, levels: int, shifts: int, grid: Grid) -> list[list[Tensor]]:
    return as_levels([_axis_filters(taps, levels, shifts, n) for n in grid.shape], grid)


@functools.lru_cache(maxsize=64)
def _axis_filters(taps: Taps, levels: int, shifts: int, length: int) -> list[np.ndarray]:
    """Return each level's filters along one axis, as `FilterTree` takes them."""
    omega = 2 * np.pi * np.fft.fftfreq(length)
    low = np.exp(1j * np.outer(np.arange(shifts), omega))
    result = []
    for level in range(1, levels + 1):
        low, high = [low * response(stage, 2 ** (level - 1) * omega) for stage in taps]
        decimation = math.gcd(2**level, length)
        filters = np.stack([low, high]) * math.sqrt(decimation / 2**level)
        result.append(filters.reshape(2, shifts, decimation, -1))
    return result
