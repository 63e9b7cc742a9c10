"""Any linear measurement in one form: y = Ax + noise, with white noise of typical variance 1.

That is the form of a user's operator, and of a view that is more than a picture behind one kernel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require
from ..functions.fidelity import broadcast_mask, valid_mean
from ..noise.laws import Gaussian, Noise, Poisson
from ..noise.opponent import from_opponent, to_opponent
from ..operators.adjoint_check import require_true_adjoint
from ..operators.bands import inner, item_sum, per_item, safe_divide
from ..operators.base import Operator
from ..operators.grid import Grid
from ..operators.linear_map import LinearMap
from ..operators.probes import probed_likeness
from .forward import MULTIPLE, ForwardModel, Instrument
from .statistics import LEAST_CONTRAST, Statistics
from .view import View

Map = Callable[[Tensor], Tensor]

# Of an operator's greatest power: what rounding leaves of a constant that it does not see.
_BLIND = 1e-6


class Whitened(Operator):
    """Ax = gains·map(x), which knows the circulant matrix that is most like A*A."""

    def __init__(
        self, function: Map, transpose: Map, gains: Tensor, spectrum: Tensor, varies: bool = False
    ) -> None:
        super().__init__()
        self.function, self.transpose = function, transpose
        self.gains, self.spectrum, self.varies = gains, spectrum, varies
        # Each layer starts from the last one's solution, so a few steps do. But no one circulant
        # matrix is like a blur that varies.
        self.inner_steps = 6 if varies else 3

    def forward(self, x: Tensor) -> Tensor:
        return self.gains * self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.transpose(self.gains * y)

    def likeness(self, grid: Grid) -> Tensor:
        return self.spectrum

    def times(self, factor: Tensor) -> "Whitened":
        """Return it multiplied by one number for each picture."""
        gains = self.gains * per_item(factor, self.gains)
        spectrum = self.spectrum * per_item(factor**2, self.spectrum)
        return Whitened(self.function, self.transpose, gains, spectrum, self.varies)


class System(NamedTuple):
    """The unknown x is `(picture, channel, *grid)`. A picture's colours are its `opponent` planes.

    Attributes:
        operator: A.
        data: y, which is zero where nothing was observed.
        model: Holds the grid, and the window on it that is wanted.
        channels: How many x has.
        contrast: The standard deviation of the blurred scene, `(picture,)`; of its brightness.
        missing: On the grid, the share of each pixel's channels that is known to be unobserved.
        floor: The least that x can be, which broadcasts; None if that is unknown.
        as_scene: Turns x into the scene as the caller holds it, still on the grid.
        variance: Returns that of each value of y, given an estimate of Ax; None if it is 1. Were
            such uneven noise part of A, a few conjugate gradients could not invert that.
    """

    operator: Whitened
    data: Tensor
    model: ForwardModel
    channels: int
    contrast: Tensor
    missing: Tensor
    floor: Tensor | None
    as_scene: Map
    variance: Map | None = None

    @property
    def is_colour(self) -> bool:
        return _is_colour(self.channels, self.model.grid)

    @classmethod
    def of_view(cls, view: View) -> "System":
        """Take a view, whose clipped pixels then count as unobserved."""
        model, units = view.instrument.model(view.values, MULTIPLE), view.colour_units
        channels = len(units) or view.planes

        def grouped(planes: Tensor) -> Tensor:
            if units:
                return torch.cat(planes.chunk(channels), 1)
            return planes.reshape(-1, channels, *planes.shape[2:])

        def as_scene(x: Tensor) -> Tensor:
            if units:
                colours = zip(from_opponent(x.split(1, 1)), units, strict=True)
                return torch.cat([colour / unit for colour, unit in colours])
            return x.flatten(0, 1)[:, None]

        def transpose(y: Tensor) -> Tensor:
            if not units:
                return grouped(model.blur.adjoint(y.flatten(0, 1)[:, None]))
            colours = model.blur.adjoint(torch.cat(y.split(1, 1))).chunk(channels)
            return torch.cat(to_opponent([c / u for c, u in zip(colours, units, strict=True)]), 1)

        view = view.weighted()
        assert view.valid is not None and view.noise.measured is not None
        measured = view.noise.measured
        typical = valid_mean(measured, view.valid)
        typical = typical if view.whole is None else typical.minimum(view.whole.sigma**2)
        even = measured.maximum(per_item(typical, measured))
        gains, quiet = view.valid * even.rsqrt(), grouped(model.padded(measured / even - 1) + 1)
        scale = torch.cat([gains.new_full((1, 1), unit) for unit in units or [1.0] * channels], 1)
        scale = scale[(..., *[None] * model.grid.ndim)]
        spectrum = grouped(gains.square().mean(model.grid.axes, keepdim=True) * model.passed)
        spectrum = (spectrum / scale**2).mean(1, keepdim=True) if units else spectrum
        contrast = grouped(per_item(_contrast(view), gains)) * scale
        contrast = contrast.sum(1) / math.sqrt(channels) if units else contrast[:, 0]
        floor = None
        if view.least is not None and not units:
            floor = grouped(per_item(view.least, gains))
        gains, data = grouped(model.padded(gains)), grouped(model.padded(gains * view.values))
        varies = view.instrument.spans is not None
        operator = Whitened(
            lambda x: grouped(model.blur(as_scene(x))), transpose, gains, spectrum, varies
        )
        missing = (gains == 0).to(gains).mean(1, keepdim=True)
        parts = contrast.flatten(), missing, floor, as_scene
        return cls(operator, data, model, channels, *parts, lambda _: quiet)

    @classmethod
    def of_data(
        cls,
        operator: Operator,
        observed: Tensor,
        noise: Noise,
        like: Tensor,
        mask: Any = None,
        variance: Tensor | None = None,
    ) -> "System":
        """Take an operator's values under a law of noise, or with a variance for each."""
        gains, signal = gains_of(observed, noise, mask, variance)
        if not isinstance(noise, Poisson):
            return cls.of_operator(operator, signal, gains, like)
        # Weighed by its own count, a value that is low by chance would count more, and lose light.
        valid = gains > 0
        level = valid_mean(observed, valid.expand(observed.shape))
        sigma = per_item(noise.variance(level).sqrt(), observed)
        # A prediction may be off by σ, so no value is taken for darker than that.
        least = (per_item(noise.gain, observed) / sigma).clamp_max(1)
        background = per_item(noise.background, observed)

        def relative(predicted: Tensor) -> Tensor:
            return (noise.variance(sigma * predicted + background) / sigma**2).maximum(least)

        return cls.of_operator(operator, signal, valid / sigma, like)._replace(variance=relative)

    @classmethod
    def of_operator(
        cls, operator: Operator, observed: Tensor, gains: Tensor, like: Tensor
    ) -> "System":
        """Take an operator's values, 1/σ for each or 0 if it is unobserved, and a tensor like x."""
        channels, ndim = like.shape[1], like.ndim - 2
        is_even = all(length % MULTIPLE == 0 for length in like.shape[2:])
        model = Instrument.of(None, ndim, "periodic" if is_even else "open").model(like, MULTIPLE)
        is_colour, bound = _is_colour(channels, model.grid), operator.on(Grid.of(like))

        def as_scene(x: Tensor) -> Tensor:
            return torch.stack(from_opponent(x.unbind(1)), 1) if is_colour else x

        def function(x: Tensor) -> Tensor:
            return bound(model.cropped(as_scene(x)))

        def transpose(y: Tensor) -> Tensor:
            x = model.padded(bound.adjoint(y))
            return torch.stack(to_opponent(x.unbind(1)), 1) if is_colour else x

        gains, inside = gains.expand(observed.shape), model.padded(torch.ones_like(like))
        spectrum = probed_likeness(lambda x: transpose(gains**2 * function(x)), inside)
        whitened = Whitened(function, transpose, gains, spectrum)
        data = gains * torch.where(gains > 0, observed, 0)
        # Without its mean, the data's energy is that of the noise plus Σ likeness·|X|².
        rest = data - whitened(level_of(whitened, data, inside))
        count = item_sum(gains > 0) * (1 + data.is_complex())
        peak = spectrum.flatten(1).amax(1) * like[0, 0].numel() * (1 if is_colour else channels)
        energy = (inner(rest, rest) - count).maximum(LEAST_CONTRAST**2 * count)
        contrast = safe_divide(energy, peak).sqrt()
        return cls(whitened, data, model, channels, contrast, 1 - inside[:, :1], None, as_scene)


