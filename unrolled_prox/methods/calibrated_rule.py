"""The calibrated rule's problem, for skies, stacks and all else that lies on a floor.

It minimises, over x above the floor,

    ½ Σ W (Hx − y)²  +  ½ Σ s₁ |Δx|²  +  ½ Σ s₂ |∇x|²

The floor is the ground, and round a point of light the `Glow`. W weighs each pixel by its noise and
by an error of the PSF: a share of its light, and what the start could not fit round a point. Each
stiffness s is reweighted from the estimate, as in MSIST, so that its term acts as λ|c| with

    λ = 1 / √((k·ν)⁻² + |c|² / a²)

where |c|² is a local mean, and ν is the standard deviation of the noise as it reaches that term in
the optimality condition. So what noise alone would put there is flattened, and what stands well
above it is hardly touched, and keeps its flux.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._arrays import on_host, sample_of
from ..functions.base import Term
from ..functions.box import Box
from ..functions.fidelity import broadcast_mask, valid_mean
from ..functions.quadratic import Quadratic
from ..imaging.forward import Boundary, ForwardModel, ramped
from ..imaging.light import Estimate, keeping_light
from ..imaging.view import View
from ..noise.laws import Noise
from ..noise.pixels import Pixels
from ..noise.spectrum import power_on
from ..operators.bands import per_item
from ..operators.base import Identity
from ..operators.convolution import Convolution, Filter
from ..operators.grid import Grid
from ..operators.laplacian import Laplacian
from ..solvers.problem import Problem
from .gathering import COMPACT_ENERGY, Gathering, starting_steps
from .glow import Glow
from .grounded import Grounded
from .reweighting import Easing, local_mean
from .scene import beyond
from .slopes import Slopes
from .softness import passes_of, softened, softness_of


class Constants(NamedTuple):
    """The rule's numbers, which have no units. Training multiplies each by a factor."""

    curvature_k: Any = 0.06
    slope_k: Any = 3.2
    curvature_a: Any = 1.2
    slope_a: Any = 0.15
    # Each η is in units of the data's curvature.
    curvature_eta: Any = 0.03
    slope_eta: Any = 0.12
    floor_eta: Any = 0.29
    data_eta: Any = 0.23
    # The priors' η grow with the share of their own gain that the blur passes, up to this.
    saturation: Any = 0.003
    # The error of the PSF: this share of the glow, and this factor on what the start left unfitted.
    glow_error: Any = 0.03
    misfit: Any = 1.0
    # W follows this power of a smoothly varying noise, and λ takes the rest. The optimum is about
    # the same as for the power 1, and bright regions reach it far sooner.
    weight_power: Any = 0.22
    # |c|² counts as at least this share of (a / kν)², or what is flat could never rise again.
    smoothing: Any = 2.6e-05
    # The start: its pedestal and the residuals that it ignores, in standard deviations.
    pedestal: Any = 0.034
    damping: Any = 1.5
    # For the `Glow`, in standard deviations: the faintest point, and the faintest part of a ring.
    faintest: Any = 3.0
    ring_noise: Any = 0.3
    # The mean number of times that the PSF's core is applied to carry the glow into a ring.
    glow_reach: Any = 2.0
    # To the Laplacian, a stack's planes are this many times as far apart as they are.
    plane_distance: Any = 1.0


# No PSF predicts a point's pixels better than this share of its light. Training would raise it,
# and so hide faint neighbours of bright stars, which a mean error hardly feels.
_POINT_ERROR = 0.03
# The share of the glow that is the floor in a ring, which leaves room for its own slopes.
_KEPT = 0.95
# Across planes this many pixels thick, the features of one say little of the next.
_THICK = 1.5


class Stated(NamedTuple):
    """The problem for x above the ground, on the model's grid."""

    problem: Problem
    start: Tensor
    model: ForwardModel
    ground: Tensor
    softness: float

    def estimate(self, x: Tensor) -> Estimate:
        """Return what an iterate says of the scene."""
        model, x = self.model, self.problem.project(x) + self.ground
        scene = softened(x, self.softness)
        return Estimate(model.cropped(scene), model.predicted(x), model.cropped(self.ground), scene)


class Reading(NamedTuple):
    """What the rule reads from a whole image, so that all of its tiles agree.

    Attributes:
        steps: The `starting_steps` to take.
        traits: How bright and how sparse a stack is: about 0 for a usual one, and within ±1.5.
        softness: A stack's `softness_of`.
    """

    steps: int = 0
    traits: tuple[float, ...] = ()
    softness: float = 0.0

    @classmethod
    def of(cls, pixels: Pixels, sigma: float, psf: np.ndarray | None) -> "Reading":
        """Read patches on the host, given their noise's root mean square."""
        if psf is None:
            return cls()
        values, valid, *_ = pixels
        sample = sample_of(values, valid).astype(float)
        steps = starting_steps(np.ptp(sample) / sigma, float((psf**2).sum()))
        if psf.ndim < 3:
            return cls(steps)
        # The values' spread over the noise, and how much of that spread is due to a few.
        deviations = abs(sample - sample.mean()) + 1e-3 * sigma
        spread = math.sqrt((deviations**2).mean())
        logs = math.log(spread / sigma) - 1.6, 5 * math.log(spread / deviations.mean()) - 1.3
        traits = tuple(round(min(max(log, -1.5), 1.5), 2) for log in logs)
        values = values if valid is None else np.where(valid, values, np.median(sample))
        return cls(steps, traits, softness_of(values, psf))


