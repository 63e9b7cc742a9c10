"""The two methods that choose among the others. Neither choice jumps as the data changes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from .base import Choice, Method
from .binned import Binned
from .calibrated import Calibrated
from .fitted import Fitted
from .layered import Layered, is_layered
from .learned import Learned
from .linear import Linear
from .points import bright_points
from .scene import Objection, Scene
from .trial import PARTS, tried

# In fewer pixels than this, under a hundred are hidden, which tell nothing.
_FEWEST_TO_TRY = 640


@dataclass(frozen=True)
class Classical(Method):
    """The calibrated rule as far as a floor matters, and for the rest the `usual` method."""

    usual: Method = field(default_factory=Fitted)

    name, allows_for_psf = "classical", True

    def decide(self, scene: Scene) -> Choice:
        need, words = scene.need_of_floor
        parts = round(PARTS * need)
        reason = words if parts else "the scene has light everywhere"
        if not isinstance(self.usual, Fitted):
            reason = self.usual.decide(scene).reason
        return _mixed(scene, [Calibrated(), self.usual], [parts, PARTS - parts], reason)

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        largest = Calibrated() if ndim == 3 and is_blurred else self.usual
        return largest.bytes_per_pixel(ndim, is_blurred, planes)


@dataclass(frozen=True)
class Auto(Method):
    """Each method gets at most the share that its objection leaves. A trial settles the rest."""

    name, allows_for_psf = "auto", True

    def decide(self, scene: Scene) -> Choice:
        network = Layered() if is_layered(scene) else Learned()
        scene = _with_need_of_auto(scene)
        objection, (need, floored) = network.objection(scene), scene.need_of_floor
        methods: list[Method] = [network, Fitted(), Calibrated()]
        most = [_share(method, scene) for method in methods]
        most[1] -= most[0]  # The fitted rule only stands in for the learned model, binned or not.
        reason = objection.words if most[0] < PARTS else "the image is within its range"
        reason = floored if round(PARTS * need) else reason
        calibrated = round(PARTS * need)
        if len(scene.planes) > 1:  # A trial is on joined colours, which that rule does not take.
            most[2] = calibrated
        if _can_try(scene) and not (len(scene.planes) > 1 and calibrated):
            linear = Linear().suited_to(scene)
            if faint := _share(linear, scene):
                coarse = [Binned(Learned()), Binned(Binned(Learned()))]
                methods += [linear, *coarse]
                most += [faint, *(min(faint, _share(method, scene)) for method in coarse)]
                most[1] = max(most[1] - max(most[-2:]), 0)
            if sum(most) > PARTS:
                pairs = [
                    (m if m is linear else m.suited_to(scene), n)
                    for m, n in zip(methods, most, strict=True)
                    if n
                ]
                methods, most = [method for method, _ in pairs], [parts for _, parts in pairs]
                words = "" if reason.startswith("the image is within") else f", and {reason}"
                reason = f"that predicted hidden pixels best{words}"
                return _mixed(scene, methods, tried(scene, methods, most), reason, is_suited=True)
        learned = min(most[0], PARTS - calibrated)
        return _mixed(
            scene, methods[:3], [learned, PARTS - learned - calibrated, calibrated], reason
        )

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        largest = Learned() if ndim == 2 else Classical()
        return largest.bytes_per_pixel(ndim, is_blurred, planes)


def _with_need_of_auto(scene: Scene) -> Scene:
    """Return the scene with the need of a floor that it has if the learned model is at hand.

    Unlike the fitted rule, that model restores blurred objects on a dark ground better than the
    calibrated rule does. It rings only round points.
    """
    if scene.psf is None or len(scene.shape) != 2 or len(scene.planes) > 1:
        return scene
    needs, (weight, words) = [bright_points(scene.planes[0], scene.psf)], scene.need_of_floor
    if weight:
        unfit = Learned().objection(replace(scene, need=Objection(0.0, ""))).weight
        needs = [replace(scene, psf=None).need_of_floor, *needs, Objection(weight * unfit, words)]
    return replace(scene, need=max(needs, key=lambda need: need.weight))


def _share(method: Method, scene: Scene) -> int:
    return round(PARTS * (1 - method.objection(scene).weight))


def _can_try(scene: Scene) -> bool:
    is_white = all(noise.spectrum is None for noise in scene.noises)
    return is_white and scene.options.upscale == 1 and scene.sample.size >= _FEWEST_TO_TRY


def _mixed(
    scene: Scene,
    methods: Sequence[Method],
    parts: Sequence[int],
    reason: str,
    is_suited: bool = False,
) -> Choice:
    """Return the methods that have a part, the largest first."""
    order = sorted((i for i in range(len(parts)) if parts[i]), key=lambda i: -parts[i])
    chosen = tuple(methods[i] if is_suited else methods[i].suited_to(scene) for i in order)
    return Choice(chosen, tuple(parts[i] / PARTS for i in order), reason)
