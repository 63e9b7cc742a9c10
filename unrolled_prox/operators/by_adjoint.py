"""Differentiating a linear map by its adjoint."""

from typing import Any

import torch
from torch import Tensor


class ByAdjoint(torch.autograd.Function):
    """A linear map of tensors. Its backward is its adjoint, so it saves nothing.

    `apply` and `adjoint` are differentiable, and choose their route anew for the gradients that
    they get. `kernel` gives the value, and autograd does not look into it.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(apply: Any, adjoint: Any, kernel: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        return kernel(*inputs)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.maps = inputs[:2]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *context.maps[1](*gradients)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[Tensor, ...]:
        return context.maps[0](*tangents[3:])
