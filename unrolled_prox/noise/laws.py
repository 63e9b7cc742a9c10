"""The laws of noise. A level is a number, or a 1-D tensor with one per batch item."""

import math
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import require, require_positive
from .._tensors import as_real
from ..functions.fidelity import Fidelity
from ..functions.gaussian import GaussianFidelity
from ..functions.laplace import LaplaceFidelity
from ..functions.poisson import PoissonFidelity
from ..operators.bands import per_item
from .fidelities import Shifted

Values = TypeVar("Values", Tensor, np.ndarray)


class Noise:
    """How an observation scatters around the blurred scene."""

    def fidelity(self, observed: Any, mask: Any = None) -> Fidelity:
        """Return the data term for `observed`, `(batch, channel, *spatial)`, valid where `mask`."""
        raise NotImplementedError

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return a noisy observation of `clean`."""
        raise NotImplementedError

    def variance(self, expected: Values) -> Values:
        """Return the variance of observations that have these expected values.

        They may be a NumPy array if the levels are plain numbers.
        """
        raise NotImplementedError

    def rescaled(self, factor: float | Tensor) -> Self:
        """Return the model of the same data multiplied by `factor`."""
        raise NotImplementedError

    def amplified(self, factor: float | Tensor, more: float | Tensor = 0.0) -> Self:
        """Return the law with `factor` times the variance plus `more`, if it can have that."""
        return self

    def signal(self, observed: Tensor) -> Tensor:
        """Return an unbiased estimate of the blurred scene."""
        return observed


@dataclass(frozen=True)
class Gaussian(Noise):
    """Additive white noise with standard deviation `sigma`, in data units."""

    sigma: float | Tensor

    def __post_init__(self) -> None:
        require_positive("sigma", self.sigma)

    def fidelity(self, observed: Any, mask: Any = None) -> Fidelity:
        return GaussianFidelity(observed, self.sigma, mask)

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        unit = torch.empty_like(clean).normal_(generator=generator)
        # Torch shares a variance of 1 between the parts of a complex number. Here each has σ.
        return clean + per_item(self.sigma, clean) * (unit * 2**0.5 if unit.is_complex() else unit)

    def variance(self, expected: Values) -> Values:
        return per_item(self.sigma, expected) ** 2 + 0 * expected

    def rescaled(self, factor: float | Tensor) -> "Gaussian":
        return Gaussian(_times(self.sigma, factor))

    def amplified(self, factor: float | Tensor, more: float | Tensor = 0.0) -> "Gaussian":
        return Gaussian(_widened(self.sigma, factor, more))


@dataclass(frozen=True)
class Laplace(Noise):
    """Additive noise of density exp(−|n| / scale) / (2·scale), with `scale` in data units."""

    scale: float | Tensor

    def __post_init__(self) -> None:
        require_positive("scale", self.scale)

    def fidelity(self, observed: Any, mask: Any = None) -> Fidelity:
        return LaplaceFidelity(observed, self.scale, mask)

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        up, down = clean.new_empty(2, *clean.shape).exponential_(generator=generator)
        return clean + per_item(self.scale, clean) * (up - down)

    def variance(self, expected: Values) -> Values:
        return 2 * per_item(self.scale, expected) ** 2 + 0 * expected

    def rescaled(self, factor: float | Tensor) -> "Laplace":
        return Laplace(_times(self.scale, factor))

    def amplified(self, factor: float | Tensor, more: float | Tensor = 0.0) -> "Laplace":
        return Laplace(_widened(self.scale, factor, more / 2))


@dataclass(frozen=True)
class Poisson(Noise):
    """Photon noise: the data is `gain` times a count whose mean is (scene + background) / gain.

    Attributes:
        gain: In data units per photon. The others are in data units.
        background: Light that is not part of the scene, and is not in the result.
        read_noise: The standard deviation of Gaussian noise on top of the photon noise.
        offset: The level that the camera gives for no light. It stays in the result.
    """

    gain: float | Tensor = 1.0
    background: float | Tensor = 0.0
    read_noise: float | Tensor = 0.0
    offset: float | Tensor = 0.0

    def __post_init__(self) -> None:
        require_positive("gain", self.gain)
        require_positive("background", self.background, or_zero=True)
        require_positive("read_noise", self.read_noise, or_zero=True)
        require((self.offset > -math.inf) & (self.offset < math.inf), "offset must be finite")

    def fidelity(self, observed: Any, mask: Any = None) -> Fidelity:
        if _is_zero(self.read_noise) and _is_zero(self.offset):
            return PoissonFidelity(observed, self.gain, self.background, mask)
        observed = as_real("the observation", observed)
        gain, read_noise, offset = (
            per_item(level, observed) + observed.new_zeros(())
            for level in (self.gain, self.read_noise, self.offset)
        )
        # Counts raised by read_noise²/gain have a variance of gain times their mean, as photons do.
        # Faint read noise needs more than that, or the clipping at zero would add light.
        shift = torch.maximum(read_noise**2 / gain, 2 * read_noise) - offset
        counts = (observed + shift).clamp_min(0)
        shifted = Shifted(PoissonFidelity(counts, self.gain, self.background, mask), shift)
        for name, level in (("read_noise", self.read_noise), ("offset", self.offset)):
            if isinstance(level, nn.Parameter):
                shifted.register_parameter(name, level)
        return shifted

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return a noisy observation. Its gradient gives those of its mean and its variance."""
        gain, offset = per_item(self.gain, clean), per_item(self.offset, clean)
        mean = (clean + per_item(self.background, clean) - offset).clamp_min(0)
        observed = gain * _counts(mean / gain, generator) + offset
        if _is_zero(self.read_noise):
            return observed
        unit = torch.empty_like(clean).normal_(generator=generator)
        return observed + per_item(self.read_noise, clean) * unit

    def variance(self, expected: Values) -> Values:
        gain, light = per_item(self.gain, expected), expected - per_item(self.offset, expected)
        # The floor, a thousandth of a photon, keeps an empty image from looking noise-free.
        return gain * light.clip(1e-3 * gain, None) + per_item(self.read_noise, expected) ** 2

    def rescaled(self, factor: float | Tensor) -> "Poisson":
        extras = (self.read_noise, self.offset)
        return Poisson(
            _times(self.gain, factor),
            _times(self.background, factor),
            *(level if _is_zero(level) else _times(level, factor) for level in extras),
        )

    def amplified(self, factor: float | Tensor, more: float | Tensor = 0.0) -> "Poisson":
        read_noise = _widened(self.read_noise, factor, more)
        return Poisson(_times(self.gain, factor), self.background, read_noise, self.offset)

    def signal(self, observed: Tensor) -> Tensor:
        return observed - per_item(self.background, observed)


