"""Any denoiser in place of a prox."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._checks import require, require_positive
from .._settings import Settings
from ..functions.base import Function, Term
from ..methods.model import Model
from ..noise.laws import Gaussian

Denoise = Callable[[Tensor, Tensor], Tensor]


class PlugAndPlay(Term):
    """A prior given by its denoiser: the prox for a step γ denoises at the level √(weight·γ).

    It has no value, and a solver need not converge with it, so give `solve` a count of
    `iterations`. Unrolling learns the level of each layer.

    Args:
        denoiser: Called as `denoiser(x, sigma)`, with a `(batch, channel, *spatial)` tensor and a
            `(batch,)` standard deviation, as deepinv's are.
        sigma: The level at a solver's default step, in the units of x; a number or one per item.
        weight: How much the prior counts against the data; likewise.
    """

    def __init__(
        self, denoiser: Denoise, sigma: float | Tensor, weight: float | Tensor = 1.0
    ) -> None:
        if not callable(denoiser):
            raise TypeError(f"denoiser must be callable as denoiser(x, sigma), not {denoiser!r}")
        require_positive("sigma", sigma)
        require_positive("weight", weight)
        super().__init__(_Denoising(denoiser, sigma, weight))

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        # Earlier state dicts hold weight / sigma² in place of sigma.
        if prefix + "curvature" in state and prefix + "function.weight" in state:
            variance = state[prefix + "function.weight"] / state.pop(prefix + "curvature")
            state[prefix + "function.sigma"] = variance.sqrt()
        super()._load_from_state_dict(state, prefix, *arguments)


class _Denoising(Function, Settings):
    has_value = False

    def __init__(self, denoiser: Denoise, sigma: float | Tensor, weight: float | Tensor) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.store_setting("sigma", sigma)
        self.store_setting("weight", weight)

    def forward(self, v: Tensor) -> Tensor:
        raise ValueError("a denoiser has no objective value; solve without history=True")

    def curvature(self, v: Tensor) -> Tensor:
        return self.setting("weight", v) / self.setting("sigma", v) ** 2

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        variance = self.setting("weight", v) * (
            step.flatten() if isinstance(step, Tensor) else step
        )
        denoised = self.denoiser(v, variance.sqrt().expand(v.shape[0]))
        require(
            isinstance(denoised, Tensor) and denoised.shape == v.shape,
            "the denoiser must return a tensor with the shape of its input",
        )
        return denoised.to(v.dtype)  # Under autocast a network returns half precision.


class LearnedPrior(PlugAndPlay):
    """The shipped model as a prior, for pictures: a `PlugAndPlay` term that needs no denoiser.

    Args:
        sigma: As in `PlugAndPlay`: about the size of the errors that it is to remove.
        weight: Likewise.
        model: Another `Model` to denoise with. Its weights train with the problem's.
    """

    def __init__(
        self, sigma: float | Tensor, weight: float | Tensor = 1.0, *, model: Model | None = None
    ) -> None:
        model = Model.shipped().requires_grad_(False) if model is None else model
        super().__init__(_Denoiser(model), sigma, weight)


class _Denoiser(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.model(x, None, Gaussian(sigma))
