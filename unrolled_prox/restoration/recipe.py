"""What is decided once for a whole image, so that all of its tiles are treated alike."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import require
from ..functions.fidelity import valid_mean
from ..methods.observation import Statistics
from ..noise.compression import BLOCK, compression_variance
from ..noise.estimation import estimate_noise
from ..noise.laws import Gaussian, Noise, Poisson, levels_of, with_levels
from ..psf.intake import Blur
from . import colour
from .items import Item
from .pixels import Pixels
from .routes import Route, choose_route
from .scene import Scene
from .settings import Settings
from .tiles import take

logger = logging.getLogger("unrolled_prox")

# A larger image is judged by a mosaic of patches with this many pixels in all.
_MOST_SURVEYED = 2**22
_PATCH_SIDES = (4096, 128, 32)


class PlaneRecipe(NamedTuple):
    """How to restore one plane, after division by `scale`, which keeps its squares in range."""

    scale: float
    noise: Noise
    statistics: Statistics
    mean: Tensor
    scene: Scene
    blur: Blur
    route: Route


class Recipe(NamedTuple):
    """How to restore one item. If it `is_joint`, the planes are those of `to_opponent`."""

    planes: list[PlaneRecipe]
    is_joint: bool
    saturation: float | None


def mosaic(array: Any, ndim: int) -> Any:
    """Return an array whole if it is small, and otherwise evenly spread patches of it."""
    shape, side = array.shape[-ndim:], _PATCH_SIDES[ndim - 1]
    counts = [math.ceil(n / side) for n in shape]

    def lengths() -> list[int]:
        return [min(n, count * side) for n, count in zip(shape, counts, strict=True)]

    while math.prod(lengths()) > _MOST_SURVEYED:
        counts[counts.index(max(counts))] -= 1
    indices: list[slice | np.ndarray] = []
    for n, count in zip(shape, counts, strict=True):
        starts = ((np.arange(count) + 0.5) * n / count - side / 2).astype(int)
        starts -= starts % BLOCK
        runs = (starts[:, None] + np.arange(side)).ravel()
        indices.append(slice(None) if count * side >= n else runs)
    return take(array, indices)


def survey(data: Any, mask: Any, item: Item, settings: Settings) -> Recipe:
    """Return the recipe for one item, given the `mosaic` of its `(channel, *spatial)` pixels."""
    with torch.autocast(settings.device.type, enabled=False):  # Half precision is noise too.
        return _survey(data, mask, item, settings)


def _survey(data: Any, mask: Any, item: Item, settings: Settings) -> Recipe:
    saturation = _integer_limit(data) if settings.saturation is None else settings.saturation
    pixels = Pixels.read(data, mask, saturation, settings.device)
    require(
        pixels.valid is None or pixels.valid.flatten(1).any(1),
        f"{item.label}the image has no valid pixel: all are masked, NaN or infinite",
    )
    if item.is_colour and colour.can_join(pixels, item.noises):
        noises = colour.opponent_noises(item.noises[0], pixels)
        bright, *differences = colour.to_opponent(pixels).split()
        first, notes = _survey_plane(bright, noises[0], item.blurs[0], settings)
        # A floor under each colour is worth more to a field of stars than smooth colour is.
        if first.route in ("learned", "default"):
            rest = [
                _survey_plane(plane, noise, first.blur, settings, brightness=first)[0]
                for plane, noise in zip(differences, noises[1:], strict=True)
            ]
            _report(f"{item.label}colours restored jointly; in their brightness, ", notes)
            return Recipe([first, *rest], True, saturation)
    planes = []
    for channel, plane in enumerate(pixels.split()):
        recipe, notes = _survey_plane(plane, item.noises[channel], item.blurs[channel], settings)
        _report(item.label + (f"channel {channel}: " if len(data) > 1 else ""), notes)
        planes.append(recipe)
    return Recipe(planes, False, saturation)


def _survey_plane(
    pixels: Pixels,
    noise: Noise | str,
    blur: Blur,
    settings: Settings,
    brightness: PlaneRecipe | None = None,
) -> tuple[PlaneRecipe, list[str]]:
    """Return the recipe for a `(1, *spatial)` plane, and the choices in words.

    For a colour difference, `brightness` is the recipe of the picture's first plane.
    """
    scale = _scale(pixels.values, noise) if brightness is None else brightness.scale
    values, valid = pixels.values[0] / scale, None if pixels.valid is None else pixels.valid[0]
    origin = "estimated" if isinstance(noise, str) else "given"
    if isinstance(noise, str):
        usable = valid
        if pixels.clipped is not None:
            usable = ~pixels.clipped[0] if valid is None else valid & ~pixels.clipped[0]
        usable = valid if usable is None or not usable.any() else usable
        least: Tensor | float = 0.0
        if brightness is not None:
            # Cameras and JPEG smooth the colour, which hides its noise without removing it.
            least = brightness.statistics.sigma[0] ** 2
        elif blur.psf is not None and (least := compression_variance(values)):
            origin = "estimated, allowing for JPEG blocks"
        name = "gaussian" if noise == "auto" and settings.needs_squares else noise
        noise = estimate_noise(values, usable, name, least)
    else:
        noise = _within_precision(noise, scale, values)
    noise = _allowing_negatives(noise, values)
    mask = None if valid is None else valid[None, None]
    statistics = Statistics.of(values[None, None], noise, mask)
    signal = noise.signal(values[None, None])
    mean = valid_mean(signal, mask)[0]
    psf = None if blur.psf is None else blur.psf.to(values)
    coarse = psf if psf is None else _binned(psf, settings.upscale)
    scene = Scene.of(signal[0, 0], valid, coarse, noise, statistics)
    if brightness is not None:
        return PlaneRecipe(scale, noise, statistics, mean, scene, blur, brightness.route), []
    missing = 0.0 if valid is None else 1 - float(valid.sum()) / valid.numel()
    route, reason = choose_route(settings, noise, statistics, scene, blur, values.shape, missing)
    notes = []
    if logger.isEnabledFor(logging.INFO):
        notes = [f"noise {origin}: {_described(noise, scale)}", f"method: {reason}"]
    return PlaneRecipe(scale, noise, statistics, mean, scene, blur, route), notes


def _integer_limit(data: Any) -> float | None:
    """Return where whole numbers saturate: at their type's limit, or at that of fewer bits."""
    if isinstance(data, Tensor):
        if data.is_floating_point() or data.dtype == torch.bool:
            return None
        data = data.cpu().numpy()
    if data.dtype.kind not in "iu":
        return None
    top = int(data.max())
    return float(top if top in (255, 1023, 4095, 16383, 65535) else np.iinfo(data.dtype).max)


