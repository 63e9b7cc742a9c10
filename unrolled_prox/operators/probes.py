"""Testing a linear map on random arrays."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .bands import Signal, bandwise, inner, item_sum, squared_magnitude
from .grid import Grid, constant_on_grid

# A wrong map passes one probe by chance about once in a hundred.
PROBES = 3
# Above the rounding of TF32 convolutions, and the error of a non-uniform FFT.
_TOLERANCE = 3e-3
# In pixels: a likeness keeps couplings this far. Further ones are few, and lost in its noise.
_REACH = 6.0


def random_signals() -> Callable[[Signal], Signal]:
    """Return a source of normal noise in the form of a signal. Each source gives the same."""
    generator = torch.Generator().manual_seed(0)

    def random(array: Tensor) -> Tensor:
        noise = torch.randn(array.shape, dtype=array.dtype, device="cpu", generator=generator)
        return noise.to(array.device)

    return lambda like: bandwise(random, like)


def is_transposed(x: Signal, mapped: Signal, y: Signal, back: Signal) -> Tensor:
    """Say for each item whether ⟨mapped, y⟩ = ⟨x, back⟩, as for mapped = Lx and back = L*y."""
    # Any error in either map moves the sums by that share of their terms' spread.
    spread = (_squared_terms(mapped, y) + _squared_terms(x, back)).sqrt()
    return (inner(mapped, y) - inner(x, back)).abs() <= _TOLERANCE * spread


@constant_on_grid
def random_phases(count: int, seed: int, grid: Grid) -> Tensor:
    """Return the half spectra of `count` noises whose variance is 1 at each and every frequency."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, *grid.shape, generator=generator, dtype=torch.float32, device="cpu")
    return grid.spectrum(noise.to(grid.device, grid.dtype)).sgn() * math.prod(grid.shape) ** 0.5


def probed_likeness(normal: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return the smoothed diagonal of a map such as L*L in the Fourier basis, `(batch, 1, ...)`."""
    grid, diagonal = Grid.of(like), 0
    for seed in range(PROBES):
        probe = random_phases(like.shape[1], seed, grid)
        response = grid.spectrum(normal(grid.array(probe).expand_as(like)))
        diagonal = diagonal + (response * probe.conj()).real.mean(1, keepdim=True)  # type: ignore[assignment]
    kernel = grid.array(diagonal / (PROBES * math.prod(grid.shape)) + 0j)  # type: ignore[arg-type]
    for axis, length in zip(grid.axes, grid.shape, strict=True):
        lags = torch.fft.fftfreq(length, 1 / length, dtype=grid.dtype, device=grid.device)
        kernel = kernel * torch.exp(-((lags / _REACH) ** 2) / 2).reshape(-1, *[1] * (-1 - axis))
    return grid.spectrum(kernel).real.clamp_min(0)


def _squared_terms(a: Signal, b: Signal) -> Tensor:
    return item_sum(bandwise(lambda u, v: squared_magnitude(u.conj() * v), a, b))
