"""Deciding: one look at an item's pixels, on the host, gives its decisions."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from .._arrays import rounded, sample_of
from .._blas import one_blas_thread
from ..imaging.forward import Instrument
from ..imaging.statistics import LEAST_CONTRAST
from ..imaging.view import View, Whole, have_one_mask
from ..methods.base import Choice, Method, Run
from ..methods.names import networks_for, takes_only_gaussian_noise
from ..methods.scene import Circumstances, Scene
from ..noise.floor import no_light
from ..noise.laws import Gaussian, Laplace, Noise, Poisson, variance_at
from ..noise.patches import some_patches
from ..noise.pixels import Pixels
from ..noise.survey import Known, Survey, first_look, survey_detector
from ..psf.mismatch import mismatch_variance
from . import arrays
from .colours import share_apart
from .decision import Decision, Faults
from .request import Item, Request
from .sampling import Sample

# No real blur is known so well that less noise than this share of the contrast can be relied on.
MODEL_ERROR = 0.015
_FEW_HOLES = 0.001
_PARTED = "; the colours have little detail in common, so each is restored alone"


@one_blas_thread()
def decide(
    request: Request, index: int, sample: Sample, *, is_example: bool = False
) -> list[Decision]:
    """Return the decisions for one item. Those of each channel have weights that add up to 1.

    With `is_example`, they also allow for faults that only other images have.
    """
    item, method = request.items[index], request.options.method
    raw = sample.raw._replace(
        data=sample.raw.data.astype(arrays.float_type(sample.raw.data), copy=False)
    )
    if raw.variance is not None:
        raw = raw._replace(variance=raw.variance.astype(raw.data.dtype))
    sample, channels = sample._replace(raw=raw), range(len(item.blurs))

    @functools.cache
    def look(channel: int, count: int = 1) -> tuple[Decision, Scene]:
        try:
            return _look(request, index, sample, channel, count, is_example)
        except ValueError as error:
            raise ValueError(f"{item.label}{error}") from None

    @functools.cache
    def apart() -> list[Decision]:
        return [d.with_choice(method.decide(scene), 1.0) for d, scene in map(look, channels)]

    if not (item.is_colour and method.joins_colours):
        return apart()
    are_alike = _are_alike(request, sample, item)
    looks = [look(0, 3)] if are_alike else list(map(look, channels))
    together = [] if are_alike else _together(apart())
    if together and not together[0].is_a_colour:
        return apart()
    scenes, scales = [scene for _, scene in looks], [d.detector.scale for d, _ in looks]
    share = share_apart(scenes, scales) if request.options.module is None else 0.0
    parted = [
        d._replace(weight=share, choice=d.choice._replace(reason=d.choice.reason + _PARTED))
        for d in (apart() if share else [])
    ]
    if share == 1:
        return parted
    joined = together or _as_planes(method, *looks[0], map(look, channels))
    return [d._replace(weight=d.weight * (1 - share)) for d in joined] + parted


def _as_planes(
    method: Method, decision: Decision, scene: Scene, colours: Iterable[tuple[Decision, Scene]]
) -> list[Decision]:
    """Return a decision for the `opponent` planes, and each colour's for methods that need it."""
    choice = method.decide(scene)
    (joint, weight), (single, rest) = (_part(choice, joins) for joins in (True, False))
    decisions = [decision.with_choice(joint, weight)] if weight else []
    for colour, its_scene in colours if rest else []:
        own = single._replace(methods=tuple(each.suited_to(its_scene) for each in single.methods))
        decisions.append(colour.with_choice(own, rest))
    return decisions


def _look(
    request: Request, index: int, sample: Sample, channel: int, count: int, is_example: bool
) -> tuple[Decision, Scene]:
    """Survey some channels. Return a decision that lacks its methods, and what they decide by."""
    options, item = request.options, request.items[index]
    blur, noise = item.blurs[channel], item.noises[channel]
    psf = None if blur.psf is None else binned_psf(blur.psf, options.upscale)
    if noise == "auto" and takes_only_gaussian_noise(options.module):
        noise = "gaussian"
    is_wary = not sample.is_whole or (is_example and options.boundary == "open")
    known = Known(
        noise, psf, options.encoding, options.saturation, request.limit, options.bad_pixels, is_wary
    )
    survey = survey_detector(sample.raw.at(slice(None), slice(channel, channel + count)), known)
    detector, planes, valid = survey.detector, survey.planes, survey.planes[0].valid
    wholes = tuple(
        _whole(p, plane.noise.law) for p, plane in zip(planes, detector.planes, strict=True)
    )
    origin = "estimated" if isinstance(noise, str) else "given"
    defects, blanks, *clipped = (round(n / sample.share) for n in (*survey[2:4], *survey.clipped))
    decision = Decision(
        item=index,
        channel=channel,
        weight=1.0,
        detector=detector,
        faults=Faults(defects, blanks, tuple(clipped)),
        origin=origin if sample.raw.variance is None else "given for each pixel",
        allowances=_allowances(survey, wholes, psf if options.method.allows_for_psf else None),
        wholes=wholes,
        least=_least(request, survey, is_given=not isinstance(noise, str)),
        extents=blur.extents,
        has_holes=valid is not None and bool(valid.mean() < 1 - _FEW_HOLES),
    )

    def trial(methods: Sequence[Method]) -> tuple[View, Run]:
        cut, ndim = some_patches(planes[0]), detector.ndim
        tensors = [p.mapped(lambda a: torch.from_numpy(np.array(cut(a)))) for p in planes]
        like = tensors[0].values
        kernel = None if psf is None else torch.from_numpy(psf).to(like)[None, None]
        is_whole = tuple(like.shape[1:]) == request.layout.spatial
        boundary = [options.boundary if is_whole else "open"] * ndim
        view = decision.view(
            tensors, Instrument(kernel, blur.extents, boundary, options.spacing), True
        )
        return view, Run(networks_for(methods, None, like.device), options.strength)

    circumstances = Circumstances(
        blur.widths,
        options.boundary,
        options.spacing,
        max(options.upscale),
        finds_floor=options.floor == "auto",
        is_tiled=any(request.tiling.margins),
        saves_time=options.tile == "auto" and any(request.tiling.margins),
        varies=request.varies,
    )
    missing = 0.0 if valid is None else float(1 - valid.sum() / (valid.size - survey.blanks))
    shape = request.layout.spatial
    return decision, Scene(
        shape, planes, decision.noises(), wholes, psf, missing, circumstances, trial
    )


