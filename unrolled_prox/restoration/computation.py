"""Computing: plans and tensors in, tensors out. Nothing here reads a value or branches on one."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._arrays import both
from .._checks import require, unchecked
from .._settings import filled
from .._tensors import as_real, as_tensor
from ..methods import photographic
from ..methods.borders import Boundary
from ..methods.calibrated import restore_calibrated
from ..methods.coarse import doubled, halved
from ..methods.measurement import Callback, Measurement
from ..methods.model import SHIPPED, Model
from ..methods.observation import Statistics
from ..methods.richardson_lucy import restore_by_richardson_lucy
from ..methods.rule import Rule
from ..noise.bad_pixels import dilated, outliers
from ..noise.description import Description
from ..noise.laws import Noise, levels_of, with_levels
from ..operators.bands import per_item
from ..solvers.base import Solver
from . import colour
from .options import Options
from .pixels import Pixels, blank_margins, read_channel
from .plan import Plan, PlanePlan
from .request import Block, Request
from .resolution import at_resolution
from .tiles import Span
from .upscaling import on_fine_grid, repeated

# Times the factor: the pixels between the observed ones settle slowly.
_UPSCALING_ITERATIONS = 20
# A solver that the user names is run until further iterations would hardly show.
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 500
# With more noise than this share of the contrast, a border's ringing dies within a tile's margin.
_DAMPING_NOISE = 0.04


class Tools(NamedTuple):
    """The tensors and modules that a computation reads, besides the pixels.

    Attributes:
        psfs: As in `Request`.
        levels: Likewise.
        rule: The fitted rule, if a plan needs it.
        shipped: The learned model, likewise.
    """

    psfs: Tensor | None
    levels: dict[str, Tensor]
    rule: Rule | None
    shipped: Model | None

    @classmethod
    def of(cls, request: Request, plans: Sequence[Plan]) -> "Tools":
        """The modules are shared by all calls."""
        method, device = request.options.method, request.options.device
        used = {plane.method for plan in plans for plane in plan.planes}
        rule = shipped = None
        if used & {"fitted", "given"} and not isinstance(method, Model):
            rule = _rule(getattr(getattr(method, "solver", method), "form", "analysis"), device)
        if "learned" in used:
            shipped = _shipped(device)
        return cls(request.psfs, request.levels, rule, shipped)


# Made in a caller's inference mode, a module could never join a later gradient.
@functools.cache
@torch.inference_mode(False)
def _rule(form: Any, device: torch.device) -> Rule:
    return Rule(form).to(device)


@functools.cache
@torch.inference_mode(False)
def _shipped(device: torch.device) -> Model:
    return Model.load(SHIPPED).requires_grad_(False).to(device)


class Plane(NamedTuple):
    """One plane of every item of the free batch, in units of its scale."""

    pixels: Pixels  # each (batch, *spatial)
    plan: PlanePlan
    law: Noise
    psf_index: tuple[int, int]


def restore_tile(
    request: Request,
    tools: Tools,
    plans: Sequence[Plan],
    block: Block,
    spans: Sequence[Span],
    callback: Callback | None = None,
) -> Tensor:
    """Return the core of one tile, given its floating-point pixels with their margins.

    The arrays are `(batch, item, channel, *spatial)`. Each item has a plan, and serves a batch of
    any size.
    """
    options, ndim = request.options, len(spans)
    boundary: list[Boundary] = ["open" if m else options.boundary for m in request.tiling.margins]
    is_inner = options.boundary == "periodic" or all(
        span.core.start > 0 and span.core.stop < n
        for span, n in zip(spans, request.tiling.shape, strict=True)
    )
    with unchecked():
        planes, blanks = read_planes(request, tools, plans, block)
        families: dict[Any, list[int]] = {}
        for index, plane in enumerate(planes):
            families.setdefault(_kinship(plane), []).append(index)
        results: dict[int, Tensor] = {}
        for family in families.values():
            for first in range(0, len(family), request.batch):
                members = family[first : first + request.batch]
                x = _restore(
                    request, tools, [planes[i] for i in members], boundary, is_inner, callback
                )
                for position, index in enumerate(members):
                    results[index] = x[:, position]
    count, channels = len(plans[0].planes), []
    for item, plan in enumerate(plans):
        own = range(item * count, (item + 1) * count)
        light = [results[index] for index in own]
        light = colour.from_opponent(light) if plan.is_joint else light
        for channel, (index, x) in enumerate(zip(own, light, strict=True)):
            source = plan.planes[0 if plan.is_joint else channel]
            if source.least is not None:
                x = x.clamp_min(
                    source.least * source.scale / (math.sqrt(3) if plan.is_joint else 1)
                )
            x = at_resolution(x, options.resolution or [0] * ndim, boundary)
            x = x if options.encoding is None else options.encoding.encode(x)
            if (blank := blanks[index]) is not None:  # Areas stay blank, and lines are filled in.
                blank = repeated(dilated(~dilated(~blank, ndim), ndim), options.upscale)
                x = x.masked_fill(blank, plan.readings[channel].blank or 0)
            kept = [span.scaled(f).kept for span, f in zip(spans, options.upscale, strict=True)]
            channels.append(x[(slice(None), *kept)])
    return torch.stack(channels, 1).unflatten(1, (len(plans), count))


def read_planes(
    request: Request, tools: Tools, plans: Sequence[Plan], block: Block
) -> tuple[list[Plane], list[Tensor | None]]:
    """Return every item's planes, and where each of its channels is blank."""
    ndim, planes, all_blanks = len(request.layout.spatial), [], []
    for item, plan in enumerate(plans):
        data = list(block.data[:, item].unbind(1))
        blanks, channels = blank_margins(data, plan.readings, plan.is_colour, ndim), []
        for channel, reading in enumerate(plan.readings):
            mask, variance = (a if a is None else a[:, item, channel] for a in block[1:])
            arguments = data[channel], mask, variance, blanks[channel], reading
            channels.append(read_channel(*arguments, request.options.encoding))
        all_blanks += blanks
        for channel, pixels in enumerate(
            colour.to_opponent(channels) if plan.is_joint else channels
        ):
            own = plan.planes[channel]
            pixels = pixels.scaled(own.scale)
            if own.screen is not None:
                noise = Description(own.noise.law, measured=pixels.variance)
                bad = outliers(pixels.values, pixels.valid, noise.variance, own.screen, ndim)
                values = pixels.values.masked_fill(bad, 0)
                pixels = pixels._replace(values=values, valid=both(pixels.valid, ~bad))
            rows, columns = (1, 1) if tools.psfs is None else tools.psfs.shape[:2]
            law = _law(request, tools, plan, channel, pixels.values)
            planes.append(Plane(pixels, own, law, (plan.item % rows, channel % columns)))
    return planes, all_blanks


