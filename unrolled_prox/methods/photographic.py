"""The methods for scenes with light everywhere: the fitted rule, and networks that unroll it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..functions.gaussian import GaussianFidelity
from ..learning.unrolled import Unrolled
from ..noise.fidelities import Bounded, Saturated
from ..noise.laws import Gaussian, Poisson
from ..noise.speckle import Speckle
from ..operators.bands import per_item
from ..solvers.base import Solver
from ..solvers.douglas_rachford import DouglasRachford
from ..solvers.driver import solve
from ..solvers.msist import MSIST
from .borders import enlarge
from .measurement import Callback, Measurement
from .model import Model
from .observation import Observation, Statistics, observe
from .rule import Rule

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
        tol: The relative change at which a solver stops.
        callback: Called with the iteration or layer, and the estimate.
    """
    observation = _observe(measurement, statistics, is_rough, needs_squares(method))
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


def _observe(
    measurement: Measurement, statistics: Statistics | None, is_rough: bool, is_plain: bool
) -> Observation:
    """Give the noise as the white noise that does as much harm."""
    values, valid, clipped, psf, noise, extents, boundary, spacing, _ = measurement
    law = noise.law
    if isinstance(law, Poisson) and not isinstance(law.read_noise, Tensor) and not law.read_noise:
        # The survey of a large image may have missed its few negative counts.
        values = values.clamp_min(per_item(law.offset, values))
    contrast, sigma = statistics or Statistics.of(values, law, valid)
    observation = observe(
        values,
        psf,
        law.amplified(noise.harm, noise.error),
        mask=valid,
        boundary=boundary,
        statistics=Statistics(contrast, (sigma**2 * noise.harm + noise.error).sqrt()),
        extents=extents,
        spacing=spacing,
        is_rough=is_rough,
    )
    fidelity = observation.fidelity
    if isinstance(law, Speckle):
        # Within its bounds alone, the penalties would flatten the scene as far as they can.
        # σ is that at the mean brightness, and the bright parts have more.
        squares = Gaussian(1.5 * observation.sigma).fidelity(fidelity.observed, fidelity.mask)
        fidelity = Bounded(squares, fidelity)
    if noise.measured is not None and not is_plain:
        relative = noise.measured / per_item(sigma**2, values) - 1
        relative = enlarge(relative, None, extents, boundary).data + 1
        variance = relative.clamp_min(1e-6) * per_item(observation.sigma**2, values)
        fidelity = GaussianFidelity(fidelity.observed, variance.sqrt(), fidelity.mask)
        observation = replace(observation, variance=variance)
    if clipped is not None and not is_plain:
        clipped = enlarge(clipped, None, extents, boundary).data
        fidelity = Saturated(fidelity, clipped, observation.noise.signal(fidelity.observed))
    return replace(observation, fidelity=fidelity)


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
