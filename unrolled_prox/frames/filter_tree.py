"""A separable wavelet transform on one periodic grid, computed in the Fourier domain.

Each subband is a product of one filter per axis, followed by decimation. Decimation by d folds the
spectrum onto its first n/d frequencies, so a subband is a multiply, a fold and a small inverse FFT.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators.bands import Bands, squared_magnitude
from ..operators.base import Gram
from ..operators.grid import Grid
from ..operators.spectral import SpectralOperator
from .layout import require_layout

# Up to this decimation, a loop over the aliases beats one product followed by a sum.
_LOOP_ALIASES = 2


class FilterTree(SpectralOperator):
    """The transform whose level j has the filters `levels[j][axis]`.

    Each has shape `(2, variants, d, n // d)`: the lowpass and highpass responses of the whole
    cascade at the axis's n frequencies, for decimation by d. A level's subbands run over the
    passes (last axis slowest), then over the variants; the all-lowpass ones are kept only at the
    last level. `gram` takes F*F to be free of aliasing, as it is for orthogonal trees.

    Args:
        levels: The filters, complex, on the grid's device.
        grid: The grid of x.
        is_complex: Whether coefficients are complex. If not, the filters must be real in space.
        gram: F*F, if it is known already. For a tight frame it is the bound.
    """

    def __init__(
        self,
        levels: Sequence[Sequence[Tensor]],
        grid: Grid,
        *,
        is_complex: bool,
        gram: Gram = None,
    ) -> None:
        super().__init__(grid)
        self.levels = levels
        self.is_complex = is_complex
        self.known_gram = gram
        self.variants = math.prod([filters.shape[1] for filters in levels[0]])
        counts = [self.variants * (2**grid.ndim - 1)] * len(levels) + [self.variants]
        self.layout = [
            ((count, *[filters.shape[3] for filters in level]), is_complex)
            for count, level in zip(counts, [*levels, levels[-1]], strict=True)
        ]

    def from_spectrum(self, spectrum: Tensor) -> Bands:
        whole = self._whole(spectrum).flatten(0, 1)
        arrays = []
        for level in self.levels:
            # Folding sums d aliases where decimation averages them.
            folded = _fold(whole, [f / f.shape[2] for f in level]).unflatten(0, spectrum.shape[:2])
            lowpass, details = folded.split([self.variants, folded.shape[2] - self.variants], 2)
            arrays.append(torch.fft.ifftn(details, dim=self.grid.axes))
        arrays.append(torch.fft.ifftn(lowpass, dim=self.grid.axes))
        return Bands(tuple(a if self.is_complex else a.real for a in arrays), self.grid.shape)

    def to_spectrum(self, y: Bands) -> Tensor:
        require_layout(y, self.layout, self.grid.dtype)
        *details, lowpass = (torch.fft.fftn(array, dim=self.grid.axes) for array in y.arrays)
        whole = None
        for spectra, level in zip(details, self.levels, strict=True):
            is_last = level is self.levels[-1]
            low = lowpass if is_last else torch.zeros_like(spectra[:, :, : self.variants])
            conjugates = [f.conj().resolve_conj() for f in level]
            part = _unfold(torch.cat([low, spectra], 2).flatten(0, 1), conjugates)
            whole = part if whole is None else whole + part
        assert whole is not None
        return self._half_of_real_part(whole.unflatten(0, lowpass.shape[:2]))

    def gram(self, grid: Grid) -> Gram:
        if self.known_gram is not None:
            return self.known_gram
        total: Tensor | float = 0.0
        for level in self.levels:
            lowpass: Tensor | float = 1.0
            both: Tensor | float = 1.0
            for axis, filters in zip(grid.axes, level, strict=True):
                power = squared_magnitude(filters).sum(1).flatten(1) / filters.shape[2]
                # Taking the real part of the synthesis averages ω with −ω.
                power = (power + _negate(power, [-1])) / 2
                if axis == -1:
                    power = power[:, : grid.shape[-1] // 2 + 1]
                low, high = power.reshape(2, -1, *[1] * (-1 - axis))
                lowpass, both = lowpass * low, both * (low + high)
            total = total + (both if level is self.levels[-1] else both - lowpass)
        return total

    def _whole(self, half: Tensor) -> Tensor:
        """Complete a half spectrum by its Hermitian symmetry."""
        missing = half[..., 1 : (self.grid.shape[-1] + 1) // 2].flip(-1)
        return torch.cat([half, _negate(missing, self.grid.axes[:-1]).conj()], -1)

    def _half_of_real_part(self, whole: Tensor) -> Tensor:
        """Return the half spectrum of Re x, given the whole spectrum of x."""
        kept = self.grid.shape[-1] // 2 + 1
        opposite = torch.cat(
            [whole[..., :1], whole[..., whole.shape[-1] - kept + 1 :].flip(-1)], -1
        )
        return torch.lerp(whole[..., :kept], _negate(opposite, self.grid.axes[:-1]).conj(), 0.5)


def as_levels(per_axis: Sequence[Sequence[np.ndarray]], grid: Grid) -> list[list[Tensor]]:
    """Turn filters listed by axis and then by level into a `FilterTree`'s `levels`."""
    dtype = grid.dtype.to_complex()
    return [
        [torch.tensor(filters, dtype=dtype, device=grid.device) for filters in level]
        for level in zip(*per_axis, strict=True)
    ]