def levels_of(noise: Noise) -> dict[str, Any]:
    """Return the arguments that a model was made with."""
    return {name: getattr(noise, name) for name in getattr(noise, "__match_args__", ())}


def with_levels(noise: Noise, levels: dict[str, Any]) -> Noise:
    """Return a model with some of its arguments replaced."""
    return type(noise)(**{**levels_of(noise), **levels}) if levels else noise


def variance_at(noise: Noise, expected: float) -> float:
    """Return the variance at one expected value, for a law with plain numbers."""
    return float(noise.variance(np.array([expected], float))[0])


def _counts(mean: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw Poisson counts, with the derivative of mean + √mean·ε for a fixed ε."""
    fixed = mean.detach()
    counts = torch.poisson(fixed, generator)
    slope = torch.where(fixed > 0, (1 + counts / fixed) / 2, 1)
    return counts + slope * (mean - fixed)


def _is_zero(level: float | Tensor) -> bool:
    return not isinstance(level, Tensor) and level == 0


def _widened(level: float | Tensor, factor: float | Tensor, more: float | Tensor) -> float | Tensor:
    """Return √(factor·level² + more), which stays a plain zero if it is one."""
    if _is_zero(more):
        return level if _is_zero(level) else _times(level, factor**0.5)
    return (_times(level**2, factor) + more) ** 0.5


def _times(level: float | Tensor, factor: float | Tensor) -> float | Tensor:
    if isinstance(level, Tensor) and isinstance(factor, Tensor):
        level = level.to(factor)
    return level * factor