def measure(
    options: Options, tools: Tools, planes: Sequence[Plane], boundary: Sequence[Boundary]
) -> Measurement:
    """Join planes of one `_kinship` into a batch, on the result's grid."""
    like, first = planes[0].pixels.values, planes[0].plan
    if max(options.upscale) > 1:
        whole = torch.ones_like(like, dtype=torch.bool)
        planes = [
            p._replace(pixels=p.pixels._replace(valid=both(p.pixels.valid, whole))) for p in planes
        ]

    def joined(field: int) -> Any:
        parts: list[Any] = [plane.pixels[field] for plane in planes]
        if parts[0] is None:
            return None
        array = torch.stack(parts, 1).flatten(0, 1)[:, None]
        return (on_fine_grid if field < 3 else repeated)(array, options.upscale)

    psf = None
    if tools.psfs is not None:
        indices = [plane.psf_index for plane in planes]
        indices = indices if len(set(indices)) > 1 else indices[:1]
        psf = torch.stack([tools.psfs[index] for index in indices]).to(like)[:, None]
        psf = psf.repeat(like.shape[0], *[1] * like.ndim) if len(indices) > 1 else psf
    levels = {
        name: _shared([getattr(plane.law, name) for plane in planes], like)
        for name in levels_of(planes[0].law)
    }
    spectrum = None
    if first.noise.spectrum is not None:
        rings = zip(*[plane.plan.noise.spectrum or () for plane in planes], strict=True)
        spectrum = torch.stack([_each(ring, like) for ring in rings], 1)
    harm = _shared([plane.plan.noise.harm for plane in planes], like)
    error = _shared([plane.plan.noise.error for plane in planes], like)
    noise = Description(with_levels(planes[0].law, levels), spectrum, harm, error, joined(3))
    density = 1 / math.prod(options.upscale)
    return Measurement(
        joined(0),
        joined(1),
        joined(2),
        psf,
        noise,
        first.extents,
        boundary,
        options.spacing,
        density,
    )


