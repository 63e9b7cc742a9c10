"""A config's noise, from the units that it was given in to those of training: white at 255."""

import logging
import math
from dataclasses import replace

from torch import Tensor

from .._checks import require
from ..noise.laws import Noise, levels_of, variance_at
from ..noise.pixels import Raw
from ..noise.survey import Known, survey_detector
from .datasets import WHITE, white_of
from .degradations import Degradation, Degrader, degrade
from .sources import Source

logger = logging.getLogger(__name__)

# A stated noise that is further than this factor from the measured one is worth a warning.
_TOLERANCE = 3.0


def at_white(settings: Degradation, source: Source, ndim: int) -> tuple[Degradation, float | None]:
    """Return the settings for white at 255, and the files' white, or None for each one's own."""
    first = (source.clean or source.observed or [])[0]
    white = source.white or white_of(first)
    units: str | None = settings.units
    if source.observed is None:
        require(settings.level != "auto", "degradation.level: auto needs observed images")
    elif settings.level == "auto":
        kind = "auto" if settings.noise == "gaussian" else settings.noise
        law = _measured(source.observed[0], ndim, kind)[0]
        level, *_ = (levels := levels_of(law)).values()
        extras = {name: levels.get(name, 0.0) for name in ("read_noise", "offset")}
        settings = replace(settings, noise=type(law).__name__.lower(), level=level, **extras)  # type: ignore[arg-type]
        units = "file"
    else:
        units = _checked_units(settings, source, white, ndim)
    if units != "file":
        return settings, source.white if source.clean is not None else white
    factor, (low, high) = WHITE / white, settings.levels
    extras = {name: factor * getattr(settings, name) for name in ("read_noise", "offset")}
    return replace(settings, level=(factor * low, factor * high), units="white", **extras), white


def _checked_units(settings: Degradation, source: Source, white: float, ndim: int) -> str:
    """Return the units in which the stated noise is nearest to that of the first observation."""
    assert source.observed is not None
    (measured, mean), stated = (
        _measured(source.observed[0], ndim, "gaussian"),
        settings.law(settings.levels[0]),
    )
    found = math.sqrt(variance_at(measured, mean))
    if source.clean is not None:  # A scene can look like noise, but not to its own truth.
        found = min(found, _misfit(source.clean[0], source.observed[0], settings, ndim))
    readings = {"white": stated.rescaled(white / WHITE), "file": stated}
    sigmas = {units: math.sqrt(variance_at(law, mean)) for units, law in readings.items()}
    misfits = {
        units: abs(math.log(sigma / (found + 1e-9 * white))) for units, sigma in sigmas.items()
    }
    units: str = settings.units or min(misfits, key=misfits.__getitem__)
    if misfits[units] > math.log(_TOLERANCE):
        logger.warning(
            "degradation.level gives σ = %.3g in the files' units, but %s has about %.3g; "
            "degradation.level: auto estimates it",
            sigmas[units],
            source.observed.names[0],
            found,
        )
    return units


def _measured(image: Tensor, ndim: int, kind: str) -> tuple[Noise, float]:
    """Return the noise of an image, and its mean."""
    plane = _middle(image, ndim).numpy()
    detector = survey_detector(Raw(plane[None, None]), Known(kind)).detector
    return detector.planes[0].noise.law.rescaled(detector.scale), float(plane.mean())


def _misfit(clean: Tensor, observed: Tensor, settings: Degradation, ndim: int) -> float:
    """Return the standard deviation of what the blurred truth leaves of an observation."""
    truth, seen = (_middle(image, ndim)[None, None] for image in (clean, observed))
    psf = Degrader(settings, ndim).psf
    if truth.shape != seen.shape or psf is None:
        return math.inf
    return float((degrade(truth, psf, None, "open")[1] - degrade(seen, psf, None, "open")[0]).std())


def _middle(image: Tensor, ndim: int) -> Tensor:
    """Return an image's middle colour and plane."""
    while image.ndim > ndim:
        image = image[(len(image) - 1) // 2]
    return image.double()