class CalibratedRule(nn.Module):
    """The learned factors on the `Constants`, for pictures and for stacks.

    Each logarithm is linear in how thinly the PSF spreads its light, and in a stack's traits.
    """

    def __init__(self) -> None:
        super().__init__()
        # Pictures have the first two rows, and stacks the next two and one for each trait.
        self.table = nn.Parameter(torch.zeros(6, len(Constants._fields)))

    def forward(self, psf: Tensor | None, like: Tensor, traits: Sequence[float]) -> Constants:
        axes, table = Grid.of(like).axes, self.table.to(like)
        energy = like.new_ones(()) if psf is None else (psf * psf).sum(axes)
        spread = (COMPACT_ENERGY / energy).log().reshape(-1, 1) / 2
        # Beyond these limits it was not trained.
        if len(axes) == 3:
            logs = table[2] + table[3] * (spread - 1).clamp(-1.75, 1)
            logs = sum((row * trait for row, trait in zip(table[4:], traits, strict=False)), logs)
        else:
            logs = table[0] + table[1] * (spread / 2).clamp(-0.9, 1)
        pairs = zip(Constants(), logs.exp().unbind(1), strict=True)
        return Constants(*[value * per_item(factor, like) for value, factor in pairs])

    def restored(self, view: View, network: nn.Module) -> Tensor:
        """Return a network's estimate of a view that no survey has seen, taken to have a ground."""
        values, psf, reading = view.values.detach(), view.instrument.psf, Reading()
        if psf is not None:
            mean = valid_mean(values, view.valid)
            sigma = float(view.noise.law.variance(mean).detach().mean().sqrt())
            if view.valid is not None:
                values = values.where(view.valid, per_item(mean, values))
            kernel = psf.reshape(-1, *psf.shape[2 - values.ndim :]).mean(0)
            reading = Reading.of(Pixels(on_host(values[:, 0])), sigma, on_host(kernel))
        task = stated(view, reading, True, 1.0, self)
        return keeping_light(view, task.estimate(network(task.problem, task.start))).scene


def each_channel(
    observed: Tensor, psf: Tensor | None, noise: Noise, mask: Tensor | None, boundary: Boundary
) -> Iterator[View]:
    """Yield a view of each channel, as this rule does not join colours."""
    mask = None if mask is None else broadcast_mask(mask, observed)
    for index in range(observed.shape[1]):
        own = [
            a if a is None or a.ndim < observed.ndim else a.narrow(1, index % a.shape[1], 1)
            for a in (psf, mask)
        ]
        yield View.of_channels(observed.narrow(1, index, 1), own[0], noise, own[1], boundary)


