"""The one survey of a detector: its blanks, its clipping, its defects and its noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import both, least_step, rounded, sample_of, shifts
from .._checks import require
from .blanks import find_blank
from .clipping import Clipping, find_limit, is_flat_top
from .defects import Screen, find_defects
from .description import Description
from .detector import Detector, Plane, screening_variances
from .encoding import Encoding
from .estimation import estimate_noise
from .laws import Gaussian, Laplace, Noise, Poisson, levels_of, variance_at, with_levels
from .opponent import laws_of_planes
from .pixels import Pixels, Raw
from .plateaus import lowest_plateau
from .stuck import find_stuck

# Many defects raise the noise that is read at first, which hides some of them.
_PASSES = 3


class Known(NamedTuple):
    """What is known of a detector before its pixels are seen.

    Attributes:
        noise: Its law, in the data's units, or one of `estimation.NAMES`.
        psf: The blur, on its own grid.
        encoding: The tone curve to undo.
        saturation: Where it clips.
        type_limit: The largest value of the data's type, if that is an integer.
        finds_faults: Whether to look for blanks, defects and clipping that nobody stated.
        is_wary: Whether other pixels than these will be read, which may have faults of their own.
    """

    noise: Noise | str = "auto"
    psf: np.ndarray | None = None
    encoding: Encoding | None = None
    saturation: float | None = None
    type_limit: float | None = None
    finds_faults: bool = True
    is_wary: bool = False


class Survey(NamedTuple):
    """A detector, the planes that it reads from the surveyed pixels, and the faults among those.

    The counts are of hot, dead or struck pixels, of blank ones, and of each channel's clipped ones.
    """

    detector: Detector
    planes: list[Pixels]
    defects: int
    blanks: int
    clipped: tuple[int, ...]


def survey_detector(raw: Raw, known: Known) -> Survey:
    """Take floating-point `(patch, channel, *spatial)` arrays of one channel or three colours."""
    detector = first_look(raw, known)
    if known.finds_faults:
        channels = list(_usable_data(raw, detector).swapaxes(0, 1))
        detector = detector._replace(blank=find_blank(channels, known.psf))
    readout = detector.read_light(raw)
    require(
        readout.planes[0].valid is None or bool(readout.planes[0].valid.any()),
        "the image has no valid pixel: all are masked, NaN or infinite"
        + ("" if raw.variance is None else ", or have no positive variance"),
    )
    detector = detector._replace(scale=_scale(readout.planes[0], known.noise))
    planes = [detector.scaled(pixels) for pixels in readout.planes]
    valid = planes[0].valid
    found, defects = _noise(planes, valid, detector, known), 0
    screens: list[Screen | None] = [None] * len(planes)
    # The tails of Laplace noise are long by nature.
    for _ in range(_PASSES * (known.finds_faults and not isinstance(found[0].noise.law, Laplace))):
        screens, bad = _defects(planes, found, known)
        defects, before = int(np.count_nonzero(bad)), found[0].noise.law
        if not defects and valid is planes[0].valid:
            break
        valid = both(planes[0].valid, ~bad)
        found = _noise(planes, valid, detector, known)
        level = float(np.median(sample_of(planes[0].values, valid)))
        if variance_at(found[0].noise.law, level) > variance_at(before, level) / 2:
            break
    found = [
        _finished(plane, screen, pixels.values, valid)
        for plane, screen, pixels in zip(found, screens, planes, strict=True)
    ]
    detector = detector._replace(planes=tuple(found))
    clippings, clipped = _clipping(raw, planes[0].valid, detector, known)
    detector = detector._replace(clippings=clippings)
    if any(clipped):
        planes = [detector.scaled(pixels) for pixels in detector.read_light(raw).planes]
    blanks = 0 if readout.blank is None else int(np.count_nonzero(readout.blank))
    for stuck in detector.stuck:
        defects += int(np.count_nonzero(stuck.pixels(raw.data).any(1)))
    return Survey(detector, detector.cleaned(planes, valid), defects, blanks, clipped)


def first_look(raw: Raw, known: Known) -> Detector:
    """Return a detector that knows only which values are `usable`."""
    is_finite = np.isfinite(raw.data)
    has_holes = not is_finite.all()
    values = raw.data[is_finite] if has_holes else raw.data
    span = float(values.max(initial=-np.inf)) - float(values.min(initial=np.inf))
    detector = Detector(
        ndim=raw.data.ndim - 2,
        encoding=known.encoding,
        has_holes=has_holes or known.is_wary,
        blank=None,
        most_variance=(100 * span) ** 2 if 0 < span < 1e15 else math.inf,
        clippings=(None,) * raw.data.shape[1],
    )
    if not known.finds_faults or detector.ndim == 1:
        return detector
    return detector._replace(stuck=find_stuck(_usable_data(raw, detector)))


def _usable_data(raw: Raw, detector: Detector) -> np.ndarray:
    """Return the data, with NaN for each value that is not usable."""
    usable = detector.usable(raw)
    return raw.data if usable is None else np.where(usable, raw.data, np.nan)


def _noise(
    planes: list[Pixels], valid: np.ndarray | None, detector: Detector, known: Known
) -> list[Plane]:
    values, variance = [pixels.values for pixels in planes], planes[0].variance
    if not isinstance(known.noise, str):
        light = sample_of(values[0], valid).astype(float) / math.sqrt(len(planes))
        law = _given(known.noise, light, detector, float(np.finfo(values[0].dtype).eps))
        laws = [law] if len(planes) == 1 else laws_of_planes(law, light.mean(keepdims=True))
        return [Plane(Description(law)) for law in laws]
    estimates = estimate_noise(values, valid, known.psf, known.noise)
    if variance is None:
        return [Plane(noise, stripes=stripes) for noise, stripes in estimates]
    variances = sample_of(variance, valid)
    law = Gaussian(math.sqrt(variances.clip(None, np.percentile(variances, 90)).mean()))
    return [Plane(replace(noise, law=law, is_estimated=False)) for noise, _ in estimates]


def _defects(
    planes: list[Pixels], found: list[Plane], known: Known
) -> tuple[list[Screen | None], np.ndarray]:
    screens: list[Screen | None] = [None] * len(planes)
    bad = np.zeros(planes[0].values.shape, bool)
    for index, variance in enumerate(screening_variances(planes, found)):
        values, valid, *_ = planes[index]
        step = least_step(sample_of(values, valid)[::8])
        screen, own = find_defects(values, valid, variance, known.psf, step)
        screens[index], bad = screen if known.is_wary or own.any() else None, bad | own
        if screen is not None and screen.limit is not None:
            break  # The PSF shows a defect in the brightness, and a white star's hue is all noise.
    return screens, bad


def _finished(
    plane: Plane, screen: Screen | None, values: np.ndarray, valid: np.ndarray | None
) -> Plane:
    """Explain negative counts by read noise, if the law has none, and round the numbers."""
    law, spectrum = plane.noise.law, plane.noise.spectrum
    if isinstance(law, Poisson) and not law.read_noise:
        is_below = both(valid, values < law.offset)
        if (below := values[is_below].astype(float) - law.offset).size:
            law = with_levels(law, {"read_noise": math.sqrt((below**2).mean())})
    noise = replace(
        plane.noise,
        law=with_levels(law, {k: rounded(v) for k, v in levels_of(law).items() if k != "offset"}),
        spectrum=spectrum and tuple(map(rounded, spectrum)),
        harm=rounded(plane.noise.harm),
    )
    return Plane(noise, screen, (rounded(plane.stripes[0]), rounded(plane.stripes[1])))


def _clipping(
    raw: Raw, valid: np.ndarray | None, detector: Detector, known: Known
) -> tuple[tuple[Clipping | None, ...], tuple[int, ...]]:
    """Return how each channel clips, and how many of its pixels are at the limit."""
    clippings: list[Clipping | None] = []
    counts, curve = [], known.encoding
    for channel in raw.data.swapaxes(0, 1):
        values, level = channel.ravel() if valid is None else channel[valid], known.saturation
        if level is None:
            level = find_limit(values, known.type_limit, known.finds_faults)
            is_grey = raw.data.shape[1] == 1 and detector.ndim == 2 and curve is None
            is_free = level is None or values.max() < level
            if is_grey and is_free and known.finds_faults and known.psf is not None:
                seen = channel if valid is None else np.where(valid, channel, values.min())
                level = lowest_plateau(seen, known.psf) or level
        counts.append(0 if level is None else int(np.count_nonzero(values >= level)))
        if level is None or level == math.inf or not (counts[-1] or known.is_wary):
            clippings.append(None)
            continue
        top, root = np.array(float(level)), math.sqrt(len(detector.planes))
        light, slope = (top, 1) if curve is None else (curve.decode(top), curve.slope(top))
        variance = variance_at(detector.planes[0].noise.law, root * float(light) / detector.scale)
        # Without a blur, what lies above the limit reaches no other pixel.
        seen = channel if valid is None else np.where(valid, channel, np.nan)
        hides_light = known.psf is not None and not is_flat_top(seen, level)
        sigma = rounded(math.sqrt(variance) * detector.scale / slope)
        clippings.append(Clipping(float(level), sigma, hides_light))
    return tuple(clippings), tuple(counts)


def _scale(pixels: Pixels, noise: Noise | str) -> float:
    """Return a power of two, by which division is exact, near the largest value."""
    values = pixels.values
    largest, size = float(abs(values).max()), abs(values)
    for axis in range(1 - values.ndim, 0):  # A defect has no neighbour that is anything like it.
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


def _given(law: Noise, light: np.ndarray, detector: Detector, rounding: float) -> Noise:
    """Return the user's law for scaled light, and no less than the data's rounding."""
    scale, curve = detector.scale, detector.encoding
    if curve is not None:  # Behind a tone curve, even noise grows with the light.
        values = curve.encode(light * scale)
        variance = (law.variance(values) * curve.slope(values) ** 2).mean()
        read_noise = math.sqrt(variance_at(law, 0)) * curve.slope(np.zeros(1))[0]
        gain = variance / max(scale * abs(light).mean(), 1e-30)
        law = Poisson(float(gain), read_noise=float(read_noise))
    level = math.sqrt(variance_at(law, scale)) / scale
    require(
        level < 1 / rounding,
        f"the noise is {level:.0g} times the largest value; give its level in the data's units",
    )
    return Gaussian(rounding / 10) if level < rounding / 10 else law.rescaled(1 / scale)
