"""The data term for Laplace noise."""

from typing import Any

from torch import Tensor

from ..operators.bands import per_item, safe_sqrt, squared_magnitude
from .fidelity import Fidelity


class LaplaceFidelity(Fidelity):
    """f(u) = Σ |u − y| / scale, with `scale` in the units of the observation y, real or complex."""

    takes_complex = True
    scale: float | Tensor

    def __init__(self, observed: Any, scale: float | Tensor, mask: Any = None) -> None:
        super().__init__(observed, mask)
        self.store_level("scale", scale)

    def variance(self) -> Tensor | float:
        return 2 * per_item(self.scale, self.observed) ** 2

    def cost(self, u: Tensor) -> Tensor:
        return (u - self.observed).abs() / per_item(self.scale, u)

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        reach = step / per_item(self.scale, v)
        if v.is_complex():
            error = v - self.observed
            return v - error * (reach / safe_sqrt(squared_magnitude(error)).clamp_min(reach))
        return v - (v - self.observed).clamp(-reach, reach)
