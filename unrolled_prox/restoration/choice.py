"""Which method suits an image, and what that costs in memory."""

import warnings
from typing import NamedTuple

from .._checks import require
from ..methods.model import Model
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from ..psf.intake import Blur
from ..solvers.ppxa_plus import PPXAPlus
from .options import Options
from .plan import Method

# The range of the shipped model's training. Noise is a share of the contrast.
_LEAST_NOISE, _MOST_NOISE, _MOST_PHOTON_NOISE = 0.0025, 3.0, 1.5
_WIDEST_PSF = 27
_MOST_MISSING = 0.5
# Once the PSF is this share of a side, so many pixels depend on the scene beyond an open border
# that the model often loses to the classical solver.
_WIDEST_RIM = 0.1
# Points of light skew the histogram as no photograph does. Objects on a ground skew it less, and
# leave a third of the image within this many times the noise of its darkest part.
_POINTS_SKEW, _OBJECTS_SKEW, _ON_THE_GROUND = 5.0, 1.5, 2.0


class Scene(NamedTuple):
    """What the choice depends on.

    Attributes:
        shape: The whole image's.
        law: Its noise.
        noise: That noise's standard deviation over the contrast.
        skew: As `noise.floor.darkness` gives it.
        height: Likewise, over the noise's standard deviation.
        missing: The share of the pixels that are holes.
        is_colour: Whether it is the brightness of a colour picture.
    """

    shape: tuple[int, ...]
    law: Noise
    noise: float
    skew: float
    height: float
    missing: float
    is_colour: bool

    @property
    def has_ground(self) -> bool:
        """Whether its darkest parts are one level, and not just the scene's own shadows."""
        is_light = isinstance(self.law, Poisson)
        return is_light or self.height < _ON_THE_GROUND or self.skew > _OBJECTS_SKEW


def choose_method(options: Options, scene: Scene, blur: Blur) -> tuple[Method, str]:
    """Return the method for one plane, and the reason in words."""
    method, ndim = options.method, len(scene.shape)
    if method == "richardson-lucy":
        return "richardson-lucy", "it was asked for"
    floored = _floored(scene, blur)
    if not isinstance(method, str):
        reason = f"{type(method).__name__} was asked for"
        return "calibrated" if floored and _suits_any_rule(method) else "given", reason
    obstacle = _outside_training(options, scene, blur)
    if method == "learned":
        require(ndim == 2, f'the learned model is for 2-D images, not {ndim}-D; use method="auto"')
        if obstacle:
            warnings.warn(f"{obstacle}; the classical method may do better", stacklevel=2)
        return "learned", "it was asked for"
    if floored:
        return "calibrated", floored
    if method == "classical" or options.sets_stopping:
        return "fitted", "the scene has light everywhere"
    rim = max((width - 1) / length for width, length in zip(blur.widths, scene.shape, strict=True))
    if not obstacle and options.boundary == "open" and rim > _WIDEST_RIM:
        obstacle = "the learned model can lose when so much of an image is near its border"
    return ("fitted", obstacle) if obstacle else ("learned", "the image is within its range")


def bytes_per_pixel(options: Options, ndim: int, is_blurred: bool, is_colour: bool) -> float:
    """Return the measured peak for each pixel of the grid in float32, whatever the scene."""
    method = options.method
    is_calibrated = (
        ndim == 3 and is_blurred and (isinstance(method, str) or _suits_any_rule(method))
    )
    is_shipped = method in ("auto", "learned") and ndim == 2 and not options.sets_stopping
    if is_shipped or (isinstance(method, Model) and method.config["corrected"]):
        return 1700 if is_colour else 900  # A picture's three planes are solved at once.
    return 160 if is_calibrated else 400 if ndim == 1 else 600


def _suits_any_rule(method: object) -> bool:
    """Step sizes of the user's own, and other solvers, are for the fitted rule's terms."""
    return type(method) is PPXAPlus and method.eta is None and method.form == "analysis"


def _floored(scene: Scene, blur: Blur) -> str | None:
    """Return why a floor matters to this scene, if it does."""
    if len(scene.shape) == 3 and blur.psf is not None:
        return "it is a blurred volume"
    if scene.skew > _POINTS_SKEW:
        return "it shows points of light"
    # Smooth colour is worth more to a night photograph than a floor is.
    is_dark = scene.skew > _OBJECTS_SKEW and scene.height < _ON_THE_GROUND
    if is_dark and blur.psf is not None and not scene.is_colour:
        return "it shows blurred objects on a dark ground"
    return None


def _outside_training(options: Options, scene: Scene, blur: Blur) -> str | None:
    """Return the first reason why the shipped model does not apply, if there is one."""
    if len(scene.shape) != 2:
        return "the learned model is for 2-D images"
    most = _MOST_PHOTON_NOISE if isinstance(scene.law, Poisson) else _MOST_NOISE
    limits = {
        f"{type(scene.law).__name__} noise": type(scene.law) not in (Gaussian, Poisson, Laplace),
        "so little noise": scene.noise < _LEAST_NOISE,
        "so much noise": scene.noise > most,
        "so wide a PSF": max(blur.widths) > _WIDEST_PSF,
        "upscaling": max(options.upscale) > 1,
        "so many missing pixels": scene.missing > _MOST_MISSING,
        "oblong pixels": options.spacing is not None,
    }
    exceeded = (f"the learned model was not trained for {what}" for what in limits if limits[what])
    return next(exceeded, None)
