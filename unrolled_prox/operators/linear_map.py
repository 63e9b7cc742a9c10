"""An operator made of plain functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._checks import require, require_count
from .._tensors import real_type
from .base import Operator


class LinearMap(Operator):
    """The operator of a linear function from real `(batch, channel, *spatial)` tensors.

    Its values may be complex, and of any shape that starts with the batch. The solvers check that
    the function is linear and that the adjoint is its own.

    Args:
        forward: Returns Lx. The parameters of an `nn.Module` belong to the operator.
        adjoint: Returns L*y, of which the real part is kept, as x is real. By default autograd
            derives it, for the cost of one more call of `forward`.
        shape: The `(channel, *spatial)` of x, for autograd. By default it is that of y.
    """

    is_trusted = False

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("LinearMap takes one function, or a function and its adjoint")
        self.shape = None if shape is None else tuple(shape)
        if self.shape is not None:
            require(2 <= len(self.shape) <= 4, f"shape is {shape}; give x's (channel, *spatial)")
            for length in self.shape:
                require_count("each length in shape", length)
        self.function, self.transpose = forward, adjoint

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.transpose is not None:
            return self.transpose(y).real
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return self._pull_back(y)
        with torch.inference_mode(False), torch.no_grad():  # It would give a gradient of zero.
            return self._pull_back(y.clone())

    def _pull_back(self, y: Tensor) -> Tensor:
        x = y.new_zeros(y.shape[0], *(self.shape or y.shape[1:]), dtype=real_type(y))
        advice = "pass shape=(channel, *spatial) of x to LinearMap"
        try:
            mapped, pull_back = torch.func.vjp(self.function, x)[:2]
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"autograd cannot run the function on an x of shape {tuple(x.shape)}: {error};"
                f" {advice}, or its adjoint"
            ) from error
        if mapped.shape != y.shape or mapped.is_complex() != y.is_complex():
            raise ValueError(
                f"the function maps {tuple(x.shape)} to {tuple(mapped.shape)} {mapped.dtype}, but"
                f" the measurements are {tuple(y.shape)} {y.dtype}; {advice}, or mend their type"
            )
        return pull_back(y)[0]
