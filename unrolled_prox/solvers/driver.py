"""The one loop that runs every algorithm."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar, cast

import torch
from torch import Tensor

from .._checks import require, require_count, require_per_item, require_positive
from ..operators.bands import tensors_in, with_tensors
from ..operators.grid import Grid
from .base import Plan, Solver, State
from .ppxa_plus import PPXAPlus
from .problem import Problem
from .run import Run, is_check_due, residual_of, with_factors
from .solution import LateResidual, Solution

DEFAULT_TOLERANCE = 1e-4
MOST_ITERATIONS = 10_000
# The first version with which `Repeated` was tried.
_SHARES_CODE = torch.__version__ >= "2.14"

Carried = TypeVar("Carried")


class Backprop:
    """Differentiate by backpropagation through every iteration. The other ways subclass this."""

    def step(self, step: Callable[[Carried], Carried], state: Carried) -> Carried:
        """Take one iteration."""
        return step(state)

    def run(self, loop: Callable[[], Carried], step: Callable[[Carried], Carried]) -> Carried:
        """Return the last state of `loop`, which iterates `step`."""
        return loop()


class Repeated(Backprop):
    """The same, but `torch.compile` compiles one iteration for all, which halves its wait.

    The compiler refuses this if any two tensors that the iteration reads share memory. So it is
    only for problems that the package states itself. Nor can it differentiate a complex conjugate
    there, so a result that needs a gradient is compiled as usual.
    """

    def step(self, step: Callable[[Carried], Carried], state: Carried) -> Carried:
        is_compiling = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
        if not (is_compiling and _SHARES_CODE) or any(t.requires_grad for t in tensors_in(state)):
            return step(state)
        from .._compiling import compiled_once

        return compiled_once(step, with_tensors(state, [t.clone() for t in tensors_in(state)]))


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
    plan, first = begin(problem, solver, start)
    run = Run(solver, plan, first, start._factors if _resumes(start, first) else None)
    del first  # It would last for the whole solve.
    objectives = []

    def loop() -> State:
        for iteration in range(1, (iterations or MOST_ITERATIONS) + 1):
            is_last = iteration == (iterations or MOST_ITERATIONS)
            is_checked = tol is not None and (is_last or is_check_due(iteration))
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
    state = gradient.run(loop, lambda state: solver(state, with_factors(plan, run.factors)))
    measure = functools.partial(residual_of, solver, problem, state, run.factors)
    late = LateResidual(measure, DEFAULT_TOLERANCE)
    return Solution(
        x=finish(problem, state),
        iterations=run.iterations if tol else run.iterations + cast(int, iterations),
        residual=run.residual if tol else late.residual,
        converged=run.residual <= tol if tol else late.converged,
        history=torch.stack(objectives) if history else None,
        state=state,
        _factors=run.factors,
    )


def begin(problem: Problem, solver: Solver, start: Tensor | Solution | None) -> tuple[Plan, State]:
    """Return the solver's plan for a problem, and its first state."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}")
    if not isinstance(solver, Solver):
        raise TypeError(f"expected a solver such as PPXAPlus(), not {solver!r}")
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


def _resumes(start: object, state: State) -> TypeGuard[Solution]:
    return isinstance(start, Solution) and _layout(start.state) == _layout(state)


def _layout(state: State) -> tuple[type, list[torch.Size]]:
    return type(state), [tensor.shape for tensor in tensors_in(state)]
