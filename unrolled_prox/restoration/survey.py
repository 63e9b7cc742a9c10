"""Deciding: one look at an item's pixels, on the host, gives its plan."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import both, on_host, shifts
from .._checks import require
from ..methods.calibrated import starting_steps
from ..methods.coarse import has_fine_detail
from ..methods.observation import LEAST_CONTRAST
from ..methods.photographic import needs_squares
from ..noise.bad_pixels import Sharpness, find_blank, find_clipping, outliers
from ..noise.description import Description, describe
from ..noise.estimation import sample_of
from ..noise.floor import darkness, no_light
from ..noise.laws import Gaussian, Laplace, Noise, Poisson, levels_of, variance_at, with_levels
from ..psf.mismatch import mismatch_variance
from . import arrays, colour
from .choice import Scene, choose_method
from .encoding import Encoding
from .pixels import Pixels, Reading, blank_margins, read_channel
from .plan import Plan, PlanePlan
from .request import Block, Request
from .tiles import mosaic

# If more pixels than this share look too sharp, it is the scene that is sharper than the PSF.
_MOST_OUTLIERS = 0.12
# No real blur is known so well that less noise than this share of the contrast can be relied on.
_MODEL_ERROR = 0.015


def sample(block: Block, request: Request) -> Block:
    """Return the pixels to survey, in NumPy: one wait for a device, however many the items."""
    return block.mapped(lambda array: on_host(mosaic(array, len(request.layout.spatial))))


def survey(request: Request, index: int, block: Block, *, is_example: bool = False) -> Plan:
    """Return the plan for one item, given the `(channel, *spatial)` arrays of its `sample`.

    With `is_example`, the plan also allows for faults that only other images have, wherever that
    costs nothing.
    """
    item, options, ndim = request.items[index], request.options, len(request.layout.spatial)
    surveyed = block.data[0].size / math.prod(request.layout.spatial)
    is_wary = surveyed < 1 or (is_example and options.boundary == "open")
    data = block.data.astype(arrays.float_type(block.data), copy=False)
    readings = _readings(request, data, item.is_colour, is_wary, is_example)
    # The first axis stands for the batch that the computation will have.
    planes = list(data[:, None])
    blanks = blank_margins(planes, readings, item.is_colour, ndim)
    channels = []
    for channel, (plane, blank, reading) in enumerate(zip(planes, blanks, readings, strict=True)):
        mask, variance = (a if a is None else a[channel][None] for a in block[1:])
        variance = None if variance is None else variance.astype(data.dtype)
        pixels = read_channel(plane, mask, variance, blank, reading, options.encoding)
        channels.append(Pixels(*(a if a is None else a[0] for a in pixels)))
        require(
            pixels.valid is None or bool(pixels.valid.any()),
            f"{item.label}the image has no valid pixel: all are masked, NaN or infinite"
            + ("" if variance is None else ", or have no positive variance"),
        )
    margins = tuple(0 if blank is None else int(blank.sum()) for blank in blanks)
    clipped = tuple(0 if c.clipped is None else int(c.clipped.sum()) for c in channels)

    def planned(plans: list[PlanePlan], is_joint: bool) -> Plan:
        return Plan(
            index, tuple(plans), readings, item.is_colour, is_joint, margins, clipped, surveyed
        )

    if item.is_colour and colour.can_join(channels, item.noises):
        bright, *differences = colour.to_opponent(channels)
        scale = _scale(bright, item.noises[0])
        laws: list[Noise | str] = [item.noises[0], "gaussian", "gaussian"]
        if not isinstance(item.noises[0], str):
            law = _given(item.noises[0], channels[1], scale, options.encoding)
            mean = sample_of(bright.values, bright.valid).mean(dtype=float) / scale / math.sqrt(3)
            laws = [*colour.opponent_laws(law, np.array([mean]))]
        plane = _Plane(request, index, 0, scale, margins[0], is_wary, is_colour=True)
        first = plane.plan(bright, laws[0])
        if first.method not in ("calibrated", "richardson-lucy"):
            rest = [plane.plan(d, law, first) for d, law in zip(differences, laws[1:], strict=True)]
            return planned([first, *rest], True)
    plans = []
    for channel, (pixels, noise) in enumerate(zip(channels, item.noises, strict=True)):
        scale = _scale(pixels, noise)
        noise = noise if isinstance(noise, str) else _given(noise, pixels, scale, options.encoding)
        plane = _Plane(request, index, channel, scale, margins[channel], is_wary, is_colour=False)
        plans.append(plane.plan(pixels, noise))
    return planned(plans, False)


@dataclass(frozen=True)
class _Plane:
    """The circumstances of one plane."""

    request: Request
    index: int
    channel: int
    scale: float
    blank: int
    is_wary: bool
    is_colour: bool

    def plan(
        self, pixels: Pixels, noise: Noise | str, brightness: PlanePlan | None = None
    ) -> PlanePlan:
        """For a colour difference, `brightness` is the plan of the picture's first plane."""
        options, blur = self.request.options, self.request.items[self.index].blurs[self.channel]
        values, valid, clipped, measured = pixels = pixels.scaled(self.scale)
        psf = None if blur.psf is None else _binned(blur.psf, options.upscale)
        usable = both(valid, None if clipped is None else ~clipped)
        usable = valid if usable is None or not usable.any() else usable
        described, origin = self._noise(pixels, usable, psf, noise, brightness)
        screen, count = None, 0
        # Laplace noise has outliers by nature, and a spike in a signal may be its whole point.
        can_tell = not isinstance(described.law, Laplace) and (psf is not None or values.ndim > 1)
        if options.bad_pixels and can_tell:
            levels = np.unique(sample_of(values, valid)[::8])
            sharpness = Sharpness.of(psf)._replace(
                step=float(np.diff(levels).min(initial=np.ptp(levels)))
            )
            each = replace(described, measured=measured).variance
            bad = outliers(values, valid, each, sharpness, values.ndim)
            if bad.mean() <= _MOST_OUTLIERS and (self.is_wary or bad.any()):
                screen, count = sharpness, int(bad.sum())
                valid = both(valid, ~bad) if count else valid
        law, seen = described.law, sample_of(values, valid).astype(float)
        variance = variance_at(law, seen.mean())
        contrast = math.sqrt(max(seen.var() - variance, LEAST_CONTRAST**2 * variance))
        if brightness is None:
            missing = 0 if valid is None else 1 - valid.sum() / (valid.size - self.blank)
            level = math.sqrt(variance * float(described.harm)) / contrast
            shape = self.request.layout.spatial
            skew, height = darkness(values, valid)
            height /= math.sqrt(variance)
            scene = Scene(shape, law, level, skew, height, missing, self.is_colour)
            method, reason = choose_method(options, scene, blur)
            has_ground = method == "calibrated" and options.floor == "auto" and scene.has_ground
        else:
            method, reason, has_ground = brightness.method, brightness.reason, False
        if method in ("fitted", "learned") and psf is not None and psf.ndim == 2:
            white = variance * float(described.harm)
            extra = mismatch_variance(values, valid, psf, white)
            least = (_MODEL_ERROR * contrast) ** 2 if isinstance(noise, str) else 0
            described = replace(described, error=max(extra, least - white))
            origin += ", allowing for a PSF that is too wide or of the wrong shape" * (extra > 0)
        # The colour of a large photograph is seldom as fine as its brightness.
        is_coarse = brightness is not None and any(self.request.tiling.margins)
        is_coarse &= max(options.upscale) == 1 and method != "given" and options.tile == "auto"
        white = variance * float(described.harm) + float(described.error)
        return PlanePlan(
            scale=self.scale,
            noise=_rounded(described),
            origin=origin,
            method=method,
            reason=reason,
            mean=_round(law.signal(seen.mean(keepdims=True))[0]),
            contrast=_round(contrast),
            sigma=_round(math.sqrt(variance)),
            least=None if brightness else self._least(_rounded(described).law, seen, noise, method),
            is_coarse=is_coarse and not has_fine_detail(values, white),
            has_holes=valid is not None and valid.mean() < 0.999,
            has_ground=has_ground,
            steps=starting_steps(np.ptp(seen) / math.sqrt(variance))
            * (method == "calibrated" and psf is not None),
            extents=blur.extents,
            screen=screen,
            outliers=count,
        )

    def _noise(
        self,
        pixels: Pixels,
        usable: np.ndarray | None,
        psf: np.ndarray | None,
        noise: Noise | str,
        brightness: PlanePlan | None,
    ) -> tuple[Description, str]:
        """Return the description, and where it came from."""
        if not isinstance(noise, str):
            return Description(_allowing_negatives(noise, pixels.values)), "given"
        name = (
            "gaussian" if noise == "auto" and needs_squares(self.request.options.method) else noise
        )
        like = (
            None
            if brightness is None
            else replace(brightness.noise, law=Gaussian(brightness.sigma))
        )
        found = describe(
            pixels.values, usable, psf, name, measured=pixels.variance, brightness=like
        )
        origin = "estimated" if pixels.variance is None else "given for each pixel"
        return replace(found, law=_allowing_negatives(found.law, pixels.values)), origin

    def _least(self, law: Noise, seen: np.ndarray, noise: Noise | str, method: str) -> float | None:
        options = self.request.options
        if not isinstance(options.floor, str):
            if options.floor is None:
                return None
            floor = np.array(options.floor, float)
            floor = floor if options.encoding is None else options.encoding.decode(floor)
            return float(floor) / self.scale * (math.sqrt(3) if self.is_colour else 1)
        if method == "given":
            return None
        least = no_light(law, seen.min(), is_given=not isinstance(noise, str))
        is_light = method in ("calibrated", "richardson-lucy") or options.encoding is not None
        return 0.0 if least is None and is_light and seen.min() >= 0 else least


