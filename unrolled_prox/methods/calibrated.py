"""The classical rule for skies, stacks and all else that lies on a floor.

It minimises, over x above the floor,

    ½ Σ W (Hx − y)²  +  ½ Σ s₁ |Δx|²  +  ½ Σ s₂ |∇x|²

W weighs each pixel by its noise, and by an error of the PSF in proportion to its light. Each
stiffness s is reweighted from the estimate, as in MSIST, so that its term acts as λ|c| with

    λ = 1 / √((k·ν)⁻² + |c|² / a²)

where |c|² is a local mean, and ν is the standard deviation of the noise as it reaches that term in
the optimality condition. So what noise alone would put there is flattened, and what stands well
above it is hardly touched, and keeps its flux. The solver is PPXA+.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..functions.base import Function, Term
from ..functions.box import NonNegative
from ..functions.fidelity import valid_mean
from ..functions.quadratic import Quadratic
from ..noise.spectrum import power_on
from ..operators.bands import per_item
from ..operators.base import Operator
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid
from ..operators.laplacian import Laplacian
from ..solvers.base import Solver
from ..solvers.driver import solve
from ..solvers.ppxa_plus import PPXAPlus, PPXAPlusState
from ..solvers.problem import Problem
from .light import Light, continued
from .measurement import Callback, Measurement

ITERATIONS = 30
_REWEIGHT_EVERY = 3
_FEWEST_STEPS, _MOST_STEPS = 8, 48


class Constants(NamedTuple):
    """The rule's numbers, which have no units. `train/tune_calibrated.py` searches for them.

    Pairs are for the Laplacian and the gradient. Each η is in units of the data's curvature.
    """

    k: tuple[Any, Any] = (0.13, 3.2)
    a: tuple[Any, Any] = (1.3, 0.19)
    eta: tuple[Any, Any] = (0.0057, 0.4)
    floor_eta: Any = 0.29
    # The priors' η follow this power of ν², about a typical blur's.
    eta_power: Any = 0.28
    data_eta: Any = 0.23
    # Over the run the priors' η grow and the data's falls: bright features settle, then faint.
    growth: Any = 670.0
    data_growth: Any = 0.44
    # No PSF predicts a pixel better than this share of its light.
    model_error: Any = 0.03
    # W follows this power of a smoothly varying noise, and λ takes the rest. The optimum is about
    # the same as for the power 1, and bright regions reach it far sooner.
    weight_power: Any = 0.22
    # |c|² counts as at least this share of (a / kν)², or what is flat could never rise again.
    smoothing: Any = 2.6e-05
    # The start: its pedestal and the residuals that it ignores, in standard deviations.
    pedestal: Any = 0.034
    damping: Any = 1.3


class _Prior(NamedTuple):
    operator: Operator
    reach: Tensor  # (a / kν)², the |c|² at which λ begins to fall
    weight: Tensor  # a, times what W leaves out of the noise
    eta: Tensor

    def stiffness(self, c: Tensor, axes: Sequence[int], smoothing: Any) -> Tensor:
        """Return s = λ / |c|, shaped to broadcast against c."""
        is_stacked = c.ndim > self.weight.ndim
        energy = _local_mean((c * c).sum(2) if is_stacked else c * c, axes)
        # Each factor has its own root, as their product could underflow.
        s = self.weight * (energy + self.reach).rsqrt() * (energy + smoothing * self.reach).rsqrt()
        return s[:, :, None] if is_stacked else s


def starting_steps(peak_over_noise: float) -> int:
    """Return how many Richardson-Lucy steps the start takes: brighter sources bear more."""
    return min(max(8 * round(math.sqrt(max(peak_over_noise, 0)) / 8), _FEWEST_STEPS), _MOST_STEPS)


def restore_calibrated(
    measurement: Measurement,
    least: Tensor | None,
    steps: int,
    *,
    has_ground: bool = True,
    strength: float = 1.0,
    solver: Solver | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    callback: Callback | None = None,
    constants: Constants = Constants(),  # noqa: B008
) -> Tensor:
    """Return the estimate, with the shape and units of the measurement.

    Args:
        measurement: What to restore.
        least: For each plane, a value that x cannot be below.
        steps: The `starting_steps` to take.
        has_ground: Whether x must also be above the scene's `ground`.
        strength: Multiplies the priors.
        solver: With `tol`, what goes on to solve the problem with its last weights.
        iterations: The count; with `tol`, the most.
        tol: The relative change at which to stop.
        callback: Called with the iteration and the estimate.
        constants: The rule's numbers.
    """
    light, o = Light.of(measurement), constants
    floor, ground = light.ground, light.ground
    if least is not None:
        least = per_item(least, floor)
        floor = torch.maximum(ground, least) if has_ground else least
    elif not has_ground:  # far below anything that the blur can hide
        floor = ground - 10 * per_item((light.data - ground).flatten(1).abs().amax(1), ground)
    window = light.window

    def in_data_units(x: Tensor) -> Tensor:
        return (x.clamp_min(0) + floor)[:, :, *window]

    fit, priors, etas, x = _problem(measurement, light, floor, strength, steps, o)
    blur, grid = light.blur, Grid.of(x)
    del light
    # Across thick planes, the features of one say little of the next.
    axes = [a for a in grid.axes if not measurement.spacing or measurement.spacing[a] <= 1.5]
    operators = [blur, *(prior.operator for prior in priors)]
    stepper, count = PPXAPlus(relaxation=1.9), iterations or ITERATIONS
    count = count if tol is None else min(count, ITERATIONS)
    state = PPXAPlusState(x, None, [*(operator(x) for operator in operators), x])
    functions: list[Function] = [fit, fit, fit, NonNegative()]
    plan = stepper.prepare(_stated(functions, operators, etas), x)
    del x
    for done in range(count):
        if done % _REWEIGHT_EVERY == 0:
            share = _REWEIGHT_EVERY / count if done else 0
            factors = [o.data_growth**share, *[o.growth**share] * 3]
            etas = [eta * factor for eta, factor in zip(etas, factors, strict=True)]
            for index, operator in enumerate([*operators, None]):
                c = state.x if operator is None else operator(state.x)
                # t − c is the dual variable over η.
                state.t[index] = c + (state.t[index] - c) / factors[index]
                if index in (1, 2):
                    # The start is too smooth to tell what is flat.
                    smoothing = o.smoothing if done else o.smoothing**0.5
                    functions[index] = Quadratic(priors[index - 1].stiffness(c, axes, smoothing))
                del c
            plan = _retuned(plan, functions, etas)
        state = stepper(state, plan)
        if callback is not None:
            callback(done + 1, in_data_units(state.x))
    x = state.x
    if tol is not None and iterations != count:
        x = solve(
            _stated(functions, operators, etas),
            solver,
            start=x,
            tol=tol,
            iterations=iterations and iterations - count,
            callback=callback and (lambda done, x: callback(count + done, in_data_units(x))),
        ).x
    return in_data_units(x)


def _problem(
    measurement: Measurement, light: Light, floor: Tensor, strength: float, steps: int, o: Constants
) -> tuple[Quadratic, list[_Prior], list[Tensor], Tensor]:
    """Return the data term, the priors, each term's first η, and a start, for x above the floor."""
    noise, grid, seen = measurement.noise, Grid.of(light.data), light.seen(measurement.valid)
    above = (_local_mean(light.data, grid.axes) - light.ground).clamp_min(0)
    if noise.measured is None:
        expected = above + light.ground
        variance = level = noise.law.variance(2 * expected - noise.law.signal(expected))
    else:
        variance = continued(noise.measured, light.data.shape[2:])
        level = 1 / _local_mean(1 / variance, grid.axes)
    # A black ground has less noise than any model is good for.
    least = 1e-3 * per_item(valid_mean(level, seen), level)
    variance, level = variance + least, level + least
    error = (o.model_error * above) ** 2 if light.psf is not None else 0
    weights = level ** (1 - o.weight_power) / (variance + error)
    weights = weights / per_item(valid_mean(weights * (level + error), seen), weights)
    typical = per_item(valid_mean(weights.log(), seen).exp(), weights)
    # The variance of Wn, and the weight of the data, among the pixels that see each point of x.
    scatter, curvature = weights * weights * (variance + error), weights
    if light.psf is not None:
        squares = light.psf**2
        nearby = Convolution(squares / squares.sum(grid.axes, keepdim=True)).on(grid)
        scatter, curvature = (nearby(y).maximum(1e-6 * typical) for y in (scatter, curvature))

    def mean(spectrum: Tensor) -> Tensor:
        return _spectral_mean(spectrum * measurement.density, grid)

    roughness = Gradient(measurement.spacing).gram(grid)
    passed = cast(Tensor, light.blur.gram(grid)) * torch.ones_like(roughness)
    colour = 1 if not isinstance(noise.spectrum, Tensor) else power_on(grid, noise.spectrum)
    priors = []
    operators = Laplacian(measurement.spacing), Gradient(measurement.spacing)
    grams = roughness * roughness, roughness
    for operator, gram, k, a, eta in zip(operators, grams, o.k, o.a, o.eta, strict=True):
        white = mean(passed * gram) + 1e-12
        coloured = mean(passed * gram * colour) + 1e-12
        weight = (a * coloured / white) * scatter / curvature
        reach = weight * weight / (k * k * coloured * scatter)
        priors.append(
            _Prior(
                operator,
                reach,
                strength * weight,
                eta * 0.01 * (white / 0.01) ** o.eta_power * typical,
            )
        )
    floor_eta = o.floor_eta * mean(passed) * typical
    etas = [o.data_eta * measurement.density * typical, *(p.eta for p in priors), floor_eta]
    data = light.data - floor
    clipped = None if measurement.clipped is None else light.padded(measurement.clipped)
    start = _start(data, light.blur, variance, o.pedestal * typical.rsqrt(), steps, o)
    fit = Quadratic(weights * seen, data, clipped)
    return fit, priors, [eta.flatten() for eta in etas], start


