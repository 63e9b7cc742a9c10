"""PPXA+ against M+SFBF on one problem, counted in iterations, with the same search for each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.base import Solver, bind, curvatures
from ..solvers.driver import solve
from ..solvers.problem import Problem
from ..solvers.weighted import WeightedSolver

_TOLERANCE = 1e-6


class Optimum(NamedTuple):
    """A minimiser, and the relative distance that it moved over its second half of iterations."""

    x: Tensor
    drift: float


def find_optimum(problem: Problem, most_iterations: int) -> Optimum:
    """Solve to a tolerance with steps that balance themselves, then iterate as long again."""
    first = solve(problem, tol=_TOLERANCE, iterations=most_iterations // 2)
    second = solve(problem, start=first, iterations=int(first.iterations))
    return Optimum(second.x, float((second.x - first.x).norm() / second.x.norm()))


class Race(NamedTuple):
    """A problem, and how long each solver runs on it.

    Attributes:
        copies: Returns the problem with this many equal items, so that one solve tries as many
            settings.
        optimum: Its minimiser, of shape `(1, channel, *spatial)`.
    """

    copies: Callable[[int], Problem]
    optimum: Tensor
    iterations: int

    def errors(self, solver: Solver, settings: int) -> Tensor:
        """Return ‖x − optimum‖ / ‖optimum‖, of shape `(settings, iterations)`."""
        problem, distances = self.copies(settings), []

        def record(_: int, x: Tensor) -> None:
            distances.append((problem.project(x) - self.optimum).flatten(1).norm(dim=1))

        solve(problem, solver, iterations=self.iterations, callback=record)
        return torch.stack(distances, 1) / self.optimum.norm()

    def search(self, solver: Callable[..., WeightedSolver], factors: Sequence[float]) -> Tensor:
        """Search the terms' weights η for the least last error; return `errors` of every trial.

        It starts from the solver's defaults. Each round multiplies and divides the best weights so
        far by one of the `factors`: each weight alone, and all together.
        """
        problem = self.copies(1)
        eta = torch.cat(curvatures(bind(problem, self.optimum), _guess(problem)))
        directions = torch.cat([torch.eye(len(eta)), torch.ones(1, len(eta))])
        powers = torch.cat([torch.zeros(1, len(eta)), directions, -directions]).to(eta)
        rounds = []
        for factor in factors:
            trials = eta * factor**powers
            rounds.append(self.errors(solver(eta=trials.T), len(trials)))
            eta = trials[rounds[-1][:, -1].argmin()]
        return torch.cat(rounds)


def best_trial(errors: Tensor) -> Tensor:
    """Return the row of `(trial, iteration)` errors that ends lowest."""
    return errors[errors[:, -1].argmin()]


def iterations_to_reach(errors: Tensor, level: float) -> int | None:
    """Return the first iteration from which any trial stays within `level`, or None if none does.

    `errors` has shape `(trial, iteration)`. A dip below the level that does not last is no arrival.
    """
    worst_to_come = errors.nan_to_num(math.inf).flip(1).cummax(1).values.flip(1)
    arrivals = (worst_to_come <= level).any(0).nonzero()
    return int(arrivals[0]) + 1 if len(arrivals) else None


def _guess(problem: Problem) -> Tensor:
    guess = problem.guess()
    assert guess is not None
    return guess
