"""The test that an operator from outside the package comes with its true adjoint."""

import torch
from torch import Tensor

from .._checks import is_readable, require
from .base import Operator, is_foreign
from .probes import PROBES, is_transposed, random_signals


def require_true_adjoint(operator: Operator, like: Tensor) -> None:
    """Require ⟨Lx, y⟩ = ⟨x, L*y⟩ for random x like `like`, and random y.

    With any other adjoint, a solver would settle on a wrong point and say nothing.
    """
    if not is_readable(like):
        return
    doubted = [type(part).__name__ for part in operator.modules() if _is_doubted(part)]
    if not doubted:
        return
    name, random = " or ".join(doubted), random_signals()
    with torch.no_grad():
        for _ in range(PROBES):
            x = random(like)
            mapped = operator(x)
            y = random(mapped)
            back = operator.adjoint(y)
            require(
                (back.shape, back.dtype) == (x.shape, x.dtype),
                f"the adjoint of {name} gives {tuple(back.shape)} {back.dtype}, but x is"
                f" {tuple(x.shape)} {x.dtype}",
            )
            require(
                is_transposed(x, mapped, y, back),
                f"{name} is not linear, or its adjoint is wrong: ⟨Lx, y⟩ ≠ ⟨x, L*y⟩; mend it, or"
                " let LinearMap(forward) derive the adjoint",
            )


def _is_doubted(part: torch.nn.Module) -> bool:
    return isinstance(part, Operator) and (not part.is_trusted or is_foreign(type(part)))
