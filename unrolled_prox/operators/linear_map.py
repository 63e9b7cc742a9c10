"""An operator made of plain functions."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require, require_count
from .._tensors import is_eager, is_plain, private_graph, real_type
from .base import Operator

_ADVICE = "pass shape=(channel, *spatial) of x to LinearMap"


class LinearMap(Operator):
    """The operator of a linear function from real `(batch, channel, *spatial)` tensors.

    Its values may be complex, and of any shape that starts with the batch. The solvers check that
    the function is linear and that the adjoint is its own.

    Args:
        forward: Returns Lx. The parameters of an `nn.Module` belong to the operator.
        adjoint: Returns L*y, of which the real part is kept, as x is real. By default autograd
            derives it, for the cost of one more call of `forward`. Given both, the two may
            leave torch, as for NumPy: each is then the derivative of the other.
        shape: The `(channel, *spatial)` of x, for autograd. By default it is that of y.
        takes_complex: Whether x is complex. `restore` and a `Model` then return a complex result.
            The solvers hold it as twice the channels: the real parts, and then the imaginary ones.
    """

    is_trusted = False
    runs_foreign_code = True

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        shape: Sequence[int] | None = None,
        takes_complex: bool = False,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("LinearMap takes one function, or a function and its adjoint")
        self.shape = None if shape is None else tuple(shape)
        if self.shape is not None:
            require(2 <= len(self.shape) <= 4, f"shape is {shape}; give x's (channel, *spatial)")
            for length in self.shape:
                require_count("each length in shape", length)
        self.function, self.transpose, self.takes_complex = forward, adjoint, takes_complex

    def forward(self, x: Tensor) -> Tensor:
        return self._mapped(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.transpose is not None:
            x = self.transpose(y)
            return torch.cat([x.real, (x + 0j).imag], 1) if self.takes_complex else x.real
        channels, *spatial = self.shape or y.shape[1:]
        shape = (y.shape[0], channels * (1 + self.takes_complex), *spatial)
        if is_eager() and is_plain(y):
            # Plain autograd takes any `autograd.Function` or sparse matrix, but nothing that is
            # traced or was made in inference mode. With `torch.func` it is the other way round.
            with contextlib.suppress(RuntimeError, IndexError):
                return self._by_autograd(y, shape)
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return self._by_transform(y, shape)
        with torch.inference_mode(False), torch.no_grad():  # It would give a gradient of zero.
            return self._by_transform(y.clone(), shape)

    def _mapped(self, x: Tensor) -> Tensor:
        return self.function(self.as_unknown(x))

    def _by_autograd(self, y: Tensor, shape: tuple[int, ...]) -> Tensor:
        is_recorded = torch.is_grad_enabled()
        with private_graph():
            x = torch.zeros(shape, dtype=real_type(y), device=y.device, requires_grad=True)
            mapped = self._mapped(x)
            _require_measures(x, mapped, y)
            # A graph that led only to x would make every result require a gradient.
            has_graph = is_recorded and (y.requires_grad or _has_other_leaves(mapped, x))
            return torch.autograd.grad(mapped, x, y, create_graph=has_graph)[0]

    def _by_transform(self, y: Tensor, shape: tuple[int, ...]) -> Tensor:
        x = y.new_zeros(shape, dtype=real_type(y))
        try:
            mapped, pull_back = torch.func.vjp(self._mapped, x)[:2]
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"autograd cannot run the function on an x of shape {shape}: {error}; {_ADVICE},"
                " or its adjoint"
            ) from error
        _require_measures(x, mapped, y)
        return pull_back(y)[0]


def is_operator(thing: Any) -> bool:
    """Say whether it is an `Operator`, or has the two maps of a deepinv physics."""
    return isinstance(thing, Operator) or (hasattr(thing, "A") and hasattr(thing, "A_adjoint"))


def as_operator(thing: Any) -> Operator:
    """Return an `Operator` as it is, and a deepinv physics as one."""
    if not is_operator(thing):
        raise TypeError(f"expected an operator, not {type(thing).__name__}; see LinearMap")
    if isinstance(thing, Operator):
        return thing
    operator = LinearMap(thing.A, thing.A_adjoint)
    operator.physics = thing  # So its tensors follow the operator's device.
    return operator


def _require_measures(x: Tensor, mapped: Tensor, y: Tensor) -> None:
    if mapped.shape != y.shape or mapped.is_complex() != y.is_complex():
        raise ValueError(
            f"the function maps {tuple(x.shape)} to {tuple(mapped.shape)} {mapped.dtype}, but"
            f" the measurements are {tuple(y.shape)} {y.dtype}; {_ADVICE}, or mend their type"
        )


def _has_other_leaves(result: Tensor, x: Tensor) -> bool:
    """Say whether the graph of `result` leads to a tensor other than x that wants a gradient."""
    pending, seen = [result.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if getattr(node, "variable", x) is not x:
            return True
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
    return False