def _start(
    data: Tensor, blur: Operator, variance: Tensor, pedestal: Tensor, steps: int, o: Constants
) -> Tensor:
    """Take a few accelerated Richardson-Lucy steps, which fit only what stands above the noise.

    They gather a bright star's light without the rings that any linear start has, and that take
    hundreds of iterations to fade.
    """
    counts, faint = (data + pedestal).clamp_min(0), 1e-3 * pedestal
    x = previous = blur.adjoint(counts).maximum(faint)
    ignored = o.damping**2 * variance
    for step in range(steps):
        trend = (x / previous).clamp(0.25, 4).log() * min(1.4 * step / (step + 3), 0.97)
        ahead, previous = x * trend.exp(), x
        expected = blur(ahead).maximum(faint + 1e-6 * counts)
        residual = counts - expected
        squares = residual * residual
        ratio = residual / expected * (squares / (squares + ignored))
        x = (ahead * (1 + blur.adjoint(ratio))).maximum(faint)
    return x - pedestal


def _stated(
    functions: Sequence[Function], operators: Sequence[Operator], etas: Sequence[Tensor]
) -> Problem:
    return Problem(*map(Term, functions, [*operators, None], etas))


def _retuned(plan: Any, functions: Sequence[Function], etas: Sequence[Tensor]) -> Any:
    """Return the plan for new weights, with each prox worked out once for its step."""
    steps = [1 / eta for eta in etas]
    ready = [
        f.at_step(step)
        for f, step in zip(functions, steps, strict=True)
        if isinstance(f, Quadratic)
    ]

    def proxes(_: Any, points: Sequence[Tensor], __: Any) -> list[Tensor]:
        return [*(prox(v) for prox, v in zip(ready, points, strict=False)), points[-1].clamp_min(0)]

    return plan.retuned(steps, plan.relaxation, proxes)


def _local_mean(array: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in axes:
        array = array + array.roll(1, axis) + array.roll(-1, axis)
    return array / 3 ** len(axes)


def _spectral_mean(spectrum: Tensor, grid: Grid) -> Tensor:
    """Return the mean over the whole spectrum of which this is the half, keeping its axes."""
    once = spectrum[..., :1] + (spectrum[..., -1:] if grid.shape[-1] % 2 == 0 else 0)
    total = 2 * spectrum.sum(grid.axes, keepdim=True) - once.sum(grid.axes, keepdim=True)
    return total / math.prod(grid.shape)
