"""A solve under way: when each item stops, and how its steps are balanced."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import has_values
from ..operators.bands import (
    item_sum,
    per_item,
    safe_divide,
    squared_magnitude,
    tensors_in,
    with_tensors,
)
from .balance import step_factors
from .base import Plan, Solver, State, unknown_of
from .optimality import Pull, suboptimality
from .problem import Problem

# Testing the residual waits for the device, so it is done between iterations, and not every time.
CHECK_EVERY = 5
# From one balancing of the steps to the next, the count of iterations grows by this factor.
_BALANCE_GROWTH = 1.2
_MOST_FACTOR = 1e15


class Run:
    """A solver's plan and state, and what the checks have found for each item."""

    def __init__(
        self, solver: Solver, plan: Plan, state: State, factors: Sequence[Tensor] | None
    ) -> None:
        self.solver, self.given, self.state = solver, plan, state
        self.residual = state.x.new_zeros(state.x.shape[0])
        self.iterations, self.stopped = self.residual.long(), self.residual.bool()
        self.kept: State | None = None  # holds the stopped items as they were when they stopped
        self.factors = None if solver.least_factor is None else factors  # on the given steps
        self.plan = with_factors(plan, self.factors)
        self.last_pulls: list[Pull] | None = None
        self.next_balance = 0.0

    def held(self) -> State:
        """Return the state, with the stopped items as they were when they stopped."""
        if self.kept is None:
            return self.state
        pairs = zip(tensors_in(self.kept), tensors_in(self.state), strict=True)
        held = [torch.where(per_item(self.stopped, new), old, new) for old, new in pairs]
        return with_tensors(self.state, held)

    def check(self, previous: State, iteration: int, tol: float, is_last: bool) -> bool:
        """Stop the items that meet the tolerance, and say whether nothing is left to do."""
        residual, can_branch = relative_change(previous, self.state), has_values(self.state.x)
        if is_last or not can_branch or ((residual <= tol) & ~self.stopped).any():
            residual = _with_suboptimality(residual, self.solver, self.state, self.plan)
        self.residual = torch.where(self.stopped, self.residual, residual)
        self.iterations = torch.where(self.stopped, self.iterations, iteration)
        self.kept = self.held() if self.state.x.shape[0] > 1 or not can_branch else None
        self.stopped = self.residual <= tol
        return is_last or (can_branch and bool(self.stopped.all()))

    def balance(self, iteration: int) -> None:
        """Adapt the steps, ever more rarely so that the solver still converges."""
        least = self.solver.least_factor
        if least is None or iteration < self.next_balance:
            return
        self.next_balance = _BALANCE_GROWTH * iteration
        before, self.last_pulls = self.last_pulls, _pulls(self.solver, self.state, self.plan)
        if before is None or self.last_pulls is None:
            return
        with torch.no_grad():
            factors = step_factors(before, self.last_pulls, self.plan.steps)
        so_far = self.factors or [torch.ones_like(factor) for factor in factors]
        factors = [
            torch.where(self.stopped, 1, (f * total).clamp(least, _MOST_FACTOR) / total)
            for f, total in zip(factors, so_far, strict=True)
        ]
        self.state = self.solver.rescaled(self.state, self.plan, factors)
        self.factors = [f * total for f, total in zip(factors, so_far, strict=True)]
        self.plan = with_factors(self.given, self.factors)


def is_check_due(iteration: int) -> bool:
    """Say whether to test the tolerance: less often as the count grows, for at most 5% more."""
    return iteration % (CHECK_EVERY * (1 + iteration // 200)) == 0


def with_factors(plan: Plan, factors: Sequence[Tensor] | None) -> Plan:
    if factors is None:
        return plan
    steps = [step * factor for step, factor in zip(plan.steps, factors, strict=True)]
    return plan.retuned(steps, plan.relaxation, plan.proxes)


@torch.no_grad()
def _pulls(solver: Solver, state: State, plan: Plan) -> list[Pull] | None:
    has_objective = all(term.function.has_value for term in plan.terms)
    return solver.pulls(state, plan) if has_objective else None


@torch.no_grad()
def _with_suboptimality(change: Tensor, solver: Solver, state: State, plan: Plan) -> Tensor:
    pulls = _pulls(solver, state, plan)
    return change if pulls is None else change.maximum(suboptimality(pulls, unknown_of(state)))


@torch.no_grad()
def residual_of(
    solver: Solver, problem: Problem, state: State, factors: Sequence[Tensor] | None
) -> Tensor:
    """Return the least tolerance that a state meets. A `Solution` does not keep its plan."""
    guess = problem.guess()
    plan = with_factors(solver.prepare(problem, state.x if guess is None else guess), factors)
    return _with_suboptimality(relative_change(state, solver(state, plan)), solver, state, plan)


def relative_change(before: Any, after: Any) -> Tensor:
    """Return ‖after − before‖ / ‖after‖ for each item, over the arrays of two states.

    A `(batch,)` tensor is a setting that the solver adapts, in units of its own, and is left out.
    """
    old, new = ([t.detach() for t in tensors_in(tree) if t.ndim > 1] for tree in (before, after))
    change = torch.stack(
        [item_sum(squared_magnitude(b - a)) for a, b in zip(old, new, strict=True)]
    )
    size = torch.stack([item_sum(squared_magnitude(b)) for b in new])
    return safe_divide(change.sum(0), torch.maximum(size.sum(0), change.sum(0))).sqrt()
