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
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._tensors import release_freed_memory
from ..functions.base import Term
from ..functions.box import NonNegative
from ..functions.fidelity import valid_mean
from ..functions.quadratic import Quadratic
from ..imaging.forward import ForwardModel, ramped
from ..imaging.light import Estimate
from ..imaging.view import View
from ..noise.spectrum import power_on
from ..operators.bands import per_item
from ..operators.base import Identity, Operator
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid
from ..operators.laplacian import Laplacian
from ..solvers.base import Solver
from ..solvers.driver import solve
from ..solvers.ppxa_plus import PPXAPlus
from ..solvers.problem import Problem
from .base import Method, Objection, Run
from .grounded import Grounded, zero_floor
from .scene import Scene

ITERATIONS = 30
_REWEIGHT_EVERY = 3
_FEWEST_STEPS, _MOST_STEPS = 8, 48
# About the ‖psf‖² of a well-sampled star or confocal spot.
_COMPACT_ENERGY = 0.03


class Constants(NamedTuple):
    """The rule's numbers, which have no units. `train/tune_calibrated.py` searches for them.

    Pairs are for the Laplacian and the gradient. Each η is in units of the data's curvature.
    """

    k: tuple[Any, Any] = (0.06, 3.2)
    a: tuple[Any, Any] = (1.2, 0.15)
    eta: tuple[Any, Any] = (0.03, 0.12)
    floor_eta: Any = 0.29
    # The priors' η grow with the share of their own gain that the blur passes, up to this.
    saturation: Any = 0.003
    data_eta: Any = 0.23
    # Over the run the priors' η grow and the data's falls: bright features settle, then faint.
    growth: Any = 300.0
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
    damping: Any = 1.5


class _Prior(NamedTuple):
    """One term. Its numbers are for each item, and the two maps are shared with the other term."""

    operator: Operator
    a: Tensor
    bend: Tensor  # (a / kν)², the |c|² at which λ begins to fall, over `bends`
    left_out: Tensor  # the share of each pixel's noise that W leaves to λ
    bends: Tensor

    def stiffness(self, c: Tensor, axes: Sequence[int], smoothing: Any) -> Tensor:
        """Return s = λ / |c|, shaped to broadcast against c."""
        parts = c.unbind(2) if c.ndim > self.bends.ndim else (c,)
        energy = parts[0] * parts[0]
        for part in parts[1:]:
            energy = torch.addcmul(energy, part, part)
        energy = _local_mean(energy, axes)
        # Each factor has its own root, as their product could underflow.
        s = torch.addcmul(energy, self.bends, self.bend).rsqrt() * self.a * self.left_out
        s = s * torch.addcmul(energy, self.bends, smoothing * self.bend).rsqrt()
        return s[:, :, None] if c.ndim > s.ndim else s


class _Setup(NamedTuple):
    """The problem for x above the floor, on the grid."""

    fit: Quadratic
    model: ForwardModel
    priors: list[_Prior]
    etas: list[Tensor]  # the first of each term: data, priors, floor
    floor: Tensor
    start: list[Tensor]  # to be taken out


def starting_steps(peak_over_noise: float, psf_energy: float) -> int:
    """Return how many Richardson-Lucy steps the start takes, given ‖psf‖² for a PSF of unit sum.

    Brighter sources bear more, and a PSF that spreads its light thinly needs more.
    """
    slowness = max(_COMPACT_ENERGY / psf_energy, 1)
    steps = 8 * round(math.sqrt(max(peak_over_noise, 0) * slowness) / 8)
    return min(max(steps, _FEWEST_STEPS), _MOST_STEPS)


@dataclass(frozen=True)
class Calibrated(Method):
    """The rule. With a tolerance, a solver goes on to solve the problem with its last weights.

    Attributes:
        steps: The `starting_steps` to take.
        has_ground: Whether x must be above the scene's `ground`.
        is_positive: Whether it must be above zero, where no other floor is known.
        constants: The rule's numbers.
    """

    steps: int = 0
    has_ground: bool = True
    is_positive: bool = False
    constants: Constants = Constants()  # noqa: RUF009

    name, label, joins_colours = "calibrated", "classical, calibrated", False

    @property
    def finds_floor(self) -> bool:
        return self.has_ground or self.is_positive

    def floor(self, view: View) -> Tensor | None:
        if not self.has_ground:
            return zero_floor(view).least
        light = Grounded.of(view)
        ground = light.model.cropped(light.ground)
        return ground.clamp_min(0) if self.is_positive else ground

    def objection(self, scene: Scene) -> Objection:
        is_tried = len(scene.shape) == 3  # No other method is made for stacks.
        need = 1.0 if is_tried else scene.need_of_floor.weight
        return Objection(max(1 - 2 * need, 0), "the scene has light everywhere")

    def suited_to(self, scene: Scene) -> "Calibrated":
        steps, finds_floor = 0, scene.options.finds_floor
        if scene.psf is not None:
            steps = starting_steps(np.ptp(scene.sample) / scene.sigma, float((scene.psf**2).sum()))
        has_ground, is_positive = finds_floor and scene.has_ground, scene.is_positive
        return replace(self, steps=steps, has_ground=has_ground, is_positive=is_positive)

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 160 if ndim == 3 and is_blurred else 400

    def __call__(self, view: View, run: Run) -> Estimate:
        return _restore(zero_floor(view) if self.is_positive else view, self, run)


