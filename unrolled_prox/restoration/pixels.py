"""From a part of the user's array to planes of light, with what is known about each pixel."""

from typing import NamedTuple

from .._arrays import Array, both, library
from ..noise.bad_pixels import blank_pixels
from .encoding import Encoding

# Only a bad pixel is this many times the scale. Held to it, its square cannot overflow.
_ABSURD = 1e8


class Pixels(NamedTuple):
    """One channel, as NumPy arrays or as tensors of one shape.

    Attributes:
        values: Finite everywhere, and in proportion to light.
        valid: True where a pixel was observed; None if all were.
        clipped: True where it was saturated; None if none was.
        variance: That of each pixel, if it was given.
    """

    values: Array
    valid: Array | None
    clipped: Array | None
    variance: Array | None

    def scaled(self, scale: float) -> "Pixels":
        """Return the pixels in units of `scale`."""
        variance = None if self.variance is None else self.variance / scale / scale
        values = (self.values / scale).clip(-_ABSURD, _ABSURD)
        return Pixels(values, self.valid, self.clipped, variance)


class Reading(NamedTuple):
    """How to read one channel.

    Attributes:
        has_holes: Whether to look for values that are not finite.
        saturation: The value from which pixels are clipped.
        blank: The value of a blank margin.
        most_variance: A given variance from which a pixel tells nothing.
    """

    has_holes: bool
    saturation: float | None
    blank: float | None
    most_variance: float


def read_channel(
    values: Array,
    mask: Array | None,
    variance: Array | None,
    blank: Array | None,
    reading: Reading,
    encoding: Encoding | None,
) -> Pixels:
    """Take floating-point values, the user's mask and variance, and where the margin is blank."""
    xp = library(values)
    valid: Array = None if mask is None else xp.nan_to_num(mask * 1.0) != 0
    valid = both(valid, xp.isfinite(values) if reading.has_holes else None)
    valid = both(valid, None if blank is None else ~blank)
    if variance is not None:
        valid = both(valid, (variance > 0) & (variance < reading.most_variance))
    if valid is not None:
        values = xp.where(valid, values, 0)
    clipped = None if reading.saturation is None else values >= reading.saturation
    if variance is not None:
        variance = variance if encoding is None else variance * encoding.slope(values) ** 2
        # Holes take a typical variance, as the weights of their neighbours are smoothed over them.
        axes = tuple(range(1, values.ndim))
        total = xp.log(xp.where(valid, variance, 1)).sum(axes, keepdims=True)
        count = valid.sum(axes, keepdims=True).clip(1, None)
        variance = xp.where(valid, variance, xp.exp(total / count))
    return Pixels(values if encoding is None else encoding.decode(values), valid, clipped, variance)


def blank_margins(
    channels: list[Array], readings: tuple[Reading, ...], is_colour: bool, ndim: int
) -> list[Array | None]:
    """Return where each channel is blank. A picture is blank only where all its colours are."""
    values = [reading.blank for reading in readings if reading.blank is not None]
    if is_colour and values:
        return [blank_pixels(channels, values, ndim)] * len(channels)
    return [
        None if reading.blank is None else blank_pixels([channel], [reading.blank], ndim)
        for channel, reading in zip(channels, readings, strict=True)
    ]