def _scale(values: Tensor, noise: Noise | str) -> float:
    """Return a power of two, by which division is exact, near the largest value."""
    low, high = torch.aminmax(values.detach())
    largest = max(-float(low), float(high))
    if largest == 0 and not isinstance(noise, str):
        largest = math.sqrt(noise.variance(torch.zeros(1, dtype=torch.float64)).item())
    # An image of zeros takes the least scale, so that its result is zero to any precision.
    least = torch.finfo(values.dtype).tiny ** 0.99
    return 2.0 ** math.floor(math.log2(max(largest, least)))


def _within_precision(noise: Noise, scale: float, values: Tensor) -> Noise:
    """Return given noise in units of `scale`; if it is far below the data's rounding, that."""
    peak = torch.tensor([scale], dtype=torch.float64)
    level = math.sqrt(noise.variance(peak).item()) / scale
    eps = torch.finfo(values.dtype).eps
    require(
        level < 1 / eps,
        f"the noise is {level:.0g} times the largest value; give its level in the data's units",
    )
    return Gaussian(eps / 10) if level < eps / 10 else noise.rescaled(1 / scale)


def _allowing_negatives(noise: Noise, values: Tensor) -> Noise:
    """Explain negative counts by read noise, if the model has none."""
    if not isinstance(noise, Poisson) or isinstance(noise.read_noise, Tensor) or noise.read_noise:
        return noise
    below = (values - noise.offset).clamp_max(0)
    if not below.any():
        return noise
    return with_levels(noise, {"read_noise": (below.square().sum() / below.count_nonzero()).sqrt()})


def _binned(psf: Tensor, factors: Sequence[int]) -> Tensor:
    """Return the PSF on the observed grid."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            psf = torch.stack([part.sum(axis) for part in psf.split(factor, axis)], axis)
    return psf


def _described(noise: Noise, scale: float) -> str:
    exact = {k: v.detach().double() for k, v in levels_of(noise).items() if isinstance(v, Tensor)}
    levels = levels_of(with_levels(noise, exact).rescaled(scale))
    shown = (f"{name}={float(value):.4g}" for name, value in levels.items() if value)
    return f"{type(noise).__name__}({', '.join(shown)})"


def _report(label: str, notes: Sequence[str]) -> None:
    for note in notes:
        logger.info("%s%s", label, note)
