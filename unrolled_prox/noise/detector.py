"""What a survey found of a detector, and the reading of any pixels by it.

Reading never branches on a value, and serves NumPy arrays and tensors alike.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .._arrays import Array, both, library
from .blanks import Blank
from .clipping import Clipping
from .defects import Screen, Variance
from .description import Description
from .encoding import Encoding
from .laws import Poisson
from .opponent import to_opponent
from .pixels import Pixels, Raw
from .stripes import without_stripes
from .stuck import Stuck

# Only a defect is this many times the scale. Held to it, its square cannot overflow.
_ABSURD = 1e8


class Plane(NamedTuple):
    """What was found in one plane, in units of the detector's scale.

    Attributes:
        noise: With plain numbers.
        screen: What finds its defects, if they are to be looked for.
        stripes: The variance of its columns' offsets, and of its rows'.
    """

    noise: Description
    screen: Screen | None = None
    stripes: tuple[float, float] = (0.0, 0.0)


class Readout(NamedTuple):
    """Pixels as a detector's survey reads them. Arrays are `(batch, *spatial)`.

    Attributes:
        planes: One channel, or the three of `opponent`, with one mask.
        blank: Where they are blank, if they can be.
        tinted: Where clipping has changed a picture's hue, if it can have.
    """

    planes: list[Pixels]
    blank: Array | None
    tinted: Array | None


class Detector(NamedTuple):
    """One channel, or a picture's red, green and blue, in plain numbers.

    Attributes:
        ndim: The number of spatial axes.
        encoding: The tone curve to undo.
        has_holes: Whether to look for values that are not finite.
        blank: What marks blank pixels.
        most_variance: A given variance from which a pixel tells nothing.
        clippings: How each channel clips.
        scale: The unit of the planes: a power of two near the largest value.
        planes: What was found in each.
        stuck: The values of salt and pepper.
    """

    ndim: int
    encoding: Encoding | None
    has_holes: bool
    blank: Blank | None
    most_variance: float
    clippings: tuple[Clipping | None, ...]
    scale: float = 1.0
    planes: tuple[Plane, ...] = ()
    stuck: tuple[Stuck, ...] = ()

    def read(self, raw: Raw) -> Readout:
        """Take floating-point `(batch, channel, *spatial)` arrays."""
        readout = self.read_light(raw)
        planes, valid = [self.scaled(p) for p in readout.planes], readout.planes[0].valid
        variances = screening_variances(planes, self.planes)
        for pixels, plane, variance in zip(planes, self.planes, variances, strict=True):
            if plane.screen is not None:
                valid = both(valid, ~plane.screen.defects(*pixels[:2], variance, self.ndim))
        return readout._replace(planes=self.cleaned(planes, valid))

    def read_light(self, raw: Raw) -> Readout:
        """Do the part of `read` that needs no noise: the planes are in the data's units."""
        xp, count = library(raw.data), len(self.clippings)
        channels = [raw.data[:, channel] for channel in range(count)]
        usable = self.usable(raw)
        valid, blank = None if usable is None else usable.all(1), None
        if self.blank is not None:  # What the user has masked is filled in, whatever it holds.
            blank = self.blank.pixels(channels, self.ndim)
            blank = blank if valid is None else blank & valid
            valid = both(valid, ~blank)
        light, bounds, limited, variances = [], [], [], []
        for channel, (values, clipping) in enumerate(zip(channels, self.clippings, strict=True)):
            values = values if valid is None else xp.where(valid, values, 0)
            if clipping is not None:
                values, bound = clipping.undone(values, self.ndim)
                bounds += [bound] * clipping.hides_light
                limited.append(values >= clipping.level)
            if raw.variance is not None:
                slope = 1 if self.encoding is None else self.encoding.slope(values)
                variances.append(raw.variance[:, channel] * slope**2)
            light.append(values if self.encoding is None else self.encoding.decode(values))
        variance = _typical_in_holes(sum(variances) / count, valid) if variances else None
        hiding = functools.reduce(operator.or_, bounds) if bounds else None
        # A colour that is not clipped still tells much, so only white is a mere bound.
        white = (
            functools.reduce(both, limited, hiding) if bounds and len(limited) == count else None
        )
        tinted = hiding if count > 1 else None
        planes = to_opponent(light) if count > 1 else light
        return Readout(
            [Pixels(p, valid, None if i else white, variance) for i, p in enumerate(planes)],
            blank,
            tinted,
        )

    def usable(self, raw: Raw) -> Array | None:
        """Return where a value is neither stuck nor ruled out by the user; None for everywhere."""
        xp = library(raw.data)
        valid = None if raw.mask is None else xp.nan_to_num(raw.mask * 1.0) != 0
        valid = both(valid, xp.isfinite(raw.data) if self.has_holes else None)
        if raw.variance is not None:
            valid = both(valid, (raw.variance > 0) & (raw.variance < self.most_variance))
        for stuck in self.stuck:
            valid = both(valid, ~stuck.pixels(raw.data))
        return valid

    def scaled(self, pixels: Pixels) -> Pixels:
        """Return the pixels in units of the scale."""
        variance = None if pixels.variance is None else pixels.variance / self.scale / self.scale
        values = (pixels.values / self.scale).clip(-_ABSURD, _ABSURD)
        return pixels._replace(values=values, variance=variance)

    def cleaned(self, planes: list[Pixels], valid: Array | None) -> list[Pixels]:
        """Return scaled planes without their stripes, and with only these pixels valid."""
        result = []
        for pixels, plane in zip(planes, self.planes, strict=True):
            values = pixels.values
            if plane.stripes != (0, 0):
                variance = replace(plane.noise, measured=pixels.variance).variance(values)
                values = without_stripes(values, valid, variance, plane.stripes)
            values = values if valid is None else library(values).where(valid, values, 0)
            result.append(pixels._replace(values=values, valid=valid))
        return result


def screening_variances(pixels: Sequence[Pixels], planes: Sequence[Plane]) -> list[Variance]:
    """Return what gives each plane's variance. A hue shares the brightness's photon noise."""
    first, *hues = (
        replace(plane.noise, measured=each.variance).variance
        for each, plane in zip(pixels, planes, strict=True)
    )

    def raised(own: Variance, values: Array) -> Array:
        return library(values).maximum(own(values), first(pixels[0].values))

    grows = isinstance(planes[0].noise.law, Poisson)
    return [first, *(functools.partial(raised, own) if grows else own for own in hues)]


def _typical_in_holes(variance: Array, valid: Array) -> Array:
    """The weights of a hole's neighbours are smoothed over it, so it needs a variance too."""
    xp, axes = library(variance), tuple(range(1, variance.ndim))
    total = xp.log(xp.where(valid, variance, 1)).sum(axes, keepdims=True)
    count = valid.sum(axes, keepdims=True, dtype=variance.dtype).clip(1, None)
    return xp.where(valid, variance, xp.exp(total / count))
