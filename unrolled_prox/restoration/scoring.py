"""`check`: any result, put through the forward model that `restore` uses."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import both, over_window, take
from .._checks import require, unchecked
from .._tensors import as_real, as_tensor
from ..imaging.forward import ramped
from ..imaging.light import Estimate, measured
from ..imaging.residual import in_noise_units, tally
from ..imaging.resolution import at_resolution
from ..imaging.upscaling import repeated
from ..imaging.view import View, as_planes
from ..methods.base import Networks
from . import arrays
from .check import Check, summed
from .computation import Tensors, as_tensors, view_of
from .deciding import decide
from .decision import Decision
from .inverse import Inverse, is_inverse
from .request import Request, read_request
from .restore import with_defaults
from .sampling import samples
from .tiles import Span


class _Piece(NamedTuple):
    decision: Decision
    spans: list[Span]  # on the result's grid
    view: View
    estimate: Estimate


@torch.no_grad()
def check(observed: Any, restored: Any, psf: Any = None, **options: Any) -> Check:
    """Score any result against its data: the residual in units of the noise, and the light kept.

    Pixels within the PSF's reach of an open border are left out, as the scene beyond is unknown.

    Args:
        observed: As in `restore`.
        restored: A result of any method or program, in the data's units and on `restore`'s grid.
        psf: As in `restore`.
        options: Those of `restore`. The noise is read from `observed`, unless it is given.
    """
    if is_inverse(psf):
        inverse = Inverse(observed, psf, with_defaults(options), with_defaults({}))
        y = inverse.read(observed)
        return inverse.check(y, as_tensor(restored).to(y.device))
    tallies = [
        (decision, tally(view, estimate, tuple(span.kept for span in spans))[0])
        for decision, spans, view, estimate in _pieces(*_read(observed, restored, psf, options))
    ]
    require(
        any(bool(sums[0]) for _, sums in tallies),
        "no pixel can be scored: all are invalid, or within the PSF's reach of a border or a gap",
    )
    return summed(tallies)


@torch.no_grad()
def residual_map(observed: Any, restored: Any, psf: Any = None, **options: Any) -> np.ndarray:
    """Return what `check` sums, as `(item, channel, *spatial)`, and NaN where it leaves it out."""
    request, raw, scenes = _read(observed, restored, psf, options)
    result = torch.full(tuple(scenes.shape), torch.nan)
    for decision, spans, view, estimate in _pieces(request, raw, scenes):
        residual, counted = in_noise_units(view, estimate.predicted), measured(view)
        residual = residual if counted is None else residual.where(counted, torch.nan)
        cores, kept = [span.core for span in spans], [span.kept for span in spans]
        result[decision.item, decision.channels][:, *cores] = residual[0][:, *kept].cpu()
    return result[:, :, *[slice(None, None, f) for f in request.options.upscale]].numpy()


def _read(
    observed: Any, restored: Any, psf: Any, options: dict[str, Any]
) -> tuple[Request, Any, Any]:
    # The method has no bearing on the score, and this one is decided on at no cost.
    given = with_defaults(options) | {"method": "fitted"}
    (request, raw, _), restored = read_request(observed, psf, given), arrays.checked(restored)
    layout = request.layout
    fine = replace(
        layout,
        spatial=tuple(n * f for n, f in zip(layout.spatial, request.options.upscale, strict=True)),
    )
    shape = tuple(
        fine.unpack(np.broadcast_to(0, (len(request.items), layout.channels, *fine.spatial))).shape
    )
    require(
        tuple(restored.shape) == shape,
        f"the result has shape {tuple(restored.shape)}, but restore would give {shape}",
    )
    return request, raw, fine.pack(restored)[:, : raw.data.shape[1]]


def _pieces(request: Request, raw: Any, scenes: Any) -> Iterator[_Piece]:
    options, tensors = request.options, Tensors(request.psfs, {}, Networks())
    for index in range(len(request.items)):
        own = raw.at(slice(index, index + 1))
        decisions = decide(request, index, next(samples(request, own)))
        for spans in request.tiling:
            tile = as_tensors(
                own.mapped(lambda a, s=spans: take(a[0], [span.read for span in s])), options.device
            )
            reads = [_finer(span.read, f) for span, f in zip(spans, options.upscale, strict=True)]
            scene = as_real("the result", take(scenes[index], reads)).to(tile.data)[None]
            scene = scene if options.encoding is None else options.encoding.decode(scene)
            fine = [span.scaled(f) for span, f in zip(spans, options.upscale, strict=True)]
            for decision in decisions:
                with unchecked():
                    readout = decision.detector.read(tile.at(slice(None), decision.channels))
                    view = view_of(request, tensors, [decision], [readout], spans)
                    x = scene[:, decision.channels] / decision.detector.scale
                    blank = (
                        None
                        if readout.blank is None
                        else repeated(readout.blank[:, None], options.upscale)
                    )
                    scored = _scored(view, x, blank, options.resolution)
                yield _Piece(decision, fine, *scored)


def _scored(view: View, x: Tensor, blank: Tensor | None, resolution: Any) -> tuple[View, Estimate]:
    """Return the view without the pixels that cannot be scored, and the scene's estimate."""
    instrument, model = view.instrument, view.instrument.model(view.values)
    axes = zip(x.shape[2:], instrument.extents, instrument.boundary, strict=True)
    rims = [min(extent // 2, n // 4) * (kind == "open") for n, extent, kind in axes]
    inside = torch.zeros_like(view.values, dtype=torch.bool)
    inside[:, :, *[slice(rim, n - rim) for rim, n in zip(rims, x.shape[2:], strict=True)]] = True
    unknown = ~x.isfinite().all(1, keepdim=True)
    if view.valid is not None:  # A result may be empty where its data is, and nowhere else.
        unknown = (
            unknown & ~view.valid[:1] if blank is None else (unknown & ~view.valid[:1]) | blank
        )
        reach = max(instrument.extents) // 2
        inside = inside & ~over_window(operator.or_, unknown, x.ndim - 2, reach)
        x = x.masked_fill(unknown, 0)
    require(
        bool(x.isfinite().all()), "the result has NaN or infinite values where the data has none"
    )
    predicted = model.predicted(ramped(x, model.grid.shape))
    if resolution is not None:  # The result is that much softer, so its data must be too.

        def softened(array: Tensor) -> Tensor:
            return at_resolution(array, resolution, instrument.boundary)

        values = (
            view.values
            if view.valid is None
            else view.values.where(view.valid, as_planes(predicted))
        )
        point = torch.zeros_like(values[:1])
        point[0, 0, *[n // 2 for n in x.shape[2:]]] = 1
        variance = view.noise.variance(values) * softened(point).square().sum()
        view = view._replace(values=softened(values), noise=replace(view.noise, measured=variance))
    floor = None if view.least is None else view.least[0] / view.planes**0.5
    return view._replace(valid=both(view.valid, inside)), Estimate(x, predicted, floor)


def _finer(read: Any, factor: int) -> Any:
    if isinstance(read, slice):
        return slice(read.start * factor, read.stop * factor)
    return (read[:, None] * factor + np.arange(factor)).ravel()
