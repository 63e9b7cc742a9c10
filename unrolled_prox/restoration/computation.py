"""Computing: decisions and tensors in, tensors out. Nothing here branches on a value."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import over_window
from .._checks import unchecked
from .._tensors import as_real, as_tensor, on_device
from ..imaging.forward import Boundary, Instrument
from ..imaging.light import Estimate, keeping_light
from ..imaging.residual import tally
from ..imaging.resolution import at_resolution
from ..imaging.upscaling import repeated
from ..imaging.view import View
from ..methods.base import Choice, Networks, Report, Run
from ..methods.names import networks_for
from ..noise.blanks import without_thin_lines
from ..noise.detector import Readout
from ..noise.laws import with_levels
from ..noise.opponent import from_opponent
from ..noise.pixels import Raw
from ..operators.bands import per_item
from ..solvers.base import Solver
from .decision import Decision
from .options import Options
from .request import Request
from .tiles import Span

# A solver that the user names is run until further iterations would hardly show.
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 500


class Tensors(NamedTuple):
    """What a computation reads besides the pixels. A `Restorer` holds it, and `restore` gathers it.

    Attributes:
        psfs: As in `Request`.
        levels: Likewise.
        networks: The methods' modules.
    """

    psfs: Tensor | None
    levels: dict[str, Tensor]
    networks: Networks

    @classmethod
    def of(cls, request: Request, decisions: Sequence[Decision]) -> "Tensors":
        methods, options = [m for d in decisions for m in d.choice.methods], request.options
        return cls(
            request.psfs, request.levels, networks_for(methods, options.module, options.device)
        )


def as_tensors(raw: Raw, device: torch.device) -> Raw:
    """Return arrays of any kind and real type as tensors, on a new first axis."""
    data = on_device("observed", as_real("observed", raw.data), device)
    mask = None if raw.mask is None else on_device("the mask", as_tensor(raw.mask), device)
    variance = None if raw.variance is None else as_tensor(raw.variance).to(data)
    return Raw(data, mask, variance).mapped(lambda array: array[None])


def restore_tile(
    request: Request,
    tensors: Tensors,
    decisions: Sequence[Decision],
    raw: Raw,
    spans: Sequence[Span],
    report: Report | None = None,
    tallies: list[tuple[Decision, Tensor]] | None = None,
) -> Tensor:
    """Return the core of one tile, given its floating-point pixels with their margins.

    The arrays are `(batch, item, channel, *spatial)`, for a batch of any size and the items that
    the decisions are of. Each decision's `residual.tally` is added to `tallies`, if that is a list.
    """
    options, first = request.options, decisions[0].item
    kept = tuple([span.scaled(f).kept for span, f in zip(spans, options.upscale, strict=True)])
    run = Run(tensors.networks, options.strength, options.iterations, options.tol, report)
    if isinstance(options.module, Solver) and not options.sets_stopping:
        run = run._replace(iterations=_MOST_ITERATIONS, tol=_TOLERANCE)
    light: dict[tuple[int, int], Tensor] = {}
    blanks: dict[tuple[int, int], tuple[Tensor, float]] = {}
    with unchecked():
        for family in _families(decisions, request.batch):
            readouts = [
                d.detector.read(raw.at(slice(None), d.item - first, d.channels)) for d in family
            ]
            view = view_of(request, tensors, family, readouts, spans)
            estimate = _restored(view, family, run, options)
            scenes = estimate.scene.unflatten(0, (len(family), -1))
            if tallies is not None:
                sums = tally(view, estimate, kept).detach().unflatten(0, (len(family), -1))
                tallies += [(decision, sums[i, 0]) for i, decision in enumerate(family)]
            for position, (decision, readout) in enumerate(zip(family, readouts, strict=True)):
                x = _finished(scenes[position], decision, readout, options.upscale)
                for channel in range(x.shape[1]):
                    key = decision.item, decision.channel + channel
                    light[key] = light[key] + x[:, channel] if key in light else x[:, channel]
                    if readout.blank is not None and decision.detector.blank is not None:
                        blanks[key] = readout.blank, decision.detector.blank.values[channel]
    items, channels, results = raw.data.shape[1], raw.data.shape[2], []
    for key in [(first + item, channel) for item in range(items) for channel in range(channels)]:
        x = light[key] if options.encoding is None else options.encoding.encode(light[key])
        if key in blanks:
            blank = repeated(without_thin_lines(blanks[key][0], len(spans)), options.upscale)
            x = x.masked_fill(blank, blanks[key][1])
        results.append(x[(slice(None), *kept)])
    return torch.stack(results, 1).unflatten(1, (items, channels))


def boundaries(request: Request) -> list[Boundary]:
    """Return those of a tile."""
    return ["open" if margin else request.options.boundary for margin in request.tiling.margins]


def view_of(
    request: Request,
    tensors: Tensors,
    family: Sequence[Decision],
    readouts: Sequence[Readout],
    spans: Sequence[Span],
) -> View:
    """Return one view, on the result's grid, of what decisions of one kind have read of a tile."""
    options, tiling, like = request.options, request.tiling, readouts[0].planes[0].values
    psfs: dict[tuple[int, int], Tensor] = {}
    views, is_part = [], any(tiling.margins)
    for decision, readout in zip(family, readouts, strict=True):
        psf, law = None, request.items[decision.item].noises[decision.channel]
        if tensors.psfs is not None:
            index = decision.item % tensors.psfs.shape[0], decision.channel % tensors.psfs.shape[1]
            if index not in psfs:
                psfs[index] = tensors.psfs[index].to(like)[None, None]
            psf = psfs[index]
        given = None
        if tensors.levels and not isinstance(law, str) and options.encoding is None:
            place = decision.item, decision.channel
            given = with_levels(
                law, {k: level[place].to(like) for k, level in tensors.levels.items()}
            )
        instrument = Instrument(
            psf,
            decision.extents,
            boundaries(request),
            options.spacing,
            spans=_nodes(request, spans),
        )
        views.append(decision.view(readout.planes, instrument, is_part, given))
    if len(family) == 3 and family[0].is_a_colour:
        views = [View.of_colours(views, [decision.detector.scale for decision in family])]
    return View.joined(views).upscaled(options.upscale)


