"""The base of the sparsity penalties: a potential on each coefficient, weighted per subband."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require_per_item, require_positive
from .._settings import Settings, numbers_in
from .._tensors import store
from ..operators.bands import (
    Bands,
    Signal,
    arrays_of,
    bandwise,
    item_sum,
    per_item,
    safe_divide,
    safe_sqrt,
    squared_magnitude,
    with_arrays,
)
from .base import Function

Shrink = Callable[[Tensor, Any], Tensor]


class Penalty(Function):
    """f(c) = weight · Σⱼ wⱼ Σₖ φ(cⱼₖ), over the subbands j of `Bands`, or over a plain tensor.

    A subclass writes `potential` (φ) and `shrink` (its prox). Unrolling learns the thresholds of
    any penalty.

    Args:
        weight: A number, or a tensor with one per batch item.
        subbands: The wⱼ of the details, 1 by default. One entry per level: a number, or a tensor
            of shape `(subband,)` or `(batch, subband)`.
        lowpass: The wⱼ of the lowpass. The default leaves it free.
    """

    weight: float | Tensor

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        subbands: Sequence[Any] | Tensor | None = None,
        lowpass: float = 0.0,
    ) -> None:
        super().__init__()
        require_positive("weight", weight, or_zero=True)
        require_positive("lowpass", lowpass, or_zero=True)
        store(self, "weight", weight)
        self.lowpass = lowpass
        self.subbands = None if subbands is None else _PerLevel(subbands)

    def potential(self, c: Tensor) -> Tensor:
        """Return φ of each coefficient."""
        raise NotImplementedError(f"{type(self).__name__} must define potential")

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        """Return the prox of threshold·φ at each coefficient."""
        raise NotImplementedError(f"{type(self).__name__} must define shrink")

    def magnitude(self, c: Tensor) -> Tensor:
        """Return the size of each coefficient, which a threshold is compared with."""
        return safe_sqrt(squared_magnitude(c))

    def weights(self, v: Signal) -> Signal:
        """Return weight·wⱼ in the structure of v, to broadcast against it."""
        require_per_item("weight", self.weight, arrays_of(v)[0].shape[0])
        weight = per_item(self.weight, v)
        if not isinstance(v, Bands):
            if self.subbands is not None:
                raise ValueError("subband weights need a frame; write penalty @ frame")
            return weight
        details = [weight] * len(v.details)
        if self.subbands is not None:
            details = [weight * factor for factor in self.subbands.against(v.details)]
        return with_arrays(v, details + [weight * self.lowpass] * v.lowpasses)

    def penalised(self, v: Signal) -> tuple[Tensor, ...]:
        """Return the leading arrays of v that the penalty acts on: all but a free lowpass."""
        return v.details if isinstance(v, Bands) and self.lowpass == 0 else arrays_of(v)

    def forward(self, v: Signal) -> Tensor:
        return item_sum(bandwise(lambda c, w: w * self.potential(c), v, self.weights(v)))

    def prox(self, v: Signal, step: Signal) -> Signal:
        return self.apply_thresholds(v, self.thresholds(v, step), self.shrink)

    def thresholds(self, v: Signal, step: Signal) -> list[Any]:
        """Return step·weight·wⱼ for each `penalised` array of v."""
        products = bandwise(operator.mul, self.weights(v), step)
        return list(arrays_of(products)[: len(self.penalised(v))])

    def apply_thresholds(self, v: Signal, thresholds: list[Any], shrink: Shrink) -> Signal:
        """Return v with each `penalised` array shrunk by its threshold."""
        shrunk = [shrink(c, t) for c, t in zip(self.penalised(v), thresholds, strict=True)]
        return with_arrays(v, [*shrunk, *arrays_of(v)[len(shrunk) :]])

    def curvature(self, v: Signal) -> Tensor:
        # Makes the threshold, weight / curvature, the mean size of a coefficient.
        sizes = torch.cat([self.magnitude(c).flatten(1) for c in self.penalised(v)], dim=1)
        # Details at the level of rounding errors, as a constant array has, say nothing of scale.
        rounding = 10 * torch.finfo(sizes.dtype).eps * arrays_of(v)[-1].abs().flatten(1).amax(1)
        mean = sizes.mean(1)
        informative = mean > rounding.clamp_min(torch.finfo(sizes.dtype).tiny ** 0.4)
        return safe_divide(safe_divide(self(v) / sizes.shape[1], mean), mean * informative)


class _PerLevel(Settings):
    """The subband weights of each level."""

    def __init__(self, levels: Sequence[Any] | Tensor) -> None:
        super().__init__()
        self.count = len(levels)
        # A tensor is kept whole, so that it stays learnable if it is a parameter.
        store(self, "table", levels if isinstance(levels, Tensor) else None)
        for index, factors in enumerate(levels):
            for factor in numbers_in(factors):
                require_positive("subband weights", factor, or_zero=True)
            if isinstance(factors, int | float):
                store(self, f"level{index}", factors)
            elif not isinstance(levels, Tensor):
                self.store_setting(f"level{index}", factors)

    def against(self, details: Sequence[Tensor]) -> list[Any]:
        """Return each level's weights, shaped to broadcast against its array."""
        if self.count != len(details):
            raise ValueError(
                f"subbands has {self.count} entries, but the frame has {len(details)} levels"
            )
        result = []
        for index, array in enumerate(details):
            table, name = self.table, f"level{index}"
            factors = table[index] if isinstance(table, Tensor) else getattr(self, name)
            if isinstance(factors, Tensor):
                factors = torch.atleast_2d(self.setting(name, array) if table is None else factors)
                if factors.ndim > 2 or factors.shape[0] not in (1, array.shape[0]):
                    raise ValueError(
                        f"the weights of level {index + 1} have shape {tuple(factors.shape)}; give"
                        f" (subband,), or (batch, subband) for the batch of {array.shape[0]}"
                    )
                if factors.shape[1] not in (1, array.shape[2]):
                    raise ValueError(
                        f"level {index + 1} has {array.shape[2]} subbands, but was given"
                        f" {factors.shape[1]} weights"
                    )
                shape = (factors.shape[0], 1, factors.shape[1], *[1] * (array.ndim - 3))
                factors = per_item(factors.reshape(shape), array)
            result.append(factors)
        return result
