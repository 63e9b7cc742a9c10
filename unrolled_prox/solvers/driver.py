"""The one loop that runs every algorithm."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard, TypeVar, cast

import torch
from torch import Tensor

from .._checks import require, require_count, require_per_item, require_positive
from .._tensors import has_values, is_eager, keep_freed_memory
from ..operators.bands import (
    Bands,
    item_sum,
    per_item,
    safe_divide,
    squared_magnitude,
    tensors_in,
    with_tensors,
)
from ..operators.grid import Grid
from .balance import step_factors
from .base import Plan, Solver, State, unknown_of
from .optimality import Pull, suboptimality
from .ppxa_plus import PPXAPlus
from .problem import Problem

DEFAULT_TOLERANCE = 1e-4
MOST_ITERATIONS = 10_000
# Testing the residual waits for the device, so it is done between iterations, and not every time.
CHECK_EVERY = 5
# From one balancing of the steps to the next, the count of iterations grows by this factor.
_BALANCE_GROWTH = 1.2
_MOST_FACTOR = 1e15

Carried = TypeVar("Carried")


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The estimate, `(batch, channel, *spatial)`, within the problem's range constraints.
        iterations: How many each item took, `(batch,)`.
        history: If asked for, the objective after each iteration, `(iterations, batch)`.
        state: The solver's last state, from which `start=solution` goes on.
    """

    x: Tensor
    iterations: Tensor
    history: Tensor | None
    state: State
    _tol: float = field(repr=False)
    _factors: Sequence[Tensor] | None = field(repr=False)  # what balancing did to the steps
    _residual: Tensor | Callable[[], Tensor] = field(repr=False)

    @property
    def residual(self) -> Tensor:
        """The least `tol` that each item meets, `(batch,)`.

        After a count of iterations it is measured when first read, for about two more.
        """
        if not isinstance(self._residual, Tensor):
            object.__setattr__(self, "_residual", self._residual())
        return cast(Tensor, self._residual)

    @property
    def converged(self) -> Tensor:
        """Whether each item meets the tolerance, `(batch,)`."""
        return self.residual <= self._tol

    @property
    def coefficients(self) -> Bands | None:
        """The frame coefficients, in synthesis form."""
        return self.state.coefficients


class Backprop:
    """Differentiate by backpropagation through every iteration. The other ways subclass this."""

    def step(self, step: Callable[[Carried], Carried], state: Carried) -> Carried:
        """Take one iteration."""
        return step(state)

    def run(self, loop: Callable[[], Carried], step: Callable[[Carried], Carried]) -> Carried:
        """Return the last state of `loop`, which iterates `step`."""
        return loop()


def as_gradient(gradient: Backprop | None) -> Backprop:
    """Return the way to differentiate that a caller chose, or the default."""
    if not isinstance(gradient, Backprop | None):
        raise TypeError(f"gradient is {gradient!r}; use Backprop(), Checkpoint() or Implicit()")
    return Backprop() if gradient is None else gradient


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    iterations: int | None = None,
    start: Tensor | Solution | None = None,
    callback: Callable[[int, Tensor], Any] | None = None,
    history: bool = False,
    gradient: Backprop | None = None,
) -> Solution:
    """Minimise a problem. Each item of the batch stops by itself, as it would alone.

    Args:
        problem: What to minimise.
        solver: The algorithm; `PPXAPlus()` by default.
        tol: Stop an item once an iteration changes its state by less than this fraction, and the
            optimality conditions put its objective within about ten times that of the least. The
            solver balances its steps on the way. The default is 1e-4, unless `iterations` is given.
        iterations: Alone, the exact count at fixed steps, and the loop never waits for the
            device. With `tol`, the most to take, which is otherwise 10,000.
        start: An estimate of x, or an earlier solution by the same solver to go on from.
        callback: Called as `callback(iteration, x)` after each iteration, counting from 1.
        history: Whether to record the objective after each iteration.
        gradient: How to differentiate the result: `Backprop()`, `Checkpoint()` or `Implicit()`.
    """
    if iterations is not None:
        require_count("iterations", iterations)
    elif tol is None:
        tol = DEFAULT_TOLERANCE
    if tol is not None:
        require_positive("tol", tol)
    solver = PPXAPlus() if solver is None else solver
    gradient = as_gradient(gradient)
    run = _Run(solver, *begin(problem, solver, start), start)
    objectives = []

    def loop() -> State:
        for iteration in range(1, (iterations or MOST_ITERATIONS) + 1):
            is_last = iteration == (iterations or MOST_ITERATIONS)
            is_checked = tol is not None and (is_last or _is_checked(iteration))
            previous = run.state if is_checked else None
            run.state = gradient.step(functools.partial(solver, plan=run.plan), run.state)
            if history:
                shown = run.held()
                objectives.append(problem(problem.project(shown.x), shown.coefficients).detach())
            if callback is not None:
                callback(iteration, run.held().x)
            if tol is not None and previous is not None:
                if run.check(previous, iteration, tol, is_last):
                    break
                run.balance(iteration)
        return run.held()

    # The loop may run without gradients, so this step makes its own plan.
    state = gradient.run(loop, lambda state: solver(state, _with_factors(run.given, run.factors)))
    return Solution(
        x=finish(problem, state),
        iterations=run.iterations if tol else run.iterations + cast(int, iterations),
        history=torch.stack(objectives) if history else None,
        state=state,
        _tol=tol or DEFAULT_TOLERANCE,
        _factors=run.factors,
        _residual=run.residual
        if tol
        else functools.partial(_residual, solver, problem, state, run.factors),
    )


