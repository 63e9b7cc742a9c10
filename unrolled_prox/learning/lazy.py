"""Parameters whose shapes come from the first problem, or from a state dict."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._tensors import is_eager, lasting


class Unshaped(nn.UninitializedParameter):
    """A parameter that has no shape yet. Unlike torch's own, it can be counted and frozen."""

    def numel(self) -> int:
        return 0

    nelement = numel

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.requires_grad = requires_grad
        return self

    def __new__(cls, *arguments: Any) -> Any:
        with lasting():  # Or it could never be given values.
            return super().__new__(cls, *arguments)


class LazyModule(nn.Module):
    """A module whose `Unshaped` parameters are filled in place, so optimisers keep them.

    In a state dict, one that has no shape yet is a tensor of shape `(0,)`, which any tool can read.
    One that the problem has no use for is a single idle number without axes, as an empty tensor
    breaks optimisers. Earlier state dicts hold it as an empty tensor.
    """

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        state = dict(state)
        for name, parameter in self.named_parameters(recurse=False):
            stored = state.get(prefix + name)
            if stored is None:
                continue
            if is_lazy(parameter) and not has_shape(stored):
                state[prefix + name] = parameter
            elif not is_lazy(stored):
                state[prefix + name] = stored = _or_idle(stored)
                materialise(parameter, stored.clone)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        for name, parameter in self.named_parameters(recurse=False):
            if keep_vars:
                state[prefix + name] = parameter
            else:
                state[prefix + name] = parameter.data if is_lazy(parameter) else parameter.detach()


def has_shape(stored: Tensor) -> bool:
    """Say whether a parameter, or its entry in a state dict, has its shape."""
    return not isinstance(stored, nn.UninitializedParameter) and stored.shape != (0,)


def unshaped() -> Any:
    """Return a parameter without a shape. torch has no such thing among fake tensors."""
    return Unshaped() if is_eager() else nn.Parameter(torch.empty(0))


def materialise(parameter: Any, initial: Callable[[], Tensor]) -> Tensor:
    """Return `parameter`, with the shape and values of `initial()` unless it had some already."""
    if not isinstance(parameter, nn.UninitializedParameter):  # `is_lazy` does not compile
        return _or_idle(initial()).to(parameter) if parameter.shape == (0,) else parameter
    # A first call under inference mode must not leave parameters that cannot be trained.
    with torch.inference_mode(False), torch.no_grad():
        values = _or_idle(initial()).to(parameter.data.device, parameter.data.dtype)
        if type(values) not in (Tensor, nn.Parameter):
            return values  # Nor may fake tensors leave their stand-ins behind.
        # Unlike `materialize`, this never shows another thread a parameter without values.
        parameter.data = values
        parameter.__class__ = nn.Parameter  # type: ignore[assignment]
    return parameter


def _or_idle(values: Tensor) -> Tensor:
    return values if values.numel() else values.new_zeros(())


def learned(values: Callable[[], Tensor]) -> nn.Parameter:
    """Return a parameter that can be trained, even if it is made in inference mode."""
    with lasting():
        return nn.Parameter(values())


def random_weights(shape: tuple[int, ...], gain: float, seed: int) -> Tensor:
    """Return normal weights of variance gain² / fan-in, without touching the global generator."""
    generator = torch.Generator().manual_seed(seed)
    weights = torch.randn(shape, generator=generator, device="cpu")
    return weights * gain / weights[0].numel() ** 0.5


def mismatch(what: str, trained: int, given: int) -> ValueError:
    """Return the error for a problem that is not built like the one a network was made for."""
    return ValueError(
        f"this network was built for a problem with {trained} {what}, but this one has {given};"
        " keep the terms, frames and number of axes the same, or unroll a new network"
    )
