"""Which method suits an image, and what each costs in memory."""

import math
import warnings
from typing import Literal

from .._checks import require
from ..learning.unrolled import Unrolled
from ..methods.model import Model
from ..methods.observation import Statistics
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from ..psf.intake import Blur
from ..solvers.base import Solver
from ..solvers.ppxa_plus import PPXAPlus
from .scene import Scene
from .settings import Settings

# A network; `Rule`'s problem; or one of `PositiveRule`'s.
Route = Literal["learned", "default", "sparse", "volume"]

# The range of the shipped model's training. Noise is a share of the contrast.
_LEAST_NOISE, _MOST_NOISE, _MOST_PHOTON_NOISE = 0.0025, 3.0, 1.5
_WIDEST_PSF = 27
_MOST_MISSING = 0.5
# The model is worse than the classical solver near an open border. Once the PSF is this share of a
# side, that often outweighs its gain inside.
_WIDEST_RIM = 0.1
# From this skew on, a floor beats the dual tree.
_SPARSE_SKEW = 2.0
# From either of these on, a sparse scene is one of stars, beads or very thin fibres.
_POINTS_WHITENESS, _POINTS_SKEW = 0.65, 6.0

# Measured peaks for each pixel of the grid in float32, by the number of spatial axes.
_BYTES_PER_PIXEL = (400, 600, 600)

_NAMES: dict[Route, str] = {
    "learned": "learned",
    "default": "classical",
    "sparse": "classical, for a sparse scene",
    "volume": "classical, for a volume",
}


def choose_route(
    settings: Settings,
    noise: Noise,
    statistics: Statistics,
    scene: Scene,
    blur: Blur,
    shape: tuple[int, ...],
    missing: float,
) -> tuple[Route, str]:
    """Return the route for one plane, of which the share `missing` is invalid, and its name."""
    method, ndim = settings.method, len(blur.widths)
    if isinstance(method, Model):
        return "learned", "the given model"
    if isinstance(method, Unrolled) or (
        isinstance(method, Solver) and type(method) is not PPXAPlus
    ):
        return "default", type(method).__name__
    is_sparse = bool(scene.is_dark & (scene.skew > _SPARSE_SKEW))
    # A floor does nothing for a volume that has neither blur nor a dark ground.
    is_floored = ndim == 3 and (max(blur.widths) > 1 or bool(scene.is_dark))
    classical: Route = "volume" if is_floored else "sparse" if is_sparse else "default"
    if isinstance(method, Solver):
        # Step sizes of the user's own are for the terms of the default problem.
        route = classical if method.eta is None and method.form == "analysis" else "default"
        return route, _NAMES[route].replace("classical", "PPXAPlus")
    if method == "classical" or settings.sets_stopping:
        return classical, _NAMES[classical]
    obstacle = _outside_training(settings, noise, statistics, blur, missing)
    if method == "learned":
        require(ndim == 2, f'the learned model is for 2-D images, not {ndim}-D; use method="auto"')
        if obstacle:
            warnings.warn(f"{obstacle}; the classical method may do better", stacklevel=2)
        return "learned", _NAMES["learned"]
    rim = max((width - 1) / length for width, length in zip(blur.widths, shape, strict=True))
    if not obstacle and settings.boundary == "open" and rim > _WIDEST_RIM:
        obstacle = "the learned model is worse when so much of an image is near its border"
    if is_sparse and (scene.whiteness > _POINTS_WHITENESS or scene.skew > _POINTS_SKEW):
        obstacle = "the learned model is worse for points of light"
    if obstacle:
        return classical, f"{_NAMES[classical]}, because {obstacle}"
    return "learned", _NAMES["learned"]


def bytes_needed(shape: tuple[int, ...], itemsize: int) -> float:
    """Return the working memory of the costliest route, for one plane on a grid of this shape."""
    return math.prod(shape) * _BYTES_PER_PIXEL[len(shape) - 1] * itemsize / 4


def _outside_training(
    settings: Settings, noise: Noise, statistics: Statistics, blur: Blur, missing: float
) -> str | None:
    """Return the first reason why the shipped model does not apply, if there is one."""
    if len(blur.widths) != 2:
        return "the learned model is for 2-D images"
    most = _MOST_PHOTON_NOISE if isinstance(noise, Poisson) else _MOST_NOISE
    limits = {
        f"{type(noise).__name__} noise": type(noise) not in (Gaussian, Poisson, Laplace),
        "so little noise": statistics.sigma < _LEAST_NOISE * statistics.contrast,
        "so much noise": statistics.sigma > most * statistics.contrast,
        "so wide a PSF": max(blur.widths) > _WIDEST_PSF,
        "upscaling": max(settings.upscale) > 1,
        "so many missing pixels": missing > _MOST_MISSING,
        "oblong pixels": settings.spacing is not None,
    }
    exceeded = (f"the learned model was not trained for {what}" for what in limits if limits[what])
    return next(exceeded, None)