def stated(
    view: View,
    reading: Reading,
    has_ground: bool,
    strength: float,
    rule: CalibratedRule | None = None,
) -> Stated:
    """Return the problem and its start. Without a rule, the `Constants` are the untrained ones."""
    steps, traits, softness = reading
    if softness and (psf := view.instrument.psf) is not None:
        psf = softened(functional.pad(psf, [passes_of(softness)] * 4), softness)
        view = view._replace(instrument=view.instrument._replace(psf=psf))
    grounded, least = Grounded.of(view), view.least
    ground, model, seen = grounded.ground, grounded.model, grounded.seen
    o = Constants() if rule is None else rule(model.psf, view.values, traits)
    if least is not None:
        ground = ground.maximum(per_item(least, ground)) if has_ground else per_item(least, ground)
    elif not has_ground:  # far below anything that the blur can hide
        ground = ground - 10 * per_item((grounded.data - ground).flatten(1).abs().amax(1), ground)
    nearby = None
    if model.psf is not None:
        squares = model.psf**2
        nearby = Convolution(squares / squares.sum(model.grid.axes, keepdim=True)).on(model.grid)
    clipped = None if view.clipped is None else model.padded(view.clipped)
    variance, level = _variances(view, grounded)
    # A floor far below the ground is no part of the light.
    data, sunk = grounded.data - model.blur(ground.expand_as(variance)), grounded.ground - ground
    del grounded
    pedestal = o.pedestal * per_item(valid_mean(variance.log(), seen) / 2, data).exp()
    gathering = Gathering(data, seen, clipped, model.blur, variance, o.damping, pedestal)
    start, floor, error = _gathered(gathering, data, sunk, nearby, steps, o)
    del gathering
    weights, typical, left_out, bends = _weights(variance, level, error, seen, nearby, o)

    grid, density, spectrum = model.grid, view.instrument.density, view.noise.spectrum

    def mean(spectrum: Tensor) -> Tensor:
        return _spectral_mean(spectrum * density, grid) + 1e-12

    spacing = view.instrument.spacing or [1] * grid.ndim
    sides = [1 - beyond(step, _THICK) for step in spacing]
    bending = [o.plane_distance * spacing[0], *spacing[1:]] if grid.ndim == 3 else spacing
    passed = model.passed
    colour = power_on(grid, spectrum) if isinstance(spectrum, Tensor) else 1
    fit = Quadratic(weights, data, clipped)
    terms = [Term(fit, model.blur, (o.data_eta * density * typical).flatten())]
    for operator, k, a, eta in (
        (Laplacian(bending), o.curvature_k, o.curvature_a, o.curvature_eta),
        (Slopes(spacing), o.slope_k, o.slope_a, o.slope_eta),
    ):
        gram = operator.gram(grid)
        white, coloured = mean(passed * gram), mean(passed * gram * colour)
        a = a * coloured / white
        easing = Easing(
            (left_out, strength * a), (bends, (a / k) ** 2 / coloured), o.smoothing, sides
        )
        eta = eta * typical * white / (1 + white / (o.saturation * mean(gram)))
        terms.append(Term(easing, operator, eta.flatten()))
    eta = o.floor_eta * typical * mean(passed)
    terms.append(Term(Box(floor), Identity(), eta.flatten()))
    return Stated(Problem(*terms), start, model, ground, softness)


def _variances(view: View, grounded: Grounded) -> tuple[Tensor, Tensor]:
    """Return the noise's variance in each pixel, and its smooth part."""
    noise = view.noise
    if noise.measured is None:
        expected = local_mean(grounded.data).maximum(grounded.ground)
        variance = level = noise.law.variance(2 * expected - noise.law.signal(expected))
    else:
        variance = ramped(noise.measured, grounded.model.grid.shape)
        level = 1 / local_mean(1 / variance)
    # A black ground has less noise than any model is good for.
    least = 1e-3 * per_item(valid_mean(level, grounded.seen), level)
    variance = variance + least
    return variance, variance if noise.measured is None else level + least


def _gathered(
    gathering: Gathering,
    data: Tensor,
    sunk: Tensor,
    nearby: Filter | None,
    steps: int,
    o: Constants,
) -> tuple[Tensor, Any, Any]:
    """Return the start, the floor, and the variance that the PSF's error adds.

    Half way through the start's steps, the glow becomes the floor round each point.
    """
    if nearby is None:
        return gathering.light(steps), 0.0, 0.0
    core, variance = nearby.gram(nearby.grid), gathering.variance
    x = gathering.light(steps // 2).sub_(sunk)
    near, floor = Glow.of(x, gathering.unseen, core, variance, o)
    del x
    above = (local_mean(data) - sunk).relu_()
    floor = near * (_KEPT * floor.minimum(above) + sunk).relu_()
    start = gathering.light(steps - steps // 2, floor)
    misfit = nearby(gathering.gap**2).sub_(variance, alpha=2).relu_()
    error = (near * (_POINT_ERROR - o.glow_error)).add_(o.glow_error).mul_(above).square_()
    return start, floor, error.addcmul_(o.misfit * near, misfit)


def _weights(
    variance: Tensor, level: Tensor, error: Any, seen: Tensor, nearby: Filter | None, o: Constants
) -> tuple[Tensor, ...]:
    """Return W, its typical value, and the two maps of an `Easing`."""
    total = variance + error
    weights = (level.log() * (1 - o.weight_power)).exp() / total
    weights = weights / per_item(valid_mean(weights * (error + level), seen), weights)
    typical = per_item(valid_mean(weights.log(), seen).exp(), weights)
    # The variance of Wn, and the weight of the data, among the pixels that see each point of x.
    scatter, curvature = weights * weights * total, weights
    if nearby is not None:
        scatter, curvature = (nearby(y).maximum(1e-6 * typical) for y in (scatter, curvature))
    left_out = scatter / curvature
    return weights * seen, typical, left_out, left_out / curvature


def _spectral_mean(spectrum: Tensor, grid: Grid) -> Tensor:
    """Return the mean over the whole spectrum of which this is the half, keeping its axes."""
    once = spectrum[..., :1] + (spectrum[..., -1:] if grid.shape[-1] % 2 == 0 else 0)
    total = 2 * spectrum.sum(grid.axes, keepdim=True) - once.sum(grid.axes, keepdim=True)
    return total / math.prod(grid.shape)