def _together(decisions: list[Decision]) -> list[Decision]:
    """Let colours that were seen differently be restored together, if their methods can do so."""
    methods = [decision.choice.methods[0].for_unlike_colours() for decision in decisions]
    if methods[0] is None or any(method != methods[0] for method in methods):
        return decisions
    extents = tuple(max(column) for column in zip(*(d.extents for d in decisions), strict=True))
    choice = Choice((methods[0],), (1.0,), decisions[0].choice.reason)
    return [
        d._replace(choice=choice, extents=extents, kind=f"item {d.item}", is_a_colour=True)
        for d in decisions
    ]


def _are_alike(request: Request, sample: Sample, item: Item) -> bool:
    """Say whether red, green and blue have one PSF, one noise that adds, and nearly one mask."""
    noises, first = item.noises, item.noises[0]
    if any(blur is not item.blurs[0] for blur in item.blurs):
        return False
    if type(first) not in (str, Gaussian, Laplace, Poisson) or any(n != first for n in noises[1:]):
        return False
    detector = first_look(sample.raw, Known(finds_faults=request.options.bad_pixels))
    masks = detector.usable(sample.raw)
    return masks is None or have_one_mask(masks)


def _part(choice: Choice, joins_colours: bool) -> tuple[Choice, float]:
    """Return the methods that do or do not join colours as a choice, and its weight."""
    pairs = [(m, w) for m, w in zip(*choice[:2], strict=True) if m.joins_colours == joins_colours]
    total = sum(weight for _, weight in pairs)
    methods, weights = tuple(m for m, _ in pairs), tuple(w / total for _, w in pairs)
    return Choice(methods, weights, choice.reason), total


def _whole(pixels: Pixels, law: Noise) -> Whole:
    seen = sample_of(pixels.values, pixels.valid).astype(float)
    variance = variance_at(law, seen.mean())
    contrast = math.sqrt(max(seen.var() - variance, LEAST_CONTRAST**2 * variance))
    return Whole(rounded(seen.mean()), rounded(contrast), rounded(math.sqrt(variance)))


def _allowances(
    survey: Survey, wholes: Sequence[Whole], psf: np.ndarray | None
) -> tuple[float, ...]:
    if psf is None or psf.ndim != 2:
        return (0.0,) * len(wholes)
    allowances = []
    for (values, valid, *_), plane, whole in zip(
        survey.planes, survey.detector.planes, wholes, strict=True
    ):
        white, middle = whole.sigma**2 * float(plane.noise.harm), len(values) // 2
        allowance = mismatch_variance(
            values[middle], None if valid is None else valid[middle], psf, white
        )
        if plane.noise.is_estimated:
            allowance = max(allowance, (MODEL_ERROR * whole.contrast) ** 2 - white)
        allowances.append(rounded(allowance))
    return tuple(allowances)


def _least(request: Request, survey: Survey, is_given: bool) -> float | None:
    options, detector = request.options, survey.detector
    if not isinstance(options.floor, str):
        if options.floor is None:
            return None
        floor = np.array(options.floor, float)
        floor = floor if options.encoding is None else options.encoding.decode(floor)
        return float(floor) / detector.scale * math.sqrt(len(survey.planes))
    lowest = float(sample_of(*survey.planes[0][:2]).min())
    if options.encoding is not None and lowest >= 0:
        return 0.0
    least = no_light(detector.planes[0].noise.law, lowest, is_given)
    # The darkest brightness says nothing of how dark one colour can be.
    return least if least is None or is_given or len(survey.planes) == 1 else min(least, 0.0)


def binned_psf(psf: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Return the PSF on the observed grid."""
    for axis, factor in enumerate(factors):
        psf = np.add.reduceat(psf, range(0, psf.shape[axis], factor), axis)
    return psf