def _nodes(request: Request, spans: Sequence[Span]) -> list[tuple[float, float]] | None:
    """Return where the first and the last PSF of a grid lie, in the pixels of a tile's result."""
    axes = zip(spans, request.tiling.shape, request.options.upscale, strict=True)
    corners = [((span.kept.start - span.core.start) * f, n * f) for span, n, f in axes]
    return [(first, first + n - 1) for first, n in corners] if request.varies else None


def _families(decisions: Sequence[Decision], most_planes: int) -> list[list[Decision]]:
    kinds: dict[str, list[Decision]] = {}
    for decision in decisions:
        kinds.setdefault(decision.kind, []).append(decision)
    families = []
    for alike in kinds.values():
        size = 3 if alike[0].is_a_colour else max(most_planes // len(alike[0].wholes), 1)
        families += [alike[start : start + size] for start in range(0, len(alike), size)]
    return families


def _restored(view: View, family: Sequence[Decision], run: Run, options: Options) -> Estimate:
    """Return the mixture of the methods' estimates, each with the light that the data has."""
    choice: Choice = family[0].choice
    may_dim, widths = options.floor in ("auto", None), options.resolution

    def in_data_units(estimate: Callable[[], Estimate]) -> Tensor:
        x = keeping_light(view, estimate(), may_dim).scene.unflatten(0, (len(family), -1))
        scaled = [x[i] * decision.detector.scale for i, decision in enumerate(family)]
        return torch.cat(scaled).flatten(0, 1)[:, None]

    if (report := run.report) is not None:
        run = run._replace(report=lambda count, x: report(count, lambda: in_data_units(x)))
    estimates = [keeping_light(view, method(view, run), may_dim) for method in choice.methods]
    if widths:
        boundary = view.instrument.boundary
        estimates = [e.through(lambda x: at_resolution(x, widths, boundary)) for e in estimates]
    (scene, predicted, floor, _), total = estimates[0], choice.weights[0]
    for weight, estimate in zip(choice.weights[1:], estimates[1:], strict=True):
        total += weight
        scene = torch.lerp(scene, estimate.scene, weight / total)
        predicted = torch.lerp(predicted, estimate.predicted, weight / total)
    return Estimate(scene, predicted, floor)


def _finished(x: Tensor, decision: Decision, readout: Readout, factors: Sequence[int]) -> Tensor:
    """Return a `(batch, channel, *spatial)` scene as the decision's share, in the data's units."""
    valid = readout.planes[0].valid
    if readout.tinted is not None:
        x = _with_observed_hue(x, readout, max(decision.extents) // 2, factors)
    if valid is not None:  # A tile with no valid pixel gets the whole image's mean.
        noise, whole = decision.detector.planes[0].noise, decision.wholes[0]
        mean = (whole.mean - getattr(noise.law, "background", 0)) / len(decision.wholes) ** 0.5
        x = torch.where(per_item(valid.flatten(1).any(1), x), x, mean)
    return x * (decision.weight * decision.detector.scale)


def _with_observed_hue(x: Tensor, readout: Readout, reach: int, factors: Sequence[int]) -> Tensor:
    """Where a colour begins to clip, the PSF does not explain the hue, so it is not sharpened."""
    tinted: Any = readout.tinted
    reach = -(-reach // max(factors))
    near = over_window(operator.or_, tinted, 2, reach + 1) & over_window(
        operator.or_, ~tinted, 2, reach + 1
    )
    share = over_window(operator.add, near.to(x.dtype), 2, 1) / 9
    share = share if readout.planes[0].valid is None else share * readout.planes[0].valid
    bright, *differences = (plane.values for plane in readout.planes)
    hue = torch.stack(from_opponent([torch.zeros_like(share), *differences]), 1)
    share, before, hue = (repeated(a, factors) for a in (share[:, None], bright[:, None], hue))
    grey, white = x.mean(1, keepdim=True), readout.planes[0].clipped
    # Short of white, the methods took clipped colours at their value, and would draw dark ripples.
    is_misread = repeated((tinted if white is None else tinted & ~white)[:, None], factors)
    grey = torch.where(is_misread, grey.maximum(before / 3**0.5), grey)
    # What the sharpening darkens keeps the ratios of its colours.
    dimming = (3**0.5 * grey / before.clamp_min(torch.finfo(x.dtype).eps)).clamp(0, 1)
    return torch.lerp(x, grey + dimming * hue, share)