def unknown_like(operator: Operator, observed: Tensor) -> tuple[Operator, Tensor]:
    """Return the operator, tested, and zeros with the shape of the x that gives such data."""
    form, zeros = f"{tuple(observed.shape)} {observed.dtype}", torch.zeros_like(observed)
    advice = "observed must be what the operator returns, with its batch axis"
    try:
        with torch.no_grad():
            like = torch.zeros_like(operator.adjoint(zeros))
            Grid.of(like)
            mapped = operator(like)
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        raise ValueError(f"{advice}, but on {form} it fails: {error}") from error
    require(
        isinstance(mapped, Tensor) and (mapped.shape, mapped.dtype) == (zeros.shape, zeros.dtype),
        f"{advice}, but it is {form}, where the operator gives"
        f" {tuple(getattr(mapped, 'shape', ()))} {getattr(mapped, 'dtype', '')}",
    )
    try:
        require_true_adjoint(operator, like)
    except ValueError:
        if not hasattr(operator, "physics"):
            raise
        # Some of deepinv's adjoints are only approximate.
        return unknown_like(LinearMap(operator.physics.A, shape=like.shape[1:]), observed)  # type: ignore[union-attr, arg-type]
    return operator, like


def gains_of(
    observed: Tensor, noise: Noise, mask: Any = None, variance: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return 1/σ for each of an operator's values, or 0 if it is unobserved, and their signal."""
    require(
        isinstance(noise, Gaussian) or not observed.is_complex(),
        f"complex data takes Gaussian noise, not {type(noise).__name__}",
    )
    valid = observed.isfinite()
    valid = valid if mask is None else valid & broadcast_mask(mask, observed)
    observed = torch.where(valid, observed, 0)
    if variance is None:
        # One photon more keeps a count of zero from passing for an exact value.
        variance = noise.variance(observed.real + per_item(getattr(noise, "gain", 0.0), observed))
    valid = valid & (variance > 0) & variance.isfinite()
    return valid * torch.where(valid, variance, 1).rsqrt(), noise.signal(observed)


def level_of(operator: Whitened, data: Tensor, like: Tensor) -> Tensor:
    """Return the x with constant channels that fits the data best, one channel after another."""
    x, peak = torch.zeros_like(like), operator.spectrum.flatten(1).amax(1)
    for channel in range(like.shape[1]):
        one = torch.zeros_like(like)
        one[:, channel].fill_(1)
        mapped = operator(one)
        seen = inner(mapped, mapped) + _BLIND * peak * math.prod(like.shape[2:])
        level = safe_divide(inner(mapped, data), seen)
        x, data = x + per_item(level, x) * one, data - per_item(level, data) * mapped
    return x


def _contrast(view: View) -> Tensor:
    if view.whole is not None:
        return view.whole.contrast
    assert view.noise.measured is not None
    noise = Gaussian(valid_mean(view.noise.measured, view.valid).sqrt())
    return Statistics.of(view.values, noise, view.valid).contrast.clamp_min(1e-12)


def _is_colour(channels: int, grid: Grid) -> bool:
    return (channels, grid.ndim) == (3, 2)