def begin(problem: Problem, solver: Solver, start: Tensor | Solution | None) -> tuple[Plan, State]:
    """Return the solver's plan for a problem, and its first state."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}")
    if not isinstance(solver, Solver):
        raise TypeError(f"expected a solver such as PPXAPlus(), not {solver!r}")
    if is_eager():
        keep_freed_memory()
    x = start.x if isinstance(start, Solution) else start
    # The plan comes from the data and not from the start, so that a resumed solve is unbroken.
    guess = problem.guess()
    guess = x if guess is None else guess
    if guess is None:
        raise ValueError("the problem has no data term to tell the shape of x; pass start=")
    if x is not None:
        require(
            Grid.of(x) == Grid.of(guess) and x.shape == guess.shape,
            f"start is {tuple(x.shape)} {x.dtype} on {x.device}, but the problem's x is"
            f" {tuple(guess.shape)} {guess.dtype} on {guess.device}",
        )
    problem.require_consistent(guess)
    require_per_item("step", solver.step, guess.shape[0])
    require_per_item("relaxation", solver.relaxation, guess.shape[0])
    plan = solver.prepare(problem, guess)
    state = solver.init(plan, solver.default_start(plan, guess) if x is None else x)
    if _resumes(start, state):
        state = solver.resume(plan, start.state)
    return plan, state


def finish(problem: Problem, state: State) -> Tensor:
    """Return the estimate that a state holds."""
    require(
        state.x.isfinite(),
        "the solver reached NaN or infinity; check the weights and steps, or use float64",
    )
    return problem.project(state.x)


class _Run:
    """A solve under way: its plan and state, and what the checks have found for each item."""

    def __init__(self, solver: Solver, plan: Plan, state: State, start: object) -> None:
        self.solver, self.given, self.state = solver, plan, state
        self.residual = state.x.new_zeros(state.x.shape[0])
        self.iterations, self.stopped = self.residual.long(), self.residual.bool()
        self.kept: State | None = None  # holds the stopped items as they were when they stopped
        self.factors = start._factors if _resumes(start, state) else None
        self.plan = _with_factors(plan, self.factors)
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
            factors = step_factors(before, self.last_pulls, len(self.plan.steps))
        so_far = self.factors or [torch.ones_like(factor) for factor in factors]
        factors = [
            torch.where(self.stopped, 1, (f * total).clamp(least, _MOST_FACTOR) / total)
            for f, total in zip(factors, so_far, strict=True)
        ]
        self.state = self.solver.rescaled(self.state, self.plan, factors)
        self.factors = [f * total for f, total in zip(factors, so_far, strict=True)]
        self.plan = _with_factors(self.given, self.factors)


def _is_checked(iteration: int) -> bool:
    """Say whether to test the tolerance: less often as the count grows, at a cost of 3% more."""
    return iteration % (CHECK_EVERY * (1 + iteration // 200)) == 0


def _with_factors(plan: Plan, factors: Sequence[Tensor] | None) -> Plan:
    if factors is None:
        return plan
    steps = [step * factor for step, factor in zip(plan.steps, factors, strict=True)]
    return plan.retuned(steps, plan.relaxation, plan.proxes)


def _resumes(start: object, state: State) -> TypeGuard[Solution]:
    return isinstance(start, Solution) and _layout(start.state) == _layout(state)


@torch.no_grad()
def _pulls(solver: Solver, state: State, plan: Plan) -> list[Pull] | None:
    has_objective = all(term.function.has_value for term in plan.terms)
    return solver.pulls(state, plan) if has_objective else None


@torch.no_grad()
def _with_suboptimality(change: Tensor, solver: Solver, state: State, plan: Plan) -> Tensor:
    pulls = _pulls(solver, state, plan)
    return change if pulls is None else change.maximum(suboptimality(pulls, unknown_of(state)))


@torch.no_grad()
def _residual(
    solver: Solver, problem: Problem, state: State, factors: Sequence[Tensor] | None
) -> Tensor:
    """Return the least tolerance that a state meets. A `Solution` does not keep its plan."""
    guess = problem.guess()
    plan = _with_factors(solver.prepare(problem, state.x if guess is None else guess), factors)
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


def _layout(state: State) -> tuple[type, list[torch.Size]]:
    return type(state), [tensor.shape for tensor in tensors_in(state)]
