"""MSIST's α: one number per subband, so that the diagonal Λ stands in for M*H*HM, where M = F*.

Each function takes H and F already `on` the grid, and an array like x. It returns `Bands` whose
arrays have shape `(batch or 1, channel or 1, subband, 1, ...)`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..frames.filter_tree import FilterTree
from ..operators.bands import (
    Bands,
    bandwise,
    inner,
    per_item,
    safe_divide,
    safe_sqrt,
    squared_magnitude,
    with_arrays,
)
from ..operators.base import Operator
from ..operators.grid import Grid
from ..operators.norm import white_noise

# The paper's σ, relative to the largest α. It bounds the step in subbands that H wipes out.
FLOOR = 1e-4
_POWER_STEPS = 12
# The iteration is stable while 2Λ exceeds M*H*HM. This leaves room for an underestimate.
_TOLERATED_EXCESS = 1.5


def inband_alpha(blur: Operator, frame: Operator, like: Tensor) -> Bands:
    """Return αⱼ = ρ(Mⱼ*H*HMⱼ), which ignores what passes between subbands (equation 23).

    A separable wavelet tree behind a convolution takes about one transform. Other frames are
    probed subband by subband, and α is raised if their subbands overlap too much for stability.
    """
    gram = blur.gram(Grid.of(like))
    if isinstance(frame, FilterTree) and gram is not None:
        return _folded(gram, frame)
    alpha = _probed(blur, frame, like)
    excess = _spectral_radius(blur, frame, like, floored(alpha)) / _TOLERATED_EXCESS
    return alpha * per_item(excess.clamp_min(1), alpha)


def uniform_alpha(blur: Operator, frame: Operator, like: Tensor) -> Bands:
    """Return α = ρ(M*H*HM) for every subband, which makes MSIST plain iterative thresholding."""
    grid = Grid.of(like)
    ones = bandwise(lambda c: like.new_ones(*c.shape[:3], *[1] * grid.ndim), frame(like))
    blur_gram, frame_gram = blur.gram(grid), frame.gram(grid)
    if blur_gram is None or frame_gram is None:
        return ones * per_item(_spectral_radius(blur, frame, like, ones), ones)
    product = like.new_ones(1, 1, *[1] * grid.ndim) * blur_gram * frame_gram
    return bandwise(torch.mul, ones, product.amax(grid.axes, keepdim=True).unsqueeze(2))


def floored(alpha: Bands) -> Bands:
    """Return α + σ, which is positive (equation 14)."""
    peaks = torch.broadcast_tensors(*(a.flatten(1).amax(1) for a in alpha.arrays))
    peak = torch.stack(peaks).amax(0)
    return bandwise(torch.add, alpha, per_item(torch.where(peak > 0, FLOOR * peak, 1), alpha))


def _folded(gram: float | Tensor, tree: FilterTree) -> Bands:
    """Mⱼ*H*HMⱼ is circulant: its spectrum is |H|² times the filter's power, with aliases summed."""
    grid = tree.grid
    ones = torch.ones(1, 1, *grid.shape, dtype=grid.dtype, device=grid.device)
    autocorrelation = grid.array(gram * ones[..., : grid.shape[-1] // 2 + 1])

    def spectra(power: Callable[[Tensor], Tensor]) -> Bands:
        """Filter and decimate by a tree of powers, which keeps the subbands in their order."""
        levels = [[power(f).to(f.dtype) for f in level] for level in tree.levels]
        subbands = FilterTree(levels, grid, is_complex=True)(autocorrelation)
        return bandwise(lambda subband: torch.fft.fftn(subband, dim=grid.axes), subbands)

    def summed_power(filters: Tensor) -> Tensor:
        power = squared_magnitude(filters).sum(1, keepdim=True)
        return (power + _mirrored(power)) / 2

    def together(spectrum: Tensor) -> Tensor:
        """The variants of a filter as one subband: a union of bases, as in equation 19."""
        return spectrum.real.amax(grid.axes, keepdim=True).repeat_interleave(tree.variants, 2)

    def oriented(a: Tensor, b: Tensor) -> Tensor:
        """Synthesis takes a real part, which couples ω with −ω in a matrix [a b; b̄ a′] / 2."""
        own, opposite = a.real, a.real.flip(grid.axes).roll([1] * grid.ndim, grid.axes)
        spread = safe_sqrt((own - opposite) ** 2 + 4 * squared_magnitude(b))
        return (own + opposite + spread).amax(grid.axes, keepdim=True) / 4

    *details, lowpass = (together(spectrum) for spectrum in spectra(summed_power).arrays)
    if tree.is_complex:
        powers, couplings = spectra(squared_magnitude), spectra(lambda f: f * _mirrored(f))
        details = [oriented(a, b) for a, b in zip(powers.details, couplings.details, strict=True)]
    return Bands(tuple(array.clamp_min(0) for array in (*details, lowpass)), grid.shape)


def _mirrored(filters: Tensor) -> Tensor:
    """Return the responses at −ω."""
    return filters.flatten(2).flip(-1).roll(1, -1).reshape(filters.shape)


def _probed(blur: Operator, frame: Operator, like: Tensor) -> Bands:
    """Read each ρ(Mⱼ*H*HMⱼ) off its impulse response, which is exact if it is circulant."""
    axes = Grid.of(like).axes
    zeros = bandwise(torch.zeros_like, frame(like))

    def response(index: int, subband: int, value: Any) -> Tensor:
        impulse = torch.zeros_like(zeros.arrays[index])
        centre: tuple[Any, ...] = (..., subband, *(n // 2 for n in impulse.shape[3:]))
        impulse[centre].fill_(value)
        arrays = [*zeros.arrays[:index], impulse, *zeros.arrays[index + 1 :]]
        echo = frame(blur.adjoint(blur(frame.adjoint(with_arrays(zeros, arrays)))))
        return torch.fft.fftn(echo.arrays[index][:, :, subband], dim=axes)

    def radius(index: int, subband: int) -> Tensor:
        parts = [response(index, subband, 1.0)]
        if zeros.arrays[index].is_complex():
            # On complex coefficients the map is c ↦ Ac + Bc̄, whose norm is at most |A| + |B|.
            turned = 1j * response(index, subband, 1j)
            parts = [(parts[0] - turned) / 2, (parts[0] + turned) / 2]
        sizes = torch.stack([safe_sqrt(squared_magnitude(part)) for part in parts])
        return sizes.sum(0).amax(axes, keepdim=True)

    radii = [
        torch.stack([radius(index, subband) for subband in range(array.shape[2])], 2)
        for index, array in enumerate(zeros.arrays)
    ]
    return with_arrays(zeros, radii)


def _spectral_radius(blur: Operator, frame: Operator, like: Tensor, alpha: Bands) -> Tensor:
    """Estimate ρ(Λ⁻¹M*H*HM) for each item from below, by power iteration."""
    u = blur(white_noise(like.shape[1], like.dtype, Grid.of(like)).expand(like.shape))
    for _ in range(_POWER_STEPS):
        u = u * per_item(safe_divide(1.0, safe_sqrt(inner(u, u))), u)
        u = blur(frame.adjoint(frame(blur.adjoint(u)) / alpha))
    return safe_sqrt(inner(u, u))
