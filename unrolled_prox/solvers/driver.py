"""The one loop that runs every algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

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
from .base import Plan, Solver, State
from .ppxa_plus import PPXAPlus
from .problem import Problem

DEFAULT_TOLERANCE = 1e-4
MOST_ITERATIONS = 10_000
# Testing the residual waits for the device, so it is done between iterations, and not every time.
CHECK_EVERY = 5

Carried = TypeVar("Carried")


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        x: The estimate, `(batch, channel, *spatial)`, within the problem's range constraints.
        iterations: How many each item took, `(batch,)`.
        residual: The relative change of each item's state in its last iteration, `(batch,)`.
        converged: Whether that is within the tolerance, `(batch,)`.
        history: If asked for, the objective after each iteration, `(iterations, batch)`.
        state: The solver's last state, from which `start=solution` goes on.
    """

    x: Tensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor
    history: Tensor | None
    state: State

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
        tol: Stop an item once an iteration changes its state by less than this fraction. The
            default is 1e-4, unless `iterations` is given.
        iterations: Alone, the exact count, and the loop never waits for the device. With `tol`,
            the most to take, which is otherwise 10,000.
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
    plan, first = begin(problem, solver, start)
    last_iteration = iterations or MOST_ITERATIONS
    progress = _Progress.at(first)
    objectives = []

    def step(state: State) -> State:
        return solver(state, plan)

    def loop() -> State:
        nonlocal progress
        state = first
        for iteration in range(1, last_iteration + 1):
            previous, state = state, gradient.step(step, state)
            if history:
                shown = progress.held(state)
                objectives.append(problem(problem.project(shown.x), shown.coefficients).detach())
            if callback is not None:
                callback(iteration, progress.held(state).x)
            if iteration == last_iteration or (tol and iteration % CHECK_EVERY == 0):
                progress = progress.checked(previous, state, iteration, tol or DEFAULT_TOLERANCE)
                if tol and has_values(state.x) and progress.stopped.all():
                    break
        return progress.state

    state = gradient.run(loop, step)
    return Solution(
        x=finish(problem, state),
        iterations=progress.iterations,
        residual=progress.residual,
        converged=progress.residual <= (tol or DEFAULT_TOLERANCE),
        history=torch.stack(objectives) if history else None,
        state=state,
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
    if isinstance(start, Solution) and _layout(start.state) == _layout(state):
        state = solver.resume(plan, start.state)
    return plan, state


def finish(problem: Problem, state: State) -> Tensor:
    """Return the estimate that a state holds."""
    require(
        state.x.isfinite(),
        "the solver reached NaN or infinity; check the weights and steps, or use float64",
    )
    return problem.project(state.x)


class _Progress(NamedTuple):
    """What the last check found for each item. An item that has stopped keeps its findings."""

    state: Any
    iterations: Tensor
    residual: Tensor
    stopped: Tensor
    is_first: bool

    @classmethod
    def at(cls, state: State) -> "_Progress":
        zeros = state.x.new_zeros(state.x.shape[0])
        return cls(state, zeros.long(), zeros, zeros.bool(), is_first=True)

    def held(self, state: State) -> State:
        """Return `state`, with the stopped items as they were when they stopped."""
        if self.is_first or state.x.shape[0] == 1:
            return state
        pairs = zip(tensors_in(self.state), tensors_in(state), strict=True)
        held = [torch.where(per_item(self.stopped, new), old, new) for old, new in pairs]
        return with_tensors(state, held)

    def checked(self, previous: State, state: State, iteration: int, tol: float) -> "_Progress":
        residual = torch.where(self.stopped, self.residual, relative_change(previous, state))
        iterations = torch.where(self.stopped, self.iterations, iteration)
        return _Progress(self.held(state), iterations, residual, residual <= tol, is_first=False)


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
