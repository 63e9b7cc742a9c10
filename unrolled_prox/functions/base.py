"""What every function provides, and its composition with an operator."""

from __future__ import annotations

from torch import Tensor, nn

from .._checks import require_count
from .._tensors import store
from ..operators.bands import Signal, per_item
from ..operators.base import Identity, Operator
from ..operators.grid import Grid
from ..operators.norm import squared_norm
from .dual_prox import DualProx


class Function(nn.Module):
    """A convex function f of a tensor or of `Bands`, with one value per batch item.

    A subclass writes `forward` and `prox`. `f @ L` is the term x ↦ f(Lx) of a `Problem`.

    Attributes:
        is_pointwise: Whether f is a sum of functions of one real element each. The prox of f plus
            a box is then the prox of f, clipped.
    """

    is_pointwise = False

    @property
    def has_value(self) -> bool:
        """False for a prior known only by its prox. A solver then keeps its steps as they are."""
        return type(self).forward is not Function.forward

    def forward(self, v: Signal) -> Tensor:
        """Return f(v), of shape `(batch,)`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def prox(self, v: Signal, step: Signal) -> Signal:
        """Return argmin_u step·f(u) + ½‖u − v‖². `step` is positive and broadcasts against v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def curvature(self, v: Signal) -> Tensor | None:
        """Return a typical second derivative near v, of shape `(batch,)`, or None if it has none.

        Solvers take its inverse as their step, which sets their speed and not their limit.
        """
        return None

    def __matmul__(self, operator: Operator) -> Term:
        return Term(self, operator) if isinstance(operator, Operator) else NotImplemented


class Term(nn.Module):
    """The function x ↦ f(Lx).

    Args:
        function: f.
        operator: L; the identity by default.
        curvature: Replaces the estimate of `Function.curvature`; shape `(batch,)`.
    """

    curvature: Tensor | None

    def __init__(
        self, function: Function, operator: Operator | None = None, curvature: Tensor | None = None
    ) -> None:
        super().__init__()
        self.function = function
        self.operator = Identity() if operator is None else operator
        store(self, "curvature", curvature)

    def forward(self, x: Tensor) -> Tensor:
        """Return f(Lx), of shape `(batch,)`."""
        return self.function(self.operator(x))

    def prox(self, x: Tensor, step: Tensor | float, iterations: int | None = None) -> Tensor:
        """Return the prox of step·f∘L, for a step that is a number or one per batch item.

        If LL* = χI it is x + L*(prox_{χ·step·f}(Lx) − Lx) / χ. Any other L needs a count of
        `iterations`, which approach it by forward-backward steps on the dual problem.
        """
        grid = Grid.of(x)
        operator = self.operator.on(grid)
        chi, mapped = operator.cogram(grid), operator(x)
        step = step.flatten().to(x) if isinstance(step, Tensor) else step
        if chi is not None:
            moved = self.function.prox(mapped, per_item(chi * step, mapped))
            return x + operator.adjoint(moved - mapped) / chi
        if iterations is None:
            raise ValueError(
                f"f @ {type(self.operator).__name__} has no closed-form prox, as LL* is not a"
                " multiple of the identity; pass iterations= to approach it, or make it a term of a"
                " Problem and solve with PPXAPlus"
            )
        require_count("iterations", iterations)
        inner = DualProx(operator, 1 / squared_norm(operator, x))
        return x + inner.move(inner.improve(self.function.prox, x, step, 0 * mapped, iterations))

    def __matmul__(self, operator: Operator) -> Term:
        if not isinstance(operator, Operator):
            return NotImplemented
        return Term(self.function, self.operator @ operator, self.curvature)
