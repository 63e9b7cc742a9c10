"""Operators that commute with shifts by a period: one small matrix per frequency.

An operator that commutes with shifts by D samples mixes each frequency only with its D aliases
ν + 2πa/D. In the Fourier domain it is therefore one D×D matrix per frequency ν of the decimated
grid, where D is the product of the axes' periods. These matrices are unitarily similar to the
polyphase matrices of Pustelnik, Pesquet and Chaux (equation 17), and on them a convolution is
diagonal.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._checks import is_readable
from .grid import Grid

# The matrices of one image hold D/2 numbers per sample, and take D² operations per sample to
# invert. Past either limit, conjugate gradients are the better route.
MOST_ALIASES = 128
MOST_ENTRIES = 2**27


class Polyphase:
    """The grouping of a grid's frequencies into sets of aliases, and the algebra on them.

    Matrices have shape `(..., frequency, D, D)`, where `frequency` runs over the half spectrum
    of the decimated grid.

    Attributes:
        coarse: The decimated grid.
        indices: For each axis, the FFT index of each alias of each frequency: `(alias, frequency)`.
    """

    def __init__(self, grid: Grid, period: Sequence[int]) -> None:
        self.grid, self.period = grid, tuple(period)
        self.aliases = math.prod(period)
        self.coarse = replace(
            grid, shape=tuple(n // d for n, d in zip(grid.shape, period, strict=True))
        )
        self.indices = [
            self._range(d)[:, None] * m + self._range(kept)
            for d, m, kept in zip(period, self.coarse.shape, _half(self.coarse), strict=True)
        ]
        self._grouped_shape = (*period, *_half(self.coarse))
        self._sources, self._destinations = self._find_sources(), self._find_destinations()

    @classmethod
    def common(cls, grid: Grid, periods: Iterable[Sequence[int] | None]) -> "Polyphase | None":
        """Return the grouping that suits all these periods, or None if none is worth using."""
        period = common_period(periods)
        if period is None:
            return None
        aliases = math.prod(period)
        if aliases > MOST_ALIASES or aliases * math.prod(_half(grid)) > MOST_ENTRIES:
            return None
        return cls(grid, period)

    def split(self, spectrum: Tensor) -> Tensor:
        """Regroup a half spectrum as `(..., *alias, *frequency)`, with one of each per axis."""
        return _pick(spectrum.flatten(-self.grid.ndim), self._sources, self._grouped_shape)

    def join(self, grouped: Tensor) -> Tensor:
        """Undo `split`."""
        return _pick(grouped.flatten(-2 * self.grid.ndim), self._destinations, _half(self.grid))

    def apply(self, matrices: Tensor, spectrum: Tensor) -> Tensor:
        """Return the half spectrum of Ax, given the matrices of A and the half spectrum of x."""
        product = torch.einsum("...fab,...fb->...af", matrices, self._vectors(spectrum))
        return self.join(product.reshape(*product.shape[:-2], *self._grouped_shape))

    def circulant(self, gram: float | Tensor) -> Tensor:
        """Return the matrices of a multiple of the identity, or of a real half spectrum."""
        ones = torch.ones(_half(self.grid), dtype=self.grid.dtype, device=self.grid.device)
        return torch.diag_embed(self._vectors(gram * ones).to(self.grid.dtype.to_complex()))

    def separable(self, factors: Sequence[Tensor]) -> Tensor:
        """Return the matrices of a product of one operator per axis, given those of each."""
        product, *rest = factors
        for factor in rest:
            product = torch.kron(product.contiguous(), factor.contiguous())
        return product

    def measure(self, operator: Callable[[Tensor], Tensor], leading: Sequence[int]) -> Tensor:
        """Return the matrices of an operator, from its response to each impulse of one period.

        The operator is given tensors whose batch and channel axes are `leading`.
        """
        impulses, responses = [], []
        for position in itertools.product(*map(range, self.period)):
            impulse = torch.zeros(self.grid.shape, dtype=self.grid.dtype, device=self.grid.device)
            impulse[position].fill_(1)
            response = operator(impulse.expand(*leading, *impulse.shape))
            impulses.append(self._vectors(self.grid.spectrum(impulse)))
            responses.append(self._vectors(self.grid.spectrum(response)))
        # At each frequency the impulses' spectra are orthogonal, with squared norm D.
        return torch.stack(responses, -1) @ torch.stack(impulses, -1).mH / self.aliases

    def _vectors(self, spectrum: Tensor) -> Tensor:
        """Regroup a half spectrum as `(..., frequency, D)`."""
        flat = self.split(spectrum).flatten(-2 * self.grid.ndim)
        return flat.unflatten(-1, (self.aliases, -1)).mT

    def _find_sources(self) -> Tensor:
        """Return where `split` reads: the half spectrum, or its conjugate at the opposite."""
        ndim = self.grid.ndim
        indices = [
            index.reshape(len(index), *[1] * (ndim - 1), -1, *[1] * (ndim - 1 - axis))
            for axis, index in enumerate(self.indices)
        ]
        half = _half(self.grid)
        opposite = [-k % n for k, n in zip(indices, self.grid.shape, strict=True)]
        conjugated = math.prod(half) + _ravel(opposite, half)
        return torch.where(indices[-1] < half[-1], _ravel(indices, half), conjugated).flatten()

    def _find_destinations(self) -> Tensor:
        """Return where `join` reads, in the same way."""

        def place(indices: Sequence[Tensor]) -> Tensor:
            pairs = list(zip(indices, self.coarse.shape, strict=True))
            return _ravel([k // m for k, m in pairs] + [k % m for k, m in pairs], shape)

        shape = self._grouped_shape
        indices = torch.meshgrid(*map(self._range, _half(self.grid)), indexing="ij")
        opposite = [-k % n for k, n in zip(indices, self.grid.shape, strict=True)]
        is_kept = indices[-1] % self.coarse.shape[-1] < shape[-1]
        return torch.where(is_kept, place(indices), math.prod(shape) + place(opposite)).flatten()

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.grid.device)


def common_period(periods: Iterable[Sequence[int] | None]) -> tuple[int, ...] | None:
    """Return the least common multiple along each axis, or None if an operator has no period."""
    listed = list(periods)
    known = [period for period in listed if period is not None]
    if len(known) < len(listed):
        return None
    return tuple(math.lcm(*axis) for axis in zip(*known, strict=True))


def invert(matrices: Tensor) -> Tensor:
    """Return the inverses, without waiting for the device to say that they exist."""
    return torch.linalg.inv_ex(matrices).inverse


def is_definite(grams: Sequence[Tensor]) -> bool:
    """Say whether sums of these positive semidefinite matrices, with positive weights, invert."""
    scaled = [gram.detach() / _largest_diagonal(gram.detach()) for gram in grams]
    total = sum(scaled[1:], scaled[0])
    if not is_readable(total):
        return True
    size = total.shape[-1]
    rounding = 4 * size * torch.finfo(total.dtype).eps
    margin = rounding * torch.eye(size, dtype=total.dtype, device=total.device)
    return not torch.linalg.cholesky_ex(total - margin).info.any()


def _largest_diagonal(matrices: Tensor) -> Tensor:
    largest = matrices.diagonal(dim1=-2, dim2=-1).real.amax((-2, -1), keepdim=True)
    return largest.unsqueeze(-1).clamp_min(torch.finfo(largest.dtype).tiny)


def _half(grid: Grid) -> tuple[int, ...]:
    """Return the shape of a half spectrum."""
    return (*grid.shape[:-1], grid.shape[-1] // 2 + 1)


def _ravel(indices: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    flat = indices[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        flat = flat * length + index
    return flat


def _pick(flat: Tensor, positions: Tensor, shape: Sequence[int]) -> Tensor:
    """Read `positions` from the last axis followed by its conjugate."""
    both = torch.cat([flat, flat.conj()], -1)
    return both.gather(-1, positions.expand(*flat.shape[:-1], -1)).unflatten(-1, shape)
