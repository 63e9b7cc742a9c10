"""The data term for Gaussian noise."""

from typing import Any

import torch
from torch import Tensor

from ..operators.bands import per_item, squared_magnitude
from .fidelity import Fidelity


class GaussianFidelity(Fidelity):
    """f(u) = Σ |u − y|² / (2σ²), with `sigma` in the units of the observation y.

    If y is complex, σ is that of the real part, and of the imaginary part.
    """

    takes_complex = True
    sigma: float | Tensor

    def __init__(self, observed: Any, sigma: float | Tensor, mask: Any = None) -> None:
        super().__init__(observed, mask)
        self.store_level("sigma", sigma)

    def variance(self) -> Tensor | float:
        return per_item(self.sigma, self.observed) ** 2

    def cost(self, u: Tensor) -> Tensor:
        return squared_magnitude(u - self.observed) / (2 * self.variance())

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        share = step / (step + self.variance())
        if v.is_complex():  # `lerp` would ask for a complex share.
            return v + share * (self.observed - v)
        return torch.lerp(v, self.observed, share)
