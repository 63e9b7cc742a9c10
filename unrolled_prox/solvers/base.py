"""What every algorithm provides: a plan per problem, a first state, and a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from .._checks import require, require_positive
from .._settings import Settings
from ..functions.base import Function, Term
from ..operators.bands import Bands, Signal, add_scaled, bandwise, per_item, safe_divide
from ..operators.grid import Grid
from .optimality import Pull
from .problem import Form, Problem

Proxes = Callable[[Sequence[Function], Sequence[Signal], Sequence[Signal]], list[Signal]]


class State(Protocol):
    """A named tuple of tensors and `Bands`, each with the batch as its first axis."""

    @property
    def x(self) -> Tensor:
        """The current estimate."""

    @property
    def coefficients(self) -> Bands | None:
        """The current coefficients, in synthesis form."""


def unknown_of(state: State) -> Signal:
    """Return the coefficients if the state has them, and else x."""
    return state.x if state.coefficients is None else state.coefficients


def exact_proxes(
    functions: Sequence[Function], points: Sequence[Signal], steps: Sequence[Signal]
) -> list[Signal]:
    """Return each function's prox at its point, for its step."""
    return [
        function.prox(point, per_item(step, point))
        for function, point, step in zip(functions, points, steps, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that a step needs and that stays fixed during a solve.

    Attributes:
        problem: The problem as stated.
        terms: Its terms, with their operators `on` the grid.
        steps: The algorithm's step sizes: `(batch,)` tensors, or `Bands` with one per subband,
            whose arrays have shape `(batch or 1, channel or 1, subband, 1, ...)`.
        relaxation: A number or one per item.
        proxes: Evaluates the proxes. A step calls it once, with all of its penalties, so that an
            unrolled layer can put its own thresholds in.
        is_last: Whether only the next state's `x` will be read, so that a step may omit the rest.
    """

    problem: Problem
    terms: Sequence[Term]
    steps: Sequence[Signal]
    relaxation: Tensor
    proxes: Proxes = exact_proxes
    is_last: bool = False

    def retuned(self, steps: Sequence[Signal], relaxation: Tensor, proxes: Proxes) -> Self:
        """Return the plan with other numbers. A subclass redoes what it derives from them."""
        return replace(self, steps=steps, relaxation=relaxation, proxes=proxes)


class Solver(Settings):
    """One iteration of an algorithm: `solver(state, plan)` is the next state.

    Args:
        step: A factor on the step sizes that the solver derives from the problem.
        relaxation: λ, above 0 and below `relaxation_limit`.

    Attributes:
        form: The form in which `restore` states its problem for this solver.
        least_factor: If not None, a solve to a tolerance balances the steps, and shortens none by
            more than this. That takes `rescaled`, and `pulls` that begin with one for each step.
    """

    form: Form = "analysis"
    relaxation_limit = 2.0
    least_factor: float | None = None
    step: Tensor
    relaxation: Tensor

    def __init__(self, step: float | Tensor = 1.0, relaxation: float | Tensor = 1.0) -> None:
        super().__init__()
        require_positive("step", step)
        shown = "" if isinstance(relaxation, Tensor) else f", not {relaxation}"
        require(
            (relaxation > 0) & (relaxation < self.relaxation_limit),
            f"relaxation must be above 0 and below {self.relaxation_limit:g}{shown}",
        )
        self.store_setting("step", step)
        self.store_setting("relaxation", relaxation)

    def prepare(self, problem: Problem, guess: Tensor) -> Any:
        """Return the `Plan` for arrays like `guess`, or raise if the problem does not suit."""
        raise NotImplementedError

    def init(self, plan: Any, x: Tensor) -> Any:
        """Return the `State` that starts from x."""
        raise NotImplementedError

    def resume(self, plan: Any, state: Any) -> Any:
        """Return the `State` that goes on from an earlier one, perhaps of another problem."""
        return state

    def default_start(self, plan: Any, guess: Tensor) -> Tensor:
        """Return the x to start from when the caller gives none."""
        return guess

    def forward(self, state: Any, plan: Any) -> Any:
        """Return the next `State`."""
        raise NotImplementedError

    def pulls(self, state: Any, plan: Any) -> list[Pull] | None:
        """Return a subgradient of each term near the state, by which `solve` judges it.

        With None, it goes by the change of the state alone.
        """
        return None

    def rescaled(self, state: Any, plan: Any, factors: Sequence[Tensor]) -> Any:
        """Return the same estimate and subgradients as a state for the steps times `factors`."""
        raise NotImplementedError


def proxes_taken(solver: Solver, state: State, plan: Plan) -> list[tuple[Any, ...]]:
    """Return the function, prox, subgradient and step of each prox in the solver's next step."""
    taken: list[tuple[Any, ...]] = []

    def proxes(functions: Any, points: Any, steps: Any) -> list[Signal]:
        results = plan.proxes(functions, points, steps)
        for function, point, step, p in zip(functions, points, steps, results, strict=True):
            step = per_item(step, point)
            taken.append((function, p, bandwise(torch.div, point - p, step), step))
        return results

    solver(state, replace(plan, proxes=proxes, is_last=True))
    return taken


def spread_from(centre: Signal, factor: Tensor, point: Signal) -> Signal:
    """Return centre + factor·(point − centre), for one factor per item."""
    return add_scaled(centre, factor, point - centre)


def bind(problem: Problem, like: Tensor) -> list[Term]:
    """Return the problem's terms with their operators `on` the grid of `like`."""
    grid = Grid.of(like)
    return [Term(term.function, term.operator.on(grid), term.curvature) for term in problem.terms]


def curvatures(terms: Sequence[Term], x: Tensor) -> list[Tensor]:
    """Return a positive curvature of each term near x, of shape `(batch,)`.

    A term without one, such as a constraint, takes the least of the others'. They scale with the
    data, so a solver's path does not depend on the units.
    """
    estimates = []
    for term in terms:
        known = term.curvature
        estimate = term.function.curvature(term.operator(x)) if known is None else known.to(x)
        estimates.append(
            x.new_zeros(x.shape[0]) if estimate is None else estimate.expand(x.shape[0])
        )
    table = torch.stack(estimates)
    least = safe_divide(1.0, safe_divide(1.0, table).amax(0))
    return list(torch.where(table > 0, table, torch.where(least > 0, least, 1)))
