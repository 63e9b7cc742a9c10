"""Periodic convolution by FFT."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require
from .._tensors import as_real, may_overwrite, store
from .bands import squared_magnitude
from .grid import Grid
from .spectral import AnyGridOperator, SpectralOperator


class Convolution(AnyGridOperator):
    """Periodic convolution (Hx)[n] = Σₖ psf[k] x[n − k + centre].

    Args:
        psf: Shape `(*spatial)`, or `(batch, channel, *spatial)` for one per item or channel, where
            either may be 1. Its centre is index `n // 2` on each axis, and it is used as given,
            without normalising. Pass an `nn.Parameter` to learn it.
    """

    is_convolution = True
    psf: Tensor

    def __init__(self, psf: Any) -> None:
        super().__init__()
        store(self, "psf", as_psf(psf))

    def codomain(self, grid: Grid) -> Grid:
        return grid

    def on(self, grid: Grid) -> "Filter":
        if self.psf.ndim not in (grid.ndim, grid.ndim + 2):
            raise ValueError(
                f"the PSF has shape {tuple(self.psf.shape)}, but the data has {grid.ndim} spatial"
                f" axes: give it {grid.ndim} axes, or {grid.ndim + 2} for (batch, channel, ...)"
            )
        kernel = self.psf.to(grid.device, grid.dtype)
        for axis, length in zip(grid.axes, grid.shape, strict=True):
            kernel = wrapped(kernel, axis, length)
        return Filter(grid.spectrum(kernel), grid)


class Filter(SpectralOperator):
    """Multiplication of the half spectrum by `transfer`: a convolution on one grid."""

    is_convolution = True

    def __init__(self, transfer: Tensor, grid: Grid) -> None:
        super().__init__(grid)
        self.transfer = transfer
        self.conjugate = transfer.conj().resolve_conj()

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.grid.array(self._multiply(spectrum, self.transfer))

    def to_spectrum(self, y: Tensor) -> Tensor:
        return self._multiply(self.grid.spectrum(y), self.conjugate, is_spare=True)

    def gram(self, grid: Grid) -> Tensor:
        return squared_magnitude(self.transfer)

    def codomain(self, grid: Grid) -> Grid:
        return grid

    def _multiply(self, spectrum: Tensor, transfer: Tensor, is_spare: bool = False) -> Tensor:
        require_matching_psfs(transfer.shape[: -self.grid.ndim], spectrum)
        if is_spare and spectrum.dtype == transfer.dtype and may_overwrite(spectrum, transfer):
            return spectrum.mul_(transfer)
        return spectrum * transfer


def as_psf(psf: Any) -> Tensor:
    """Return a PSF as a real tensor, if it can blur anything."""
    psf = as_real("the PSF", psf)
    require(psf.numel() > 0 and psf.ndim > 0, f"the PSF is empty: shape {tuple(psf.shape)}")
    require(psf.isfinite(), "the PSF has NaN or infinite values; replace them with 0")
    require(psf.abs().sum() > 0, "the PSF is all zeros; pass one with a non-zero sum")
    return psf


def require_matching_psfs(leading: Sequence[int], data: Tensor) -> None:
    """Require that the `(batch, channel)` of some PSFs, if they have these axes, suit the data."""
    if any(n not in (1, m) for n, m in zip(leading, data.shape, strict=False)):
        raise ValueError(
            f"the PSFs have (batch, channel) = {tuple(leading)}, but the data has"
            f" {tuple(data.shape[:2])}: each must match or be 1"
        )


def wrapped(kernel: Tensor, axis: int, length: int) -> Tensor:
    """Lay `kernel` on a circle of `length` samples along `axis`, its centre at index 0."""
    size = kernel.shape[axis]
    positions = (torch.arange(size, device=kernel.device) - size // 2) % length
    shape = list(kernel.shape)
    shape[axis] = length
    return kernel.new_zeros(shape).index_add(axis, positions, kernel)
