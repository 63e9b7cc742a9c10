"""Total variation."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from .._checks import require
from ..operators.differences import Gradient, Inside
from .base import Term
from .l1 import L1


class TotalVariation(Term):
    """f(x) = weight · Σₙ ‖(Dx)[n]‖, for the forward differences D of `Gradient`.

    Args:
        weight: A number, or a tensor with one per batch item.
        isotropic: Whether the norm over the axes is Euclidean, or else the sum of magnitudes.
        joint_channels: Whether the channels share one Euclidean norm, and so their edges.
        spacing: The distance between samples along each spatial axis; 1 by default.
        boundary: `"periodic"` wraps. `"valid"` counts no difference across the border, and the
            solvers then take conjugate gradients.
    """

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        *,
        isotropic: bool = True,
        joint_channels: bool = False,
        spacing: Sequence[float] | None = None,
        boundary: Literal["periodic", "valid"] = "periodic",
    ) -> None:
        group = [axis for axis, joined in [(1, joint_channels), (2, isotropic)] if joined]
        require(
            boundary in ("periodic", "valid"), f"boundary is {boundary!r}; use periodic or valid"
        )
        gradient = Gradient(spacing) if boundary == "periodic" else Inside() @ Gradient(spacing)
        super().__init__(L1(weight, group=group), gradient)
