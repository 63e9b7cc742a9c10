"""Networks that unroll the fitted rule: the shipped model, and the user's own."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._checks import require
from ..imaging.light import Estimate
from ..imaging.view import View
from ..learning.unrolled import Unrolled
from ..noise.laws import Gaussian, Laplace, Poisson
from .base import Choice, Method, Objection, Run
from .fitted import Fitted, estimates, needs_squares
from .model import Model
from .scene import Scene, beyond
from .white_noise import as_white

# The range of the shipped model's training. Noise is a share of the contrast.
_LEAST_NOISE, _MOST_NOISE, _MOST_PHOTON_NOISE = 0.0025, 3.0, 1.5
_WIDEST_PSF, _LEAST_SIDE = 27, 40
_MOST_MISSING, _MOST_UPSCALING = 0.9, 4
# With more of the pixels missing, the deeper model is the better one.
_FEW_MISSING = 0.25
# Once the PSF is the first of these shares of a side, so many pixels depend on the scene beyond an
# open border that the deeper model adds 0.2 dB. From the second on, it is the better one alone.
_NARROW_RIM, _WIDE_RIM = 1 / 30, 0.1


@dataclass(frozen=True)
class Learned(Method):
    """The shipped model, or the deeper one for operators if it `is_deep`.

    With `is_both`, it is the mean of the two, which loses to neither where they are about level.
    """

    is_deep: bool = False
    is_both: bool = False

    name, label, allows_for_psf, iterates = "learned", "learned", True, False

    @property
    def networks(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("shipped", "deep") if self.is_both else ("deep" if self.is_deep else "shipped",)

    def suited_to(self, scene: Scene) -> "Learned":
        options, noise = scene.options, scene.noises[0]
        # The deeper model reads no spectrum and no long tails, and a rim is not worth those.
        is_plain = noise.spectrum is None and not isinstance(noise.law, Laplace)
        rim = _rim(scene) * is_plain
        has_gaps = options.upscale > 1 or scene.missing > _FEW_MISSING
        if options.varies or has_gaps or rim > _WIDE_RIM:
            return Learned(is_deep=True)
        # Nor did it learn from inexact PSFs.
        return Learned(is_both=rim > _NARROW_RIM and not noise.error)

    def for_unlike_colours(self) -> "Learned":
        return Learned(is_deep=True)

    def objection(self, scene: Scene) -> Objection:
        objections = _outside_training(scene), Fitted().objection(scene)
        weight = max(objection.weight for objection in objections)
        return Objection(weight, next(o.words for o in objections if 2 * o.weight >= weight))

    def decide(self, scene: Scene) -> Choice:
        ndim, objection = len(scene.shape), _outside_training(scene)
        require(
            ndim == 2,
            f"the learned model is for 2-D images, not {ndim}-D, though it denoises stacks;"
            ' use method="auto"',
        )
        if objection.weight:
            warnings.warn(f'{objection.words}; method="auto" may do better', stacklevel=2)
        return super().decide(scene)

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 1700 if planes > 1 else 900

    def __call__(self, view: View, run: Run) -> Estimate:
        if not self.is_both:
            return by_network(view, getattr(run.networks, self.networks[0]), run)
        deep, report = by_network(view, run.networks.deep, run._replace(report=None)), run.report

        def mean(quick: Estimate) -> Estimate:
            scene, predicted = ((a + b) / 2 for a, b in zip(quick[:2], deep[:2], strict=True))
            return quick._replace(scene=scene, predicted=predicted)

        wrapped = report and (lambda count, quick: report(count, lambda: mean(quick())))
        return mean(by_network(view, run.networks.shipped, run._replace(report=wrapped)))


@dataclass(frozen=True)
class Given(Method):
    """The user's solver or network, on the fitted rule's problem.

    Attributes:
        title: The name of its class.
        is_corrected: Whether it is a model that reads a picture's planes together.
        as_operator: Whether it also does so if each colour was seen differently.
        has_floor: Whether the user gave one. It is held to no other.
    """

    title: str
    is_corrected: bool = False
    as_operator: bool = False
    has_floor: bool = False

    name, label, iterates, networks = "given", "given", False, ("rule",)

    def suited_to(self, scene: Scene) -> "Given":
        return replace(self, has_floor=not scene.options.finds_floor)

    def for_unlike_colours(self) -> "Given | None":
        return self if self.is_corrected and self.as_operator else None

    def decide(self, scene: Scene) -> Choice:
        return super().decide(scene)._replace(reason=f"{self.title} was asked for")

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        alike = Learned() if self.is_corrected else Fitted()
        return alike.bytes_per_pixel(ndim, is_blurred, planes)

    def __call__(self, view: View, run: Run) -> Estimate:
        view, given = view if self.has_floor else view._replace(least=None), run.networks.given
        if isinstance(given, Model | Unrolled):
            return by_network(view, given, run)
        return Fitted()(view, run)


def by_network(view: View, network: Model | Unrolled, run: Run) -> Estimate:
    """Return a network's estimate. A `Model` has a rule of its own."""
    strength, unrolled = run.strength, network.network if isinstance(network, Model) else network
    if isinstance(network, Model) and network.config["corrected"] and strength != 1:
        # Its correction is no penalty, and follows only the noise that it is told of.
        view, strength = view._replace(noise=view.noise.stronger(strength)), 1
    as_operator = isinstance(network, Model) and network.config["as_operator"]
    normalised = as_white(view, is_plain=needs_squares(unrolled.solver), as_operator=as_operator)
    estimate = estimates(view, normalised)
    with reporting(unrolled, run, estimate):
        if isinstance(network, Model):
            return estimate(network.estimate(normalised, strength))
        return estimate(network(*run.networks.rule(normalised, strength)))


