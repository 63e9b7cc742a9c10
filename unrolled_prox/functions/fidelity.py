"""The base of the data terms: minus the log-likelihood of an observation."""

from typing import Any

import torch
from torch import Tensor

from .._checks import fits, is_readable, require, require_positive
from .._tensors import as_real, as_tensor, store
from ..operators.bands import item_sum, per_item, safe_divide
from .base import Function


class Fidelity(Function):
    """f(u) = Σₙ cost(uₙ, observedₙ) over the valid pixels.

    A subclass writes `cost`, `pointwise_prox` and `variance`.

    Args:
        observed: Shape `(batch, ...)`: that of the term's operator's values.
        mask: True where a pixel is valid; broadcasts against `observed`. The rest may hold NaN.

    Attributes:
        takes_complex: Whether the observation may be complex.
    """

    is_pointwise = True
    takes_complex = False
    observed: Tensor
    mask: Tensor | None

    def __init__(self, observed: Any, mask: Any = None) -> None:
        super().__init__()
        observed = as_tensor(observed)
        if observed.is_complex() and self.takes_complex:
            self.is_pointwise = False
        else:
            observed = as_real("the observation", observed)
        if observed.ndim < 2 or 0 in observed.shape:
            raise ValueError(
                f"the observation has shape {tuple(observed.shape)}, but needs a batch axis and"
                " more, none empty; for one image, pass image[None, None]"
            )
        if mask is not None:
            mask = broadcast_mask(mask, observed)
            observed = torch.where(mask, observed, 0)
        require(
            observed.isfinite(),
            "the observation has NaN or infinite values; pass a mask that is False there",
        )
        store(self, "observed", observed)
        store(self, "mask", mask)

    def store_level(self, name: str, level: float | Tensor, *, or_zero: bool = False) -> None:
        """Check and keep a parameter of the noise: a number, one per batch item, or a map."""
        require_positive(name, level, or_zero=or_zero)
        if isinstance(level, Tensor):
            require(
                fits(per_item(level, self.observed), self.observed),
                f"{name} has shape {tuple(level.shape)}, but the observation"
                f" {tuple(self.observed.shape)}; give a number, one per batch item, or a map that"
                " broadcasts against it",
            )
        store(self, name, level)

    def cost(self, u: Tensor) -> Tensor:
        """Return the cost of each pixel."""
        raise NotImplementedError

    def pointwise_prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """Return the prox of each pixel's cost."""
        raise NotImplementedError

    def variance(self) -> Tensor | float:
        """Return the noise variance, which broadcasts against the observation."""
        raise NotImplementedError

    def forward(self, v: Tensor) -> Tensor:
        cost = self.cost(v)
        return item_sum(cost if self.mask is None else torch.where(self.mask, cost, 0))

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        moved = self.pointwise_prox(v, step)
        return moved if self.mask is None else torch.where(self.mask, moved, v)

    def curvature(self, v: Tensor) -> Tensor:
        return safe_divide(1.0, valid_mean(self.variances(), self.mask))

    def variances(self) -> Tensor:
        """Return the noise variance of each pixel, in the shape of the observation."""
        return self.variance() * torch.ones_like(self.observed.real)

    def require_workable_units(self) -> None:
        """Require data whose squares neither overflow nor, with the noise's, vanish."""
        if not is_readable(self.observed):
            return
        least = torch.finfo(self.observed.dtype).tiny ** 0.4
        peak = self.observed.detach().abs().flatten(1).amax(1)
        workable = (peak == 0) | ((peak > least) & (peak < 1 / least))
        if is_readable(workable) and not workable.all():
            require(
                workable | ((peak < 1) & (self.variances().flatten(1).amax(1) > least**2)),
                f"the observation's magnitude is outside {least:.0e} to {1 / least:.0e}, where"
                f" {self.observed.dtype} can hold its squares; change its units, or use float64",
            )

    def filled(self) -> Tensor:
        """Return the observation, with the mean of its valid pixels in place of the others."""
        if self.mask is None:
            return self.observed
        mean = per_item(valid_mean(self.observed, self.mask), self.observed)
        return torch.where(self.mask, self.observed, mean)


def broadcast_mask(mask: Any, observed: Tensor) -> Tensor:
    """Return `mask` as booleans with the shape and device of `observed`."""
    mask = as_tensor(mask).to(observed.device, torch.bool)
    require(
        fits(mask, observed),
        f"the mask has shape {tuple(mask.shape)}, which does not fit the observation's"
        f" {tuple(observed.shape)}",
    )
    return mask.expand(observed.shape)


def valid_mean(values: Tensor, mask: Tensor | None) -> Tensor:
    """Return each item's mean over its valid pixels; shape `(batch,)`."""
    if mask is None:
        return values.flatten(1).mean(1)
    return item_sum(torch.where(mask, values, 0)) / item_sum(mask).clamp_min(1)
