"""What every method is given, and the one way to build it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import Array
from .._checks import is_readable
from .._settings import filled
from ..functions.fidelity import broadcast_mask, valid_mean
from ..noise.description import Description
from ..noise.laws import Gaussian, Noise, Poisson, levels_of, with_levels
from ..noise.opponent import from_opponent, laws_of_planes, to_opponent
from ..noise.pixels import Pixels
from ..noise.spectrum import RINGS
from ..operators.bands import per_item
from . import completion
from .forward import Boundary, Instrument
from .statistics import local_variance, variance_of
from .upscaling import on_fine_grid, repeated

# The share of the valid pixels that restoring colours together may cost.
_MOST_LOST = 0.02


class Whole(NamedTuple):
    """Statistics of the whole image, for a view of a part. Each is in the view's units.

    Attributes:
        mean: Of the observation.
        contrast: Its standard deviation, without the noise.
        sigma: The noise's root mean square.
    """

    mean: Any
    contrast: Any
    sigma: Any


class View(NamedTuple):
    """A batch of planes, and how they were measured. Arrays are `(batch, 1, *spatial)`.

    Attributes:
        values: Finite, and of order 1.
        valid: True where a pixel was observed; None if all were.
        clipped: True where it only bounds the light from below; None if none does.
        noise: With one level, or one for each plane.
        instrument: With one PSF, or one for each plane.
        least: The value that each plane's scene cannot be below; None if none is known.
        whole: For a part of an image, one of each statistic for each plane.
        planes: How many planes in a row make one picture: 1, or the 3 of `opponent`.
        filling_steps: How many steps it takes to fill in what was not observed.
        colour_units: If its planes are all the reds, then the greens and the blues of pictures:
            the unit of each. Such colours may each have their own mask, noise and PSF.
    """

    values: Tensor
    valid: Tensor | None
    clipped: Tensor | None
    noise: Description
    instrument: Instrument
    least: Tensor | None = None
    whole: Whole | None = None
    planes: int = 1
    filling_steps: int = completion.STEPS
    colour_units: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        planes: Sequence[Pixels],
        noises: Sequence[Description],
        instrument: Instrument,
        least: float | None = None,
        wholes: Sequence[Whole] | None = None,
    ) -> "View":
        """Take one plane, or a picture's three `opponent` planes with one mask.

        Each number of `noises` and `wholes` is plain, or a tensor with one for each of the batch.
        `least` is the first plane's, and the instrument has one PSF or one for each of the batch.
        """
        like, count, psf = planes[0].values, len(planes), instrument.psf
        if count > 1:
            planes, noises = _made_alike(planes, noises, None if wholes is None else wholes[0].mean)
            if psf is not None and psf.ndim > like.ndim and psf.shape[0] != 1:
                instrument = instrument._replace(psf=psf.repeat_interleave(count, 0))

        def interleaved(arrays: Sequence[Any]) -> Any:
            return None if arrays[0] is None else torch.stack(list(arrays), 1).flatten(0, 1)

        def numbers(column: Sequence[Any]) -> Tensor:
            return interleaved([_for_batch(number, like) for number in column])

        def plain_or_numbers(column: Sequence[Any]) -> Any:
            return column[0] if _are_one_number(column) else numbers(column)

        arrays = Pixels(*[interleaved([plane[field] for plane in planes]) for field in range(4)])
        values, valid, clipped, measured = arrays.mapped(lambda array: array[:, None])
        spectrum = None
        if noises[0].spectrum is not None:
            spectrum = interleaved([_spectra(noise.spectrum, like) for noise in noises])
        noise = _joined(noises, plain_or_numbers, spectrum, measured)
        lowest = None if least is None else numbers([least, *[-math.inf] * (count - 1)])
        whole = (
            None if wholes is None else Whole(*[numbers([w[i] for w in wholes]) for i in range(3)])
        )
        return cls(values, valid, clipped, noise, instrument, lowest, whole, count)

    @classmethod
    def of_channels(
        cls, observed: Tensor, psf: Tensor | None, noise: Noise, mask: Any, boundary: Boundary
    ) -> "View":
        """Take `(batch, channel, *spatial)` data, one law, and PSFs of unit sum.

        Three channels of a 2-D picture under one PSF are its colours. Any others stay apart.
        """
        (batch, channels), ndim = observed.shape[:2], observed.ndim - 2
        is_shared = psf is None or psf.ndim == ndim or psf.shape[1] == 1
        mask = None if mask is None else broadcast_mask(mask, observed)
        if (channels, ndim) == (3, 2) and is_shared and (mask is None or is_one_mask(mask)):
            valid = None if mask is None else mask.all(1)
            observed = observed if valid is None else torch.where(valid[:, None], observed, 0)
            planes = [Pixels(plane, valid) for plane in to_opponent(observed.unbind(1))]
            laws = laws_of_planes(noise, valid_mean(planes[0].values, valid) / math.sqrt(3))
            return cls.of(
                planes, [Description(law) for law in laws], Instrument.of(psf, 2, boundary)
            )
        if psf is not None and psf.ndim > ndim:
            psf = psf.expand(batch, channels, *psf.shape[2:]).flatten(0, 1)[:, None]
        observed = observed if mask is None else torch.where(mask, observed, 0)
        levels = {
            name: level.expand(batch).repeat_interleave(channels)
            for name, level in levels_of(noise).items()
            if isinstance(level, Tensor)
        }
        pixels = Pixels(observed, mask).mapped(lambda array: array.flatten(0, 1))
        described = Description(with_levels(noise, levels))
        return cls.of([pixels], [described], Instrument.of(psf, ndim, boundary))

    @classmethod
    def joined(cls, views: Sequence["View"]) -> "View":
        """Return one batch of views that differ only in their arrays and numbers."""
        first = views[0]
        if len(views) == 1:
            return first

        def arrays(column: Sequence[Any]) -> Any:
            return None if column[0] is None else torch.cat(list(column))

        def numbers(column: Sequence[Any]) -> Any:
            if _are_one_number(column):
                return column[0]
            return arrays([_for_batch(number, first.values) for number in column])

        noises, psfs = [view.noise for view in views], [view.instrument.psf for view in views]
        spectrum, measured = (
            arrays([n.spectrum for n in noises]),
            arrays([n.measured for n in noises]),
        )
        instrument, whole = first.instrument, None
        if any(psf is not psfs[0] for psf in psfs):
            each = [psf.expand(first.values.shape[0], *psf.shape[1:]) for psf in psfs]  # type: ignore[union-attr]
            instrument = instrument._replace(psf=arrays(each))
        if first.whole is not None:
            whole = Whole(*[arrays([view.whole[i] for view in views]) for i in range(3)])  # type: ignore[index]
        return first._replace(
            values=arrays([view.values for view in views]),
            valid=arrays([view.valid for view in views]),
            clipped=arrays([view.clipped for view in views]),
            noise=_joined(noises, numbers, spectrum, measured),
            instrument=instrument,
            least=arrays([view.least for view in views]),
            whole=whole,
        )

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "View":
        """Apply a function to each tensor, after giving it an entry for each plane."""

        def each(array: Any) -> Any:
            if not isinstance(array, Tensor):
                return array
            return function(array.expand(self.values.shape[0], *array.shape[1:]))

        noise, psf = self.noise, self.instrument.psf
        if psf is not None and psf.ndim < self.values.ndim:
            psf = psf[None, None]
        return self._replace(
            values=each(self.values),
            valid=each(self.valid),
            clipped=each(self.clipped),
            noise=_joined(
                [noise], lambda one: each(one[0]), each(noise.spectrum), each(noise.measured)
            ),
            instrument=self.instrument._replace(psf=each(psf)),
            least=each(self.least),
            whole=None if self.whole is None else Whole(*[each(array) for array in self.whole]),
        )

    def upscaled(self, factors: Sequence[int]) -> "View":
        """Return it on a finer grid, whose pixels between the observed ones are not valid."""
        if max(factors) == 1:
            return self
        valid = torch.ones_like(self.values, dtype=torch.bool) if self.valid is None else self.valid
        measured = self.noise.measured
        return self._replace(
            values=on_fine_grid(self.values, factors),
            valid=on_fine_grid(valid, factors),
            clipped=None if self.clipped is None else on_fine_grid(self.clipped, factors),
            noise=replace(
                self.noise, measured=measured if measured is None else repeated(measured, factors)
            ),
            instrument=self.instrument._replace(density=1 / math.prod(factors)),
            filling_steps=completion.STEPS,
        )

    def weighted(self) -> "View":
        """Return it with a mask, and each pixel's variance as its only noise. Clipping is a gap."""
        values, valid, clipped, noise, *_ = self
        valid = torch.ones_like(values, dtype=torch.bool) if valid is None else valid
        variance = (
            variance_of(values, valid, noise.law) if noise.measured is None else noise.measured
        )
        variance = variance * per_item(noise.harm, values) + per_item(noise.error, values)
        if clipped is not None:
            valid = valid & ~clipped[:: self.planes].repeat_interleave(self.planes, 0)
        described = Description(Gaussian(1.0), measured=variance, is_estimated=noise.is_estimated)
        return self._replace(
            values=noise.law.signal(values), valid=valid, clipped=None, noise=described
        )

    @classmethod
    def of_colours(cls, views: Sequence["View"], units: Sequence[float]) -> "View":
        """Return one view of pictures' red, green and blue, given a view and a unit for each."""
        apart = [view.weighted() for view in views]
        if any(view.least is None for view in views):
            apart = [view._replace(least=None) for view in apart]
        return cls.joined(apart)._replace(colour_units=tuple(units))

    @classmethod
    def of_each_colour(
        cls, observed: Tensor, psf: Tensor | None, noise: Noise, mask: Any, boundary: Boundary
    ) -> "View":
        """Like `of_channels` for a picture, whose colours may each have a mask and a PSF."""
        masks = [None] * 3 if mask is None else broadcast_mask(mask, observed).split(1, 1)
        is_shared = psf is None or psf.ndim == 2 or psf.shape[1] == 1
        psfs = [psf] * 3 if psf is None or is_shared else psf.split(1, 1)
        each = zip(observed.split(1, 1), psfs, masks, strict=True)
        views = [cls.of_channels(plane, own, noise, valid, boundary) for plane, own, valid in each]
        return cls.of_colours(views, [1.0] * 3)

    def as_channels(self, planes: Tensor) -> Tensor:
        """Return an array of its planes as `(picture, channel, *spatial)`."""
        if self.planes == 1:
            return planes
        return torch.stack(from_opponent(planes[:, 0].unflatten(0, (-1, 3)).unbind(1)), 1)