def _rim(scene: Scene) -> float:
    """Return the largest share of a side whose pixels depend on the scene beyond the border."""
    rim = max((width - 1) / n for width, n in zip(scene.options.widths, scene.shape, strict=True))
    return rim if scene.options.boundary == "open" else 0.0


def _past(value: float, limit: float) -> float:
    """Return 0 up to a limit, and 1 from twice that on."""
    return beyond(value, limit * 2**0.5)


def _outside_training(scene: Scene) -> Objection:
    if len(scene.shape) != 2:
        return Objection(1.0, "the learned model is for 2-D images")
    law, options = scene.noises[0].law, scene.options
    most = _MOST_PHOTON_NOISE if isinstance(law, Poisson) else _MOST_NOISE
    has_wide_rim = _rim(scene) > _WIDE_RIM
    limits = {
        f"{type(law).__name__} noise": type(law) not in (Gaussian, Poisson, Laplace),
        "so much upscaling": options.upscale > _MOST_UPSCALING,
        "so small a blurred image": _past(_LEAST_SIDE, min(scene.shape)) * has_wide_rim,
        "oblong pixels": options.spacing is not None,
        "so little noise": _past(_LEAST_NOISE, scene.noise),
        "so much noise": _past(scene.noise, most),
        # Squared, as it fails quickly past this.
        "so wide a PSF": _past(max(options.widths) ** 2, _WIDEST_PSF**2),
        "so many missing pixels": _past(1 - _MOST_MISSING, max(1 - scene.missing, 1e-9)),
    }
    what = max(limits, key=limits.__getitem__)
    return Objection(float(limits[what]), f"the learned model was not trained for {what}")


@contextmanager
def reporting(
    network: Unrolled, run: Run, estimate: Callable[[Tensor], Estimate]
) -> Iterator[None]:
    """Report after each layer. Other threads may be running the same network."""
    if run.report is None:
        yield
        return
    thread, layers = threading.get_ident(), iter(range(1, network.layers + 1))

    def hook(solver: Any, arguments: Any, state: Any) -> None:
        if threading.get_ident() == thread:
            run.reached(next(layers), estimate, state.x)

    with network.solver.register_forward_hook(hook):
        yield
