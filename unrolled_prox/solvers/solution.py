"""What a solve returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..operators.bands import Bands
from .base import State


class _Deferred:
    """A dataclass's field that holds a tensor, or a function that gives it when first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, holder: object, owner: type | None = None) -> Tensor:
        if holder is None:
            raise AttributeError(self.name)  # This tells `dataclass` that there is no default.
        held = holder.__dict__
        if callable(held[self.name]):
            held[self.name] = held[self.name]()
        return held[self.name]

    def __set__(self, holder: object, value: Tensor | Callable[[], Tensor]) -> None:
        holder.__dict__[self.name] = value


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The estimate, `(batch, channel, *spatial)`, within the problem's range constraints.
        iterations: How many each item took, `(batch,)`.
        residual: The least `tol` that each item meets, `(batch,)`. After a count of iterations it
            is measured when first read, at the cost of a few more, on the problem as it then is.
        converged: Whether each item meets the tolerance, `(batch,)`.
        history: If asked for, the objective after each iteration, `(iterations, batch)`.
        state: The solver's last state, from which `start=solution` goes on.
    """

    x: Tensor
    iterations: Tensor
    residual: _Deferred = _Deferred()
    converged: _Deferred = _Deferred()
    history: Tensor | None  # type: ignore[misc]
    state: State  # type: ignore[misc]
    # What balancing did to the steps.
    _factors: Sequence[Tensor] | None = field(default=None, repr=False, kw_only=True)

    @property
    def coefficients(self) -> Bands | None:
        """The frame coefficients, in synthesis form."""
        return self.state.coefficients

    def __getstate__(self) -> dict[str, Any]:
        # What would measure them holds the problem, which may not pickle.
        return vars(self) | {"residual": self.residual, "converged": self.converged}


class LateResidual:
    """The residual after a count of iterations, measured at most once."""

    def __init__(self, measure: Callable[[], Tensor], tol: float) -> None:
        self.tol = tol
        self.held: Tensor | Callable[[], Tensor] = measure

    def residual(self) -> Tensor:
        if not isinstance(self.held, Tensor):
            self.held = self.held()
        return self.held

    def converged(self) -> Tensor:
        return self.residual() <= self.tol