def as_planes(pictures: Tensor) -> Tensor:
    """`(picture, channel, ...)` to `(picture·plane, 1, ...)`. Three channels are transformed."""
    if pictures.shape[1] == 3:
        pictures = torch.stack(to_opponent(pictures.unbind(1)), 1)
    return pictures.flatten(0, 1)[:, None]


def have_one_mask(valid: Array) -> bool:
    """Say whether little is lost if a pixel counts only where all colours, along axis 1, do."""
    return bool(valid.all(1).sum() >= (1 - _MOST_LOST) * valid.any(1).sum())


def is_one_mask(mask: Tensor) -> bool:
    return mask.stride(1) == 0 or (is_readable(mask) and have_one_mask(mask))


def _made_alike(
    planes: Sequence[Pixels], noises: Sequence[Description], mean: Any
) -> tuple[list[Pixels], list[Description]]:
    """Give a picture's planes Gaussian noise, with a variance per pixel if it is not even."""
    (values, valid, clipped, measured), law = planes[0], noises[0].law
    mean = valid_mean(values, valid) if mean is None else _for_batch(mean, values)
    levels = [noise.law.variance(mean) for noise in noises]
    variances = [measured] * 3
    if measured is None and isinstance(law, Poisson):
        seen = None if valid is None else valid[:, None]
        local = local_variance(values[:, None], seen, law, 3)[:, 0]
        relative = local / per_item(levels[0], values)
        variances = [per_item(level, values) * relative for level in levels]
    none = None if clipped is None else torch.zeros_like(clipped)
    pixels = [Pixels(law.signal(values), valid, clipped, variances[0])]
    pixels += [Pixels(planes[i].values, valid, none, variances[i]) for i in (1, 2)]
    white = None if all(noise.spectrum is None for noise in noises) else (1.0,) * len(RINGS)
    return pixels, [
        replace(n, law=Gaussian(level.sqrt()), spectrum=white if n.spectrum is None else n.spectrum)
        for n, level in zip(noises, levels, strict=True)
    ]


def _joined(
    noises: Sequence[Description],
    join: Callable[[Sequence[Any]], Any],
    spectrum: Any,
    measured: Any,
) -> Description:
    law = noises[0].law
    levels = {name: join([getattr(n.law, name) for n in noises]) for name in levels_of(law)}
    harm, error = join([n.harm for n in noises]), join([n.error for n in noises])
    return Description(
        with_levels(law, levels), spectrum, harm, error, measured, noises[0].is_estimated
    )


def _are_one_number(column: Sequence[Any]) -> bool:
    return not any(isinstance(number, Tensor) for number in column) and min(column) == max(column)


def _for_batch(number: Any, like: Tensor) -> Tensor:
    if isinstance(number, Tensor):
        return number.to(like).expand(like.shape[0])
    return like.new_full(like.shape[:1], number)


def _spectra(powers: Any, like: Tensor) -> Tensor:
    powers = powers if isinstance(powers, Tensor) else filled(list(powers), like.dtype, like.device)
    return powers.expand(like.shape[0], -1)