def _restore(
    request: Request,
    tools: Tools,
    planes: Sequence[Plane],
    boundary: Sequence[Boundary],
    is_inner: bool,
    callback: Callback | None,
) -> Tensor:
    """Return `(batch, plane, *spatial)` light in the data's units.

    A tile `is_inner` if all of its open borders are thrown away.
    """
    options, like, plans = request.options, planes[0].pixels.values, [p.plan for p in planes]
    measurement = measure(options, tools, planes, boundary)
    scale = per_item(_shared([plan.scale for plan in plans], like), measurement.values)
    is_tiled = any(request.tiling.margins)

    def in_data_units(x: Tensor) -> Tensor:
        x = doubled(x, measurement.values.shape) if plans[0].is_coarse else x
        if measurement.valid is not None:  # A tile with no valid pixel gets the whole image's mean.
            is_seen = per_item(measurement.valid.flatten(1).any(1), x)
            x = torch.where(is_seen, x, per_item(_each([plan.mean for plan in plans], like), x))
        return x * scale

    kind, method = plans[0].method, options.method
    given = method if isinstance(method, nn.Module) else None
    settings: dict[str, Any] = {
        "iterations": options.iterations,
        "tol": options.tol,
        "callback": callback and (lambda iteration, x: callback(iteration, in_data_units(x))),
    }
    if isinstance(method, Solver) and not options.sets_stopping:
        settings.update(iterations=_MOST_ITERATIONS, tol=_TOLERANCE)
    least = None if plans[0].least is None else _each([plan.least for plan in plans], like)
    if kind == "richardson-lucy":
        x = restore_by_richardson_lucy(measurement, least, **settings)
    elif kind == "calibrated":
        x = restore_calibrated(
            measurement,
            least,
            plans[0].steps,
            has_ground=plans[0].has_ground,
            strength=options.strength,
            solver=method if isinstance(method, Solver) else None,
            **settings,
        )
    else:
        if kind == "fitted" and not options.sets_stopping:
            factor = max(options.upscale)
            count = photographic.ITERATIONS if factor == 1 else _UPSCALING_ITERATIONS * factor
            settings["iterations"] = count
        statistics, is_rough = None, False
        if is_tiled:
            contrast, sigma = (
                [p.contrast for p in plans],
                [p.sigma / (1 + p.is_coarse) for p in plans],
            )
            statistics = Statistics(_each(contrast, like), _each(sigma, like))
            is_damped = is_inner and all(p.sigma > _DAMPING_NOISE * p.contrast for p in plans)
            is_rough = (is_damped or tools.psfs is None) and not any(p.has_holes for p in plans)
        x = photographic.restore_photographic(
            halved(measurement) if plans[0].is_coarse else measurement,
            tools.rule,
            tools.shipped if kind == "learned" else given,
            statistics=statistics,
            is_rough=is_rough,
            strength=options.strength,
            **settings,
        )
    return in_data_units(x)[:, 0].unflatten(0, (like.shape[0], len(planes)))


def _kinship(plane: Plane) -> tuple[Any, ...]:
    """Return what planes must share to be solved in one batch, each as it would be alone."""
    plan = plane.plan
    absent = [part is None for part in (*plane.pixels, plan.noise.spectrum, plan.least)]
    zeros = [level == 0 for level in (*levels_of(plan.noise.law).values(), plan.noise.error)]
    return (
        plan.method,
        type(plane.law),
        plan.is_coarse,
        plan.has_ground,
        plan.steps,
        plan.extents,
        *absent,
        *zeros,
    )


def _law(request: Request, tools: Tools, plan: Plan, channel: int, like: Tensor) -> Noise:
    """Return a plane's law, in which the user's tensors stand for their numbers."""
    own, source = plan.planes[channel], 0 if plan.is_joint else channel
    given = request.items[plan.item].noises[source]
    if not tools.levels or isinstance(given, str) or request.options.encoding is not None:
        return own.noise.law
    tensors = {name: level[plan.item, source].to(like) for name, level in tools.levels.items()}
    law = with_levels(given, tensors).rescaled(1 / own.scale)
    if plan.is_joint:
        mean = plan.planes[0].mean / math.sqrt(3) + getattr(law, "background", 0)
        law = colour.opponent_laws(law, like.new_zeros(1) + mean)[channel]
    if type(law) is not type(own.noise.law):
        return own.noise.law
    # A level of zero may have been raised, to explain negative counts.
    levels = {name: level for name, level in levels_of(law).items() if isinstance(level, Tensor)}
    return with_levels(own.noise.law, levels)


def _each(values: Sequence[Any], like: Tensor) -> Tensor:
    """Return one number for each plane of the whole batch."""
    if any(isinstance(value, Tensor) for value in values):
        row = torch.stack([like.new_zeros(()) + value for value in values])
    else:
        row = filled(list(values), like.dtype, like.device)
    return row.repeat(like.shape[0])


def _shared(values: Sequence[Any], like: Tensor) -> Any:
    """Like `_each`, but a plain number if all are the same."""
    is_plain = not any(isinstance(value, Tensor) for value in values)
    return values[0] if is_plain and min(values) == max(values) else _each(values, like)


def require_finite(result: Tensor) -> None:
    """Check a result once, as the computation itself checks nothing."""
    require(
        torch.stack(torch.aminmax(result.detach())).isfinite(),
        "the solver reached NaN or infinity; check the weights and steps, or use float64",
    )


def as_tensors(block: Block, device: torch.device) -> Block:
    """Return arrays of any kind and real type as tensors, on a new first axis."""
    data = as_real("observed", block.data).to(device)
    mask = None if block.mask is None else as_tensor(block.mask).to(device)
    variance = None if block.variance is None else as_tensor(block.variance).to(data)
    return Block(data, mask, variance).mapped(lambda array: array[None])
