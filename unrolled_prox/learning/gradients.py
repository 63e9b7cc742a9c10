"""Ways to differentiate a solver that need less memory than plain backpropagation."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._checks import require_count, require_positive
from .._tensors import has_values
from ..operators.bands import inner, tensors_in, with_tensors
from ..solvers.driver import Backprop, Carried
from ..solvers.run import CHECK_EVERY


class Checkpoint(Backprop):
    """Keep only each iteration's state, and redo the iteration on the way back.

    The gradients are those of `Backprop`, for one more forward pass.
    """

    def step(self, step: Callable[[Carried], Carried], state: Carried) -> Carried:
        if not torch.is_grad_enabled():
            return step(state)
        return checkpoint(step, state, use_reentrant=False, preserve_rng_state=False)


class Implicit(Backprop):
    """Differentiate the fixed point z = T(z, θ), in memory that does not grow with the iterations.

    The gradient is vᵀ ∂T/∂θ, where v = g + (∂T/∂z)ᵀv for the incoming gradient g. That equation is
    iterated on the way back, at the rate of the solver itself. The result is as good as the
    solver's convergence, so use a small tolerance.

    Args:
        tol: Stop once a term of the series for v is this small against the sum, for every item.
        iterations: The most terms to sum. If they do not reach `tol`, there is a warning.
    """

    def __init__(self, tol: float = 1e-6, iterations: int = 1000) -> None:
        require_positive("tol", tol)
        require_count("iterations", iterations)
        self.tol, self.iterations = tol, iterations

    def run(self, loop: Callable[[], Carried], step: Callable[[Carried], Carried]) -> Carried:
        with torch.no_grad():
            fixed = loop()
        if not torch.is_grad_enabled():
            return fixed
        values = [tensor.detach() for tensor in tensors_in(fixed)]
        stepped = tensors_in(step(with_tensors(fixed, values)))
        if not any(tensor.requires_grad for tensor in stepped):
            return fixed

        def series(gradients: tuple[Tensor, ...]) -> list[Tensor]:
            inputs = [value.detach().requires_grad_() for value in values]
            with torch.enable_grad():
                outputs = tensors_in(step(with_tensors(fixed, inputs)))
            return self._sum_series(inputs, outputs, list(gradients))

        return with_tensors(fixed, _FixedPoint.apply(series, values, *stepped))

    def _sum_series(
        self, inputs: list[Tensor], outputs: list[Tensor], term: list[Tensor]
    ) -> list[Tensor]:
        """Return Σₖ (Jᵀ)ᵏ g, where J is the Jacobian of `outputs` in `inputs`."""
        total = term
        live = [index for index, output in enumerate(outputs) if output.requires_grad]
        for count in range(1, self.iterations + 1):
            term = list(
                torch.autograd.grad(
                    [outputs[index] for index in live],
                    inputs,
                    [term[index] for index in live],
                    retain_graph=True,
                    materialize_grads=True,
                )
            )
            total = [a + b for a, b in zip(total, term, strict=True)]
            is_checked = count % CHECK_EVERY == 0 or count == self.iterations
            if is_checked and has_values(term[0]):
                size, whole = (_energy(arrays, inputs[0].shape[0]) for arrays in (term, total))
                if (size <= self.tol**2 * whole).all():
                    break
                if count == self.iterations:
                    warnings.warn(
                        f"the implicit gradient is inexact: {count} terms did not reach"
                        f" tol={self.tol:g}; raise the iterations or the tol of Implicit",
                        stacklevel=2,
                    )
        return total


def _energy(arrays: list[Tensor], batch: int) -> Tensor:
    """Return each item's squared norm. A `(batch,)` tensor is a setting, and is left out."""
    # The network's hidden state has a row for each channel of each item.
    rows = [array.reshape(batch, -1) for array in arrays if array.ndim > 1]
    return torch.stack([inner(row, row) for row in rows]).sum(0)


class _FixedPoint(torch.autograd.Function):
    """Returns `values`, and sends `series` of their gradients back into one step's outputs."""

    @staticmethod
    def forward(
        ctx: Any, series: Any, values: list[Tensor], *stepped: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.series = series
        return tuple(value.clone() for value in values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.series(gradients)