def _readings(
    request: Request, data: np.ndarray, is_colour: bool, is_wary: bool, is_example: bool
) -> tuple[Reading, ...]:
    """Find the values that are not the scene's: holes, clipping and blank margins."""
    options = request.options
    blanks: list[float | None] = [None] * len(data)
    if options.bad_pixels and is_colour:
        blanks = [*(find_blank(data) or blanks)]
    elif options.bad_pixels:
        blanks = [(find_blank(plane[None]) or [None])[0] for plane in data]
    readings = []
    for plane, blank in zip(data, blanks, strict=True):
        is_finite = np.isfinite(plane)
        has_holes = not is_finite.all()
        values = plane[is_finite] if has_holes else plane
        top, saturation = values.max(initial=-np.inf), options.saturation
        if saturation is None and request.limit is not None:
            saturation = float(top) if top in (255, 1023, 4095, 16383, 65535) else request.limit
        if options.saturation is None and options.bad_pixels and values.size and top != blank:
            saturation = find_clipping(values) or saturation
        if saturation is not None and top < saturation and not (is_wary or is_example):
            saturation = None
        span = float(top) - float(values.min(initial=top))
        most = (100 * span) ** 2 if 0 < span < 1e15 else math.inf
        readings.append(Reading(has_holes or is_wary, saturation, blank, most))
    return tuple(readings)