def response(taps: Any, omega: np.ndarray) -> np.ndarray:
    """Return the frequency response of a filter centred on its tap `len(taps) // 2`."""
    return np.exp(-1j * np.outer(omega, np.arange(len(taps)) - len(taps) // 2)) @ np.asarray(taps)


def _fold(spectrum: Tensor, level: Sequence[Tensor]) -> Tensor:
    """Filter and sum the aliases, one axis at a time: `(item, *n)` to `(item, subband, *n/d)`."""
    z = spectrum[:, None, None]  # item, passes, variants, *spatial
    for axis, filters in enumerate(level):
        aliases = filters.shape[2]
        z = z.unflatten(3 + axis, (aliases, -1))[:, None, :, None]
        weights, alias_axis = _aligned(filters, axis, len(level)), 5 + axis
        if aliases <= _LOOP_ALIASES:
            (part, weight), *rest = zip(
                z.unbind(alias_axis), weights.unbind(alias_axis), strict=True
            )
            z = part * weight
            for part, weight in rest:
                z = torch.addcmul(z, part, weight)
        elif axis == 0 and len(level) > 1:
            z = _fold_by_matmul(z, filters)
        else:
            z = (z * weights).sum(alias_axis)
        z = z.flatten(3, 4).flatten(1, 2)
    return z.flatten(1, 2)


def _fold_by_matmul(z: Tensor, filters: Tensor) -> Tensor:
    """Fold the first axis as one small matrix product per frequency."""
    items, (aliases, kept, *others) = z.shape[0], z.shape[5:]
    rows = z.reshape(items, aliases, kept, -1).transpose(1, 2)
    product = filters.flatten(0, 1).permute(2, 0, 1) @ rows
    return product.transpose(1, 2).reshape(items, 2, 1, -1, 1, kept, *others)


def _unfold(spectra: Tensor, level: Sequence[Tensor]) -> Tensor:
    """The transpose of `_fold`: `(item, subband, *n/d)` to `(item, *n)`."""
    z = spectra.unflatten(1, (2 ** len(level), -1))
    for axis, filters in reversed(list(enumerate(level))):
        if axis == 0 and len(level) > 1:
            rows = z.flatten(3 + 1).flatten(1, 2).transpose(1, 2)
            product = filters.flatten(0, 1).permute(2, 1, 0) @ rows
            return product.transpose(1, 2).reshape(z.shape[0], -1, *z.shape[4:])
        z = z.unflatten(2, (filters.shape[1], -1)).unflatten(1, (2, -1)).unsqueeze(5 + axis)
        (part, weight), *rest = zip(
            _branches(z), _branches(_aligned(filters, axis, len(level))), strict=True
        )
        z = part * weight
        for part, weight in rest:
            z = torch.addcmul(z, part, weight)
        z = z.flatten(3 + axis, 4 + axis)
    return z[:, 0, 0]


def _branches(z: Tensor) -> list[Tensor]:
    """Split `(item, pass, passes, variant, variants, ...)` by this axis's pass and variant."""
    return [branch for one_pass in z.unbind(1) for branch in one_pass.unbind(2)]


def _aligned(filters: Tensor, axis: int, ndim: int) -> Tensor:
    """Reshape to broadcast over `(item, pass, passes, variant, variants, ..., d, n/d, ...)`."""
    _, variants, *split = filters.shape
    return filters.reshape(1, 2, 1, variants, 1, *[1] * axis, *split, *[1] * (ndim - 1 - axis))


def _negate(spectrum: Tensor, axes: Sequence[int]) -> Tensor:
    """Move frequency ω to −ω along `axes`."""
    return spectrum.flip(list(axes)).roll([1] * len(axes), list(axes)) if axes else spectrum
