"""Deciding: one look at an item's pixels, on the host, gives its plan."""

import math

import numpy as np

from .._arrays import on_host, shifts
from .._blas import one_blas_thread
from .._checks import require
from ..noise.bad_pixels import find_blank, find_clipping
from ..noise.estimation import sample_of
from ..noise.laws import Gaussian, Noise, Poisson, variance_at
from . import arrays, colour
from .encoding import Encoding
from .pixels import Pixels, Reading, blank_margins, read_channel
from .plan import Plan, PlanePlan
from .plane_survey import PlaneSurvey
from .request import Block, Request
from .tiles import mosaic


def sample(block: Block, request: Request) -> Block:
    """Return the pixels to survey, in NumPy: one wait for a device, however many the items."""
    return block.mapped(lambda array: on_host(mosaic(array, len(request.layout.spatial))))


@one_blas_thread()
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
        plane = PlaneSurvey(request, item.blurs[0], scale, margins[0], is_wary, is_colour=True)
        first = plane.plan(bright, laws[0])
        if first.method not in ("calibrated", "richardson-lucy"):
            rest = [plane.plan(d, law, first) for d, law in zip(differences, laws[1:], strict=True)]
            return planned([first, *rest], True)
    plans = []
    for channel, (pixels, noise) in enumerate(zip(channels, item.noises, strict=True)):
        scale = _scale(pixels, noise)
        noise = noise if isinstance(noise, str) else _given(noise, pixels, scale, options.encoding)
        plane = PlaneSurvey(
            request, item.blurs[channel], scale, margins[channel], is_wary, is_colour=False
        )
        plans.append(plane.plan(pixels, noise))
    return planned(plans, False)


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