def _scale(pixels: Pixels, noise: Noise | str) -> float:
    """Return a power of two, by which division is exact, near the largest value."""
    values = pixels.values
    largest, size = float(abs(values).max()), abs(values)
    for axis in range(-values.ndim, 0):  # A defect has no neighbour that is anything like it.
        before, _, after = shifts(size, axis, 1, 0)
        size = np.minimum(size, np.maximum(before, after))
    largest = largest if not size.any() else min(largest, 1e3 * float(size.max()))
    if largest == 0 and pixels.variance is not None:
        largest = math.sqrt(pixels.variance.max())
    if largest == 0 and not isinstance(noise, str):
        largest = math.sqrt(variance_at(noise, 0))
    # An image of zeros takes the least scale, so that its result is zero to any precision.
    least = float(np.finfo(values.dtype).tiny) ** 0.99
    return 2.0 ** math.floor(math.log2(max(largest, least)))


def _given(law: Noise, pixels: Pixels, scale: float, encoding: Encoding | None) -> Noise:
    """Return the user's law for light in units of `scale`, and no less than the data's rounding."""
    if encoding is not None:  # Behind a tone curve, even noise grows with the light.
        light = sample_of(pixels.values, pixels.valid).astype(float)
        values, black = encoding.encode(light), np.zeros(1)
        gain = (law.variance(values) * encoding.slope(values) ** 2).mean() / abs(light).mean().clip(
            1e-30
        )
        read_noise = math.sqrt(variance_at(law, 0)) * encoding.slope(black)[0]
        law = Poisson(float(gain), read_noise=float(read_noise))
    level, eps = (
        math.sqrt(variance_at(law, scale)) / scale,
        float(np.finfo(pixels.values.dtype).eps),
    )
    require(
        level < 1 / eps,
        f"the noise is {level:.0g} times the largest value; give its level in the data's units",
    )
    return Gaussian(eps / 10) if level < eps / 10 else law.rescaled(1 / scale)


def _allowing_negatives(law: Noise, values: np.ndarray) -> Noise:
    """Explain negative counts by read noise, if the law has none."""
    if not isinstance(law, Poisson) or law.read_noise or values.min() >= law.offset:
        return law
    below = values[values < law.offset].astype(float) - law.offset
    return with_levels(law, {"read_noise": math.sqrt((below**2).mean())})


def _binned(psf: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Return the PSF on the observed grid."""
    for axis, factor in enumerate(factors):
        psf = np.add.reduceat(psf, range(0, psf.shape[axis], factor), axis)
    return psf


def _rounded(noise: Description) -> Description:
    levels = {name: _round(level) for name, level in levels_of(noise.law).items()}
    spectrum = noise.spectrum and tuple(map(_round, noise.spectrum))
    return Description(
        with_levels(noise.law, levels), spectrum, _round(noise.harm), _round(noise.error)
    )


def _round(value: Any) -> float:
    """Keep six digits. A decision is then constant near the data, as gradients assume."""
    return float(f"{value:.6g}")
