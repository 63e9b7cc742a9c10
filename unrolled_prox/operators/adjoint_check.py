"""The test that an operator from outside the package comes with its true adjoint."""

import torch
from torch import Tensor

from .._checks import is_readable, require
from .bands import Signal, bandwise, inner, item_sum, squared_magnitude
from .base import Operator

# Above the rounding of TF32 convolutions, and the error of a non-uniform FFT.
_TOLERANCE = 3e-3
# A wrong adjoint passes one probe by chance about once in a hundred.
_PROBES = 3
_PACKAGE = __name__.partition(".")[0] + "."


def require_true_adjoint(operator: Operator, like: Tensor) -> None:
    """Require ⟨Lx, y⟩ = ⟨x, L*y⟩ for random x like `like`, and random y.

    With any other adjoint, a solver would settle on a wrong point and say nothing.
    """
    if not is_readable(like):
        return
    doubted = [type(part).__name__ for part in operator.modules() if _is_doubted(part)]
    if not doubted:
        return
    name, generator = " or ".join(doubted), torch.Generator().manual_seed(0)

    def random(array: Tensor) -> Tensor:
        noise = torch.randn(array.shape, dtype=array.dtype, device="cpu", generator=generator)
        return noise.to(array.device)

    with torch.no_grad(), torch.autocast(like.device.type, enabled=False):
        for _ in range(_PROBES):
            x = random(like)
            mapped = operator(x)
            y = bandwise(random, mapped)
            back = operator.adjoint(y)
            require(
                (back.shape, back.dtype) == (x.shape, x.dtype),
                f"the adjoint of {name} gives {tuple(back.shape)} {back.dtype}, but x is"
                f" {tuple(x.shape)} {x.dtype}",
            )
            # Any error in either operator moves the sums by that share of their terms' spread.
            spread = (_squared_terms(mapped, y) + _squared_terms(x, back)).sqrt()
            require(
                (inner(mapped, y) - inner(x, back)).abs() <= _TOLERANCE * spread,
                f"{name} is not linear, or its adjoint is wrong: ⟨Lx, y⟩ ≠ ⟨x, L*y⟩; mend it, or"
                " let LinearMap(forward) derive the adjoint",
            )


def _is_doubted(part: torch.nn.Module) -> bool:
    if not isinstance(part, Operator):
        return False
    return not (part.is_trusted and type(part).__module__.startswith(_PACKAGE))


def _squared_terms(a: Signal, b: Signal) -> Tensor:
    return item_sum(bandwise(lambda u, v: squared_magnitude(u.conj() * v), a, b))
