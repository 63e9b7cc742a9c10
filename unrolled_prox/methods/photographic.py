"""The methods for scenes with light everywhere: the fitted rule, and networks that unroll it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..learning.unrolled import Unrolled
from ..solvers.base import Solver
from ..solvers.douglas_rachford import DouglasRachford
from ..solvers.driver import solve
from ..solvers.msist import MSIST
from .measurement import Callback, Measurement
from .model import Model
from .observation import Statistics
from .rule import Rule
from .white_noise import observe_as_white

ITERATIONS = 8


def needs_squares(method: Any) -> bool:
    """Say whether a method takes no data term but a plain Gaussian one."""
    method = method.network if isinstance(method, Model) else method
    solver = method.solver if isinstance(method, Unrolled) else method
    return isinstance(solver, MSIST | DouglasRachford)


def restore_photographic(
    measurement: Measurement,
    rule: Rule | None,
    method: Model | Unrolled | Solver | None,
    *,
    statistics: Statistics | None = None,
    is_rough: bool = False,
    strength: float = 1.0,
    iterations: int | None = None,
    tol: float | None = None,
    callback: Callback | None = None,
) -> Tensor:
    """Return the estimate, with the shape and units of the measurement.

    Args:
        measurement: What to restore.
        rule: States the problem, unless the method is a `Model`, which has its own.
        method: What solves it; PPXA+ by default.
        statistics: Those of the whole image, if the measurement is a part of it.
        is_rough: As in `observe`.
        strength: Multiplies the penalties.
        iterations: A solver's count; with `tol`, the most.
        tol: The tolerance at which a solver stops.
        callback: Called with the iteration or layer, and the estimate.
    """
    if isinstance(method, Model) and method.config["corrected"] and strength != 1:
        # Its correction is no penalty, and follows only the noise that it is told of.
        measurement, strength = measurement._replace(noise=measurement.noise.stronger(strength)), 1
    observation = observe_as_white(
        measurement, statistics, is_rough=is_rough, is_plain=needs_squares(method)
    )
    report = callback and (lambda count, x: callback(count, observation.in_data_units(x)))
    if isinstance(method, Model):
        with _reporting(method.network, report):
            return observation.in_data_units(method.estimate(observation, strength))
    assert rule is not None
    problem, start = rule(observation, strength)
    if isinstance(method, Unrolled):
        with _reporting(method, report):
            return observation.in_data_units(method(problem, start))
    solution = solve(problem, method, start=start, iterations=iterations, tol=tol, callback=report)
    return observation.in_data_units(solution.x)


@contextmanager
def _reporting(network: Unrolled, callback: Callback | None) -> Iterator[None]:
    """Call back after each layer. Other threads may be running the same network."""
    if callback is None:
        yield
        return
    thread, layers = threading.get_ident(), iter(range(1, network.layers + 1))

    def hook(solver: Any, arguments: Any, state: Any) -> None:
        if threading.get_ident() == thread:
            callback(next(layers), state.x)

    with network.solver.register_forward_hook(hook):
        yield
