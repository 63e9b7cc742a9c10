"""Deciding for one plane: its noise, its bad pixels, its method and its floor."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import both
from ..methods.calibrated import starting_steps
from ..methods.coarse import has_fine_detail
from ..methods.observation import LEAST_CONTRAST
from ..methods.photographic import needs_squares
from ..noise.bad_pixels import Sharpness, outliers
from ..noise.description import Description, describe
from ..noise.estimation import sample_of
from ..noise.floor import darkness, no_light
from ..noise.laws import Gaussian, Laplace, Noise, Poisson, levels_of, variance_at, with_levels
from ..psf.intake import Blur
from ..psf.mismatch import mismatch_variance
from .choice import Scene, choose_method
from .pixels import Pixels
from .plan import PlanePlan
from .request import Request

# If more pixels than this share look too sharp, it is the scene that is sharper than the PSF.
_MOST_OUTLIERS = 0.12
# No real blur is known so well that less noise than this share of the contrast can be relied on.
_MODEL_ERROR = 0.015
_FEW_HOLES = 0.999


@dataclass(frozen=True)
class PlaneSurvey:
    """The circumstances of one plane.

    Attributes:
        scale: The unit in which it is restored.
        blank: How many of its pixels are blank.
        is_wary: Whether faults may turn up that the sample does not show.
        is_colour: Whether it is a part of a picture whose colours are restored jointly.
    """

    request: Request
    blur: Blur
    scale: float
    blank: int
    is_wary: bool
    is_colour: bool

    def plan(
        self, pixels: Pixels, noise: Noise | str, brightness: PlanePlan | None = None
    ) -> PlanePlan:
        """For a colour difference, `brightness` is the plan of the picture's first plane."""
        options, pixels = self.request.options, pixels.scaled(self.scale)
        psf = None if self.blur.psf is None else _binned(self.blur.psf, options.upscale)
        described, origin = self._noise(pixels, psf, noise, brightness)
        screen, bad = self._screen(pixels, psf, described)
        values, valid = pixels.values, both(pixels.valid, None if bad is None else ~bad)

        law, seen = described.law, sample_of(values, valid).astype(float)
        variance = variance_at(law, seen.mean())
        sigma, white = math.sqrt(variance), variance * float(described.harm)
        contrast = math.sqrt(max(seen.var() - variance, LEAST_CONTRAST**2 * variance))
        if brightness is None:
            missing = 0 if valid is None else 1 - valid.sum() / (valid.size - self.blank)
            (skew, height), shape = darkness(values, valid), self.request.layout.spatial
            level = math.sqrt(white) / contrast
            scene = Scene(shape, law, level, skew, height / sigma, missing, self.is_colour)
            method, reason = choose_method(options, scene, self.blur)
            has_ground = method == "calibrated" and options.floor == "auto" and scene.has_ground
        else:
            method, reason, has_ground = brightness.method, brightness.reason, False

        error = 0.0
        if method in ("fitted", "learned") and psf is not None and psf.ndim == 2:
            error = mismatch_variance(values, valid, psf, white)
            origin += ", allowing for a PSF that is too wide or of the wrong shape" * (error > 0)
            if isinstance(noise, str):
                error = max(error, (_MODEL_ERROR * contrast) ** 2 - white)
        # The colour of a large photograph is seldom as fine as its brightness.
        may_halve = brightness is not None and method == "fitted" and max(options.upscale) == 1
        may_halve &= options.tile == "auto" and any(self.request.tiling.margins)
        steps = 0
        if method == "calibrated" and psf is not None:
            steps = starting_steps(np.ptp(seen) / sigma, float((psf**2).sum()))
        return PlanePlan(
            scale=self.scale,
            noise=replace(described, error=_round(error)),
            origin=origin,
            method=method,
            reason=reason,
            mean=_round(law.signal(seen.mean(keepdims=True))[0]),
            contrast=_round(contrast),
            sigma=_round(sigma),
            least=None if brightness else self._least(law, seen, noise, method),
            is_coarse=may_halve and not has_fine_detail(values, white + error),
            has_holes=valid is not None and bool(valid.mean() < _FEW_HOLES),
            has_ground=has_ground,
            steps=steps,
            extents=self.blur.extents,
            screen=screen,
            outliers=0 if bad is None else int(bad.sum()),
        )

    def _noise(
        self,
        pixels: Pixels,
        psf: np.ndarray | None,
        noise: Noise | str,
        brightness: PlanePlan | None,
    ) -> tuple[Description, str]:
        """Return the description, and where it came from."""
        values, valid, clipped, measured = pixels
        if not isinstance(noise, str):
            return Description(_allowing_negatives(noise, values)), "given"
        usable = both(valid, None if clipped is None else ~clipped)
        usable = valid if usable is None or not usable.any() else usable
        if noise == "auto" and needs_squares(self.request.options.method):
            noise = "gaussian"
        like = brightness and replace(brightness.noise, law=Gaussian(brightness.sigma))
        found = describe(values, usable, psf, noise, measured=measured, brightness=like)
        found = _rounded(replace(found, law=_allowing_negatives(found.law, values)))
        return found, "estimated" if measured is None else "given for each pixel"

    def _screen(
        self, pixels: Pixels, psf: np.ndarray | None, noise: Description
    ) -> tuple[Sharpness | None, np.ndarray | None]:
        """Return what tells bad pixels from the scene, if they are to be looked for, and any."""
        values, valid, _, measured = pixels
        # Laplace noise has outliers by nature, and a spike in a signal may be its whole point.
        can_tell = not isinstance(noise.law, Laplace) and (psf is not None or values.ndim > 1)
        if not (self.request.options.bad_pixels and can_tell):
            return None, None
        levels = np.unique(sample_of(values, valid)[::8])
        step = float(np.diff(levels).min(initial=np.ptp(levels)))
        sharpness = Sharpness.of(psf)._replace(step=step)
        variance = replace(noise, measured=measured).variance
        bad = outliers(values, valid, variance, sharpness, values.ndim)
        if bad.mean() > _MOST_OUTLIERS:
            return None, None
        return (sharpness, bad) if bad.any() else (sharpness if self.is_wary else None, None)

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
    return replace(
        noise, law=with_levels(noise.law, levels), spectrum=spectrum, harm=_round(noise.harm)
    )


def _round(value: Any) -> float:
    """Keep six digits. A decision is then constant near the data, as gradients assume."""
    return float(f"{value:.6g}")