def _restore(view: View, rule: Calibrated, run: Run) -> Estimate:
    constants, iterations, tol = rule.constants, run.iterations, run.tol
    fit, model, priors, etas, floor, starts = _setup(
        view, rule.steps, rule.has_ground, run.strength, constants
    )
    operators = [model.blur, *[prior.operator for prior in priors], Identity()]
    # Across thick planes, the features of one say little of the next.
    spacing = view.instrument.spacing
    axes = [axis for axis in model.grid.axes if spacing is None or spacing[axis] <= 1.5]

    def estimate(x: Tensor) -> Estimate:
        x = x.clamp_min(0) + floor
        return Estimate(model.cropped(x), model.predicted(x), model.cropped(floor))

    stepper, count = PPXAPlus(relaxation=1.9), iterations or ITERATIONS
    count = count if tol is None else min(count, ITERATIONS)
    plan = stepper.prepare(_stated([fit] * 3, operators, etas), starts[0])
    state = stepper.init(plan, starts.pop())  # Nothing else keeps the start in memory.
    squares = [fit] * 3
    for done in range(count):
        if done % _REWEIGHT_EVERY == 0:
            share = _REWEIGHT_EVERY / count if done else 0
            factors = [constants.data_growth**share, *[constants.growth**share] * 3]
            etas = [eta * factor for eta, factor in zip(etas, factors, strict=True)]
            # The start is too smooth to tell what is flat.
            smoothing = constants.smoothing ** (1 if done else 0.5)
            for index, operator in enumerate(operators):
                c = operator(state.x)
                if index in (1, 2):
                    squares[index] = Quadratic(priors[index - 1].stiffness(c, axes, smoothing))
                # t − c is the dual variable over η.
                state.t[index] = torch.lerp(c, state.t[index], 1 / factors[index])
            plan = _retuned(plan, squares, etas)
            squares = squares if tol else [fit] * 3  # The plan has all that it needs of them.
        release_freed_memory(state.x)
        state = stepper(state, plan)
        if done % _REWEIGHT_EVERY == _REWEIGHT_EVERY - 1:
            release_freed_memory(state.x)
        run.reached(done + 1, estimate, state.x)
    x = state.x
    if tol is None or iterations == count:
        del state, plan, fit, priors  # The prediction needs room.
        return estimate(x)
    solution = solve(
        _stated(squares, operators, etas),
        cast(Solver | None, run.networks.given),
        start=x,
        tol=tol,
        iterations=iterations and iterations - count,
        callback=run.report and (lambda done, x: run.reached(count + done, estimate, x)),
    )
    return estimate(solution.x)


def _setup(view: View, steps: int, has_ground: bool, strength: float, o: Constants) -> _Setup:
    light, least = Grounded.of(view), view.least
    floor, model, density = light.ground, light.model, view.instrument.density
    if least is not None:
        floor = floor.maximum(per_item(least, floor)) if has_ground else per_item(least, floor)
    elif not has_ground:  # far below anything that the blur can hide
        floor = floor - 10 * per_item((light.data - floor).flatten(1).abs().amax(1), floor)
    release_freed_memory(floor.expand_as(light.data))
    grid, data = Grid.of(light.data), light.data - model.blur(floor.expand_as(light.data))
    weights, typical, variance, left_out, bends = _weigh(view, light, o)
    release_freed_memory(data)
    clipped = None if view.clipped is None else model.padded(view.clipped)
    fit = Quadratic(weights, data, clipped)
    ignored, pedestal = o.damping**2 * variance, o.pedestal * typical.rsqrt()
    start = _start(fit, light.seen, model.blur, ignored, pedestal, steps)
    release_freed_memory(data)

    def mean(spectrum: Tensor) -> Tensor:
        return _spectral_mean(spectrum * density, grid) + 1e-12

    spacing, spectrum = view.instrument.spacing, view.noise.spectrum
    roughness = Gradient(spacing).gram(grid)
    passed = model.passed
    colour = power_on(grid, spectrum) if isinstance(spectrum, Tensor) else 1
    priors, etas = [], [o.data_eta * density * typical]
    terms = (Laplacian(spacing), roughness * roughness), (Gradient(spacing), roughness)
    for (operator, gram), k, a, eta in zip(terms, o.k, o.a, o.eta, strict=True):
        white, coloured = mean(passed * gram), mean(passed * gram * colour)
        a = a * coloured / white
        priors.append(_Prior(operator, strength * a, (a / k) ** 2 / coloured, left_out, bends))
        etas.append(eta * typical * white / (1 + white / (o.saturation * mean(gram))))
    etas = [eta.flatten() for eta in (*etas, o.floor_eta * typical * mean(passed))]
    return _Setup(fit, model, priors, etas, floor, [start])


