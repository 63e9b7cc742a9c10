"""The model of speckle: bounded multiplicative noise."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..functions.fidelity import Fidelity
from ..functions.speckle import SpeckleFidelity, require_spread
from ..operators.bands import per_item
from .laws import Noise, Values


@dataclass(frozen=True)
class Speckle(Noise):
    """The data is the scene times 1 + n, where n is uniform within ±`spread`, which is below 1.

    The data term is a hard constraint, so it does not suit noise with outliers or a long tail.
    """

    spread: float | Tensor

    def __post_init__(self) -> None:
        require_spread(self.spread)

    def fidelity(self, observed: Any, mask: Any = None) -> Fidelity:
        return SpeckleFidelity(observed, self.spread, mask)

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        unit = torch.empty_like(clean).uniform_(-1, 1, generator=generator)
        return clean * (1 + per_item(self.spread, clean) * unit)

    def variance(self, expected: Values) -> Values:
        # The floor keeps a black image from looking noise-free.
        return ((per_item(self.spread, expected) * expected) ** 2 / 3).clip(1e-28, None)

    def rescaled(self, factor: float | Tensor) -> "Speckle":
        return self
