"""Any linear system, described as the blur and the white noise that would leave the same error.

So the fitted rule and the models, which read a blur and a noise, serve any operator.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..functions.gaussian import GaussianFidelity
from ..imaging.system import System, Whitened, level_of
from ..noise.laws import Gaussian
from ..operators.bands import per_item
from ..operators.base import Operator
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.differences import Gradient
from ..operators.grid import Grid
from ..operators.norm import white_noise
from ..operators.probes import random_phases
from .normalised import Normalised, features_of, scaled_floor, scene_spectrum

# The contrast of a photograph's colour differences over that of its brightness.
CHROMA = 0.25
# A prior this much stiffer is solved for first, since it fills gaps sooner.
_STIFFER = 30.0
# The variance, in square pixels, of the window in which the local error is averaged.
_WINDOW = 16.0
# Frequencies that pass with less power than this are not raised further when a residual is drawn.
_FAINT = 0.05
# The range of the noise, over the contrast.
_LEAST_SIGMA, _MOST_SIGMA = 1e-3, 4.0


@dataclass(frozen=True, kw_only=True)
class Equivalent(Normalised):
    """`sigma` is the equivalent noise, and `doubt` the share of it that stands for gaps.

    Attributes:
        system: As it was given, in the data's units.
        operator: The system's, scaled to pass a frequency with at most unit power.
        likeness: That power at each frequency, `(picture, 1, ...)`.
        start: The best estimate under a Gaussian prior.
        relative_error: The variance of its error around each pixel, over the typical one.
    """

    system: System
    operator: Operator
    likeness: Tensor
    start: Tensor
    relative_error: Tensor

    @property
    def blur(self) -> Operator:
        return self.operator

    @property
    def passed(self) -> Tensor:
        return self.likeness

    def scene(self, x: Tensor) -> Tensor:
        return self.system.as_scene(super().scene(x))

    def tikhonov(self, weight: Tensor) -> Tensor:
        return self.start

    def as_image(self, residual: Tensor) -> Tensor:
        """Return the image whose blur, by the equivalent one, would look like this residual."""
        back = self.grid.spectrum(self.operator.adjoint(residual))
        return self.grid.array(back * (self.likeness + _FAINT).rsqrt())


def equivalent(system: System, spacing: Sequence[float] | None = None) -> Equivalent:
    """Describe a system, by restoring a simulated scene through it. All is differentiable."""
    grid, contrast = system.model.grid, system.contrast
    # Data that claims to be more exact than the steps can solve for is trusted a little less.
    highest = system.operator.spectrum.mean(1).flatten(1).amax(1) * contrast**2
    trust = (highest * _LEAST_SIGMA**2).clamp_min(1).rsqrt()
    operator = system.operator.times(contrast * trust)
    data = system.data * per_item(trust, system.data)
    prior, likeness = prior_of(system), operator.spectrum.mean(1, keepdim=True)
    peak = likeness.flatten(1).amax(1).clamp_min(_MOST_SIGMA**-2)
    like = contrast.new_zeros(len(contrast), system.channels, *grid.shape)
    start = linear_estimate(operator, data, prior, level_of(operator, data, like))

    scene = grid.array(random_phases(system.channels, 0, grid) * prior.sqrt()).expand_as(like)
    simulated = operator(scene) + unit_noise(data)
    error = (linear_estimate(operator, simulated, prior, like) - scene).square().mean(1, True)
    roughness = Gradient().gram(grid)
    window = torch.exp(-_WINDOW / 2 * roughness)
    error = grid.array(grid.spectrum(error) * window).abs() + torch.finfo(grid.dtype).eps
    # The geometric mean is that of most pixels, and not of a few deep in a hole.
    typical = system.model.cropped(error).log().flatten(1).mean(1).exp()
    passed, own = likeness / per_item(peak, likeness), peak.rsqrt()
    sigma = _noise_that_leaves(typical, own, passed, prior)

    blurred = passed * prior[:, :1]
    kept, noise = blurred / (blurred + per_item(sigma**2, passed)), Gaussian(own)
    spread = own
    if system.variance is not None:
        predicted = operator(start) / per_item(trust, data)
        spread = per_item(own, data) * system.variance(predicted).sqrt()
    return Equivalent(
        fidelity=GaussianFidelity(data * per_item(own, data), spread),
        noise=noise,
        model=system.model,
        sigma=sigma,
        features=features_of(sigma, passed, roughness, kept, noise, grid),
        completed=grid.spectrum(start),
        contrast=contrast,
        spacing=spacing,
        doubt=1 - (own / sigma) ** 2,
        floor=scaled_floor(system.floor, contrast),
        planes=system.channels if system.is_colour else 1,
        system=system,
        operator=operator.times(own),
        likeness=passed,
        start=start,
        relative_error=error / per_item(typical, error),
    )


def prior_of(system: System) -> Tensor:
    """Return the power spectrum of each channel of a typical scene of unit contrast."""
    spectrum = scene_spectrum(Gradient().gram(system.model.grid))
    shares = (1.0, CHROMA**2, CHROMA**2) if system.is_colour else (1.0,)
    return torch.stack([share * spectrum for share in shares])[None]


def linear_estimate(operator: Whitened, data: Tensor, prior: Tensor, mean: Tensor) -> Tensor:
    """Return argmin ‖Ax − y‖² + Σ |X − mean|² / prior, by a fixed number of steps."""
    grid, x = Grid.of(mean), torch.zeros_like(mean)
    back = operator.adjoint(data - operator(mean))

    def filtered(response: Tensor, x: Tensor) -> Tensor:
        return grid.array(grid.spectrum(x) * response)

    def normal(precision: Tensor, x: Tensor) -> Tensor:
        return operator.adjoint(operator(x)) + filtered(precision, x)

    for stiffness, steps in (
        (_STIFFER, 2 * operator.inner_steps - 1),
        (1, 3 * operator.inner_steps - 2),
    ):
        precision = stiffness / prior
        inverse = functools.partial(filtered, 1 / (operator.spectrum + precision))
        x = conjugate_gradients(functools.partial(normal, precision), back, x, steps, inverse)
    return x + mean


def unit_noise(like: Tensor) -> Tensor:
    """Return white noise for a batch of data, the same for each item. Each part has variance 1."""
    parts = torch.view_as_real(like) if like.is_complex() else like
    line = Grid((math.prod(parts.shape[1:]),), parts.dtype, like.device)
    noise = white_noise(1, torch.float32, line).reshape(1, *parts.shape[1:])
    return torch.view_as_complex(noise) if like.is_complex() else noise


def _noise_that_leaves(error: Tensor, least: Tensor, passed: Tensor, prior: Tensor) -> Tensor:
    """Return the σ with which a Wiener filter has this mean squared error, and at least `least`."""
    sigma = least
    for _ in range(8):  # The error grows as σ² at most, so no step overshoots much.
        left = (1 / (1 / prior + passed / per_item(sigma**2, passed))).flatten(1).mean(1)
        sigma = (sigma * (error / left) ** 0.75).maximum(least).clamp_max(_MOST_SIGMA)
    return sigma