def _weigh(view: View, light: Grounded, o: Constants) -> tuple[Tensor, ...]:
    """Return W, its typical value, the noise's variance, and the two maps of `_Prior`."""
    noise, grid, seen = view.noise, Grid.of(light.data), light.seen
    above = (_local_mean(light.data, grid.axes) - light.ground).clamp_min(0)
    if noise.measured is None:
        expected = above + light.ground
        variance = level = noise.law.variance(2 * expected - noise.law.signal(expected))
    else:
        variance = ramped(noise.measured, light.data.shape[2:])
        level = 1 / _local_mean(1 / variance, grid.axes)
    # A black ground has less noise than any model is good for.
    least = 1e-3 * per_item(valid_mean(level, seen), level)
    variance, level = variance + least, level + least
    total = variance if light.model.psf is None else variance + (o.model_error * above) ** 2
    weights = level ** (1 - o.weight_power) / total
    weights = weights / per_item(valid_mean(weights * (total - variance + level), seen), weights)
    typical = per_item(valid_mean(weights.log(), seen).exp(), weights)
    # The variance of Wn, and the weight of the data, among the pixels that see each point of x.
    scatter, curvature = weights * weights * total, weights
    if light.model.psf is not None:
        squares = light.model.psf**2
        nearby = Convolution(squares / squares.sum(grid.axes, keepdim=True)).on(grid)
        scatter, curvature = (nearby(y).maximum(1e-6 * typical) for y in (scatter, curvature))
    left_out = scatter / curvature
    return weights * seen, typical, variance, left_out, left_out / curvature


def _start(
    fit: Quadratic,
    known: Tensor,
    blur: Operator,
    ignored: Tensor,
    pedestal: Tensor,
    steps: int,
) -> Tensor:
    """Take accelerated Richardson-Lucy steps, which fit only squared residuals above `ignored`.

    They gather a bright star's light without the rings that any linear start has, and that take
    hundreds of iterations to fade.
    """
    assert fit.centre is not None
    counts, faint = (fit.centre + pedestal).clamp_min(0), 1e-3 * pedestal
    x = previous = blur.adjoint(counts).maximum(faint)
    share = blur.adjoint(known.to(x.dtype)).clamp_min(0.02)
    for step in range(steps):
        # A bolder trend overshoots past the borders, where little holds it back.
        trend = (x / previous).clamp(1 / 1.3, 1.3).log() * min(1.4 * step / (step + 3), 0.93)
        x, previous = x * trend.exp(), x
        expected = blur(x).maximum(torch.add(faint, counts, alpha=1e-6))
        ratio = counts - expected
        ratio = ratio if fit.is_bound is None else torch.where(fit.is_bound, ratio.relu(), ratio)
        ratio = ratio / expected * (1 - ignored / torch.addcmul(ignored, ratio, ratio))
        x = torch.addcmul(x, x, blur.adjoint(ratio * known) / share).maximum(faint)
    return x - pedestal


def _stated(
    squares: Sequence[Quadratic], operators: Sequence[Operator], etas: Sequence[Tensor]
) -> Problem:
    terms = zip([*squares, NonNegative()], operators, etas, strict=True)
    return Problem(*[Term(function, operator, eta) for function, operator, eta in terms])


def _retuned(plan: Any, squares: Sequence[Quadratic], etas: Sequence[Tensor]) -> Any:
    """Return the plan for new weights, with each prox worked out once for its step."""
    steps = [1 / eta for eta in etas]
    ready = [square.at_step(step) for square, step in zip(squares, steps[:-1], strict=True)]

    def proxes(_: Any, points: Sequence[Tensor], __: Any) -> list[Tensor]:
        moved = [prox(point) for prox, point in zip(ready, points[:-1], strict=True)]
        return [*moved, points[-1].clamp_min(0)]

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
