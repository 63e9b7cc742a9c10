"""Computing: plans and tensors in, tensors out. Nothing here reads a value or branches on one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require, unchecked
from ..methods import photographic
from ..methods.borders import Boundary
from ..methods.calibrated import restore_calibrated
from ..methods.coarse import doubled, halved
from ..methods.measurement import Callback
from ..methods.observation import Statistics
from ..methods.opponent import from_opponent
from ..methods.richardson_lucy import restore_by_richardson_lucy
from ..noise.bad_pixels import dilated
from ..operators.bands import per_item
from ..solvers.base import Solver
from .plan import Plan
from .planes import Plane, each_plane, kinship, measure, read_planes, shared
from .request import Block, Request
from .resolution import at_resolution
from .tiles import Span
from .tools import Tools
from .upscaling import repeated

# Times the factor: the pixels between the observed ones settle slowly.
_UPSCALING_ITERATIONS = 20
# A solver that the user names is run until further iterations would hardly show.
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 500
# With more noise than this share of the contrast, a border's ringing dies within a tile's margin.
_DAMPING_NOISE = 0.04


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
            families.setdefault(kinship(plane), []).append(index)
        results: dict[int, Tensor] = {}
        for family in families.values():
            together = planes[family[0]].together
            size = max(request.batch // together, 1) * together
            for first in range(0, len(family), size):
                members = family[first : first + size]
                x = _restore(
                    request, tools, [planes[i] for i in members], boundary, is_inner, callback
                )
                for position, index in enumerate(members):
                    results[index] = x[:, position]
    count, channels = len(plans[0].planes), []
    for item, plan in enumerate(plans):
        own = range(item * count, (item + 1) * count)
        light = [results[index] for index in own]
        light = from_opponent(light) if plan.is_joint else light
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
    scale = per_item(shared([plan.scale for plan in plans], like), measurement.values)
    is_tiled = any(request.tiling.margins)

    def in_data_units(x: Tensor) -> Tensor:
        x = doubled(x, measurement.values.shape) if plans[0].is_coarse else x
        if measurement.valid is not None:  # A tile with no valid pixel gets the whole image's mean.
            is_seen = per_item(measurement.valid.flatten(1).any(1), x)
            x = torch.where(
                is_seen, x, per_item(each_plane([plan.mean for plan in plans], like), x)
            )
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
    if kind == "richardson-lucy":
        x = restore_by_richardson_lucy(measurement, **settings)
    elif kind == "calibrated":
        x = restore_calibrated(
            measurement,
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
            contrast = [p.contrast for p in plans]
            sigma = [p.sigma / (1 + p.is_coarse) for p in plans]
            statistics = Statistics(each_plane(contrast, like), each_plane(sigma, like))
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


def require_finite(result: Tensor) -> None:
    """Check a result once, as the computation itself checks nothing."""
    require(
        torch.stack(torch.aminmax(result.detach())).isfinite(),
        "the solver reached NaN or infinity; check the weights and steps, or use float64",
    )
