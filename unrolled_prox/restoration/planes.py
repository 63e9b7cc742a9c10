"""From tensors and their plans to the planes, and batches of them, that a method is given."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import both
from .._settings import filled
from .._tensors import as_real, as_tensor
from ..methods.borders import Boundary
from ..methods.measurement import Measurement
from ..methods.opponent import local_variance
from ..noise.bad_pixels import outliers
from ..noise.description import Description
from ..noise.laws import Gaussian, Noise, Poisson, levels_of, with_levels
from ..noise.spectrum import RINGS
from . import colour
from .options import Options
from .pixels import Pixels, blank_margins, read_channel
from .plan import Plan, PlanePlan
from .request import Block, Request
from .tools import Tools
from .upscaling import on_fine_grid, repeated


class Plane(NamedTuple):
    """One plane of every item of the free batch, in units of its scale."""

    pixels: Pixels  # each (batch, *spatial)
    plan: PlanePlan
    law: Noise
    psf_index: tuple[int, int]
    together: int = 1  # how many planes in a row the method must be given at once


def as_tensors(block: Block, device: torch.device) -> Block:
    """Return arrays of any kind and real type as tensors, on a new first axis."""
    data = as_real("observed", block.data).to(device)
    mask = None if block.mask is None else as_tensor(block.mask).to(device)
    variance = None if block.variance is None else as_tensor(block.variance).to(data)
    return Block(data, mask, variance).mapped(lambda array: array[None])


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
        if plan.is_joint and tools.joins_colours(request, plan):
            planes[-3:] = _made_alike(planes[-3:])
    return planes, all_blanks


def kinship(plane: Plane) -> tuple[Any, ...]:
    """Return what planes must share to be solved in one batch, each as it would be alone."""
    plan = plane.plan
    if plane.together > 1:  # `_made_alike` has removed the other differences.
        absent = [part is None for part in (*plane.pixels, plan.least)]
        return plan.method, plan.extents, plan.noise.is_estimated, *absent
    absent = [part is None for part in (*plane.pixels, plan.noise.spectrum, plan.least)]
    zeros = [level == 0 for level in (*levels_of(plan.noise.law).values(), plan.noise.error)]
    return (
        plan.method,
        type(plane.law),
        plan.noise.is_estimated,
        plan.is_coarse,
        plan.has_ground,
        plan.steps,
        plan.extents,
        *absent,
        *zeros,
    )


def measure(
    options: Options, tools: Tools, planes: Sequence[Plane], boundary: Sequence[Boundary]
) -> Measurement:
    """Join planes of one `kinship` into a batch, on the result's grid."""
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
        name: shared([getattr(plane.law, name) for plane in planes], like)
        for name in levels_of(planes[0].law)
    }
    spectrum = None
    if first.noise.spectrum is not None:
        rings = zip(*[plane.plan.noise.spectrum or () for plane in planes], strict=True)
        spectrum = torch.stack([each_plane(ring, like) for ring in rings], 1)
    harm = shared([plane.plan.noise.harm for plane in planes], like)
    error = shared([plane.plan.noise.error for plane in planes], like)
    noise = Description(
        with_levels(planes[0].law, levels),
        spectrum,
        harm,
        error,
        joined(3),
        first.noise.is_estimated,
    )
    density = 1 / math.prod(options.upscale)
    least = None if first.least is None else each_plane([p.plan.least for p in planes], like)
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
        least,
        planes[0].together,
    )


def each_plane(values: Sequence[Any], like: Tensor) -> Tensor:
    """Return one number for each plane of the whole batch."""
    if any(isinstance(value, Tensor) for value in values):
        row = torch.stack([like.new_zeros(()) + value for value in values])
    else:
        row = filled(list(values), like.dtype, like.device)
    return row.repeat(like.shape[0])


def shared(values: Sequence[Any], like: Tensor) -> Any:
    """Like `each_plane`, but a plain number if all are the same."""
    is_plain = not any(isinstance(value, Tensor) for value in values)
    return values[0] if is_plain and min(values) == max(values) else each_plane(values, like)


def _made_alike(picture: Sequence[Plane]) -> list[Plane]:
    """Give a picture's three planes one kind of noise, of mask and of floor, to share a batch."""
    bright = picture[0]
    values, _, clipped, _ = bright.pixels
    valid = functools.reduce(both, [plane.pixels.valid for plane in picture])
    levels = [p.law.variance(values.new_zeros(1) + p.plan.mean + _background(p)) for p in picture]
    relative = None
    if isinstance(bright.law, Poisson):
        relative = local_variance(values[:, None], bright.law)[:, 0] / levels[0]
    alike = []
    for index, (plane, level) in enumerate(zip(picture, levels, strict=True)):
        plan, variance = plane.plan, plane.pixels.variance
        pixels = Pixels(
            plane.pixels.values - _background(plane),
            valid,
            torch.zeros_like(clipped) if index and clipped is not None else clipped,
            level * relative if variance is None and relative is not None else variance,
        )
        plan = plan._replace(
            noise=replace(plan.noise, spectrum=plan.noise.spectrum or (1.0,) * len(RINGS)),
            least=-math.inf if index and bright.plan.least is not None else plan.least,
        )
        alike.append(Plane(pixels, plan, Gaussian(level[0].sqrt()), plane.psf_index, len(picture)))
    return alike


def _background(plane: Plane) -> Any:
    return getattr(plane.law, "background", 0.0)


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
