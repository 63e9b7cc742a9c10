"""Testing a linear map on random arrays."""

from collections.abc import Callable

import torch
from torch import Tensor

from .bands import Signal, bandwise, inner, item_sum, squared_magnitude

# A wrong map passes one probe by chance about once in a hundred.
PROBES = 3
# Above the rounding of TF32 convolutions, and the error of a non-uniform FFT.
_TOLERANCE = 3e-3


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


def _squared_terms(a: Signal, b: Signal) -> Tensor:
    return item_sum(bandwise(lambda u, v: squared_magnitude(u.conj() * v), a, b))
