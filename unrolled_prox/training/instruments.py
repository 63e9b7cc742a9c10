"""Simulated instruments that are more than one kernel: what the model for operators trains on."""

import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..imaging.forward import Boundary, Instrument, centred
from ..imaging.statistics import LEAST_CONTRAST
from ..imaging.system import System
from ..imaging.upscaling import pixel_area
from ..imaging.view import View, Whole, as_planes
from ..noise.description import Description
from ..noise.opponent import laws_of_planes
from ..noise.pixels import Pixels
from ..operators.linear_map import LinearMap
from ..operators.varying_blur import VaryingBlur
from ..psf.random_shapes import random_kernel
from .datasets import WHITE, Images
from .mixture import Drawn, Rng, noisy, overexposed, scene
from .seeding import log_uniform

# The share of the batches of each kind, and of those in colour.
KINDS = {
    "holes": (0.16, 0.2),
    "tomography": (0.14, 0.0),
    "mosaic": (0.17, 1.0),
    "varying": (0.17, 0.15),
    "spectrum": (0.15, 0.05),
    "upscaling": (0.11, 0.2),
    "burst": (0.1, 0.15),
}
_ZOOMS, _SYNTHETIC, _PRINT, _CLIPPED, _PHOTONS = (0.2, 1.0, 2.0), 0.08, 0.04, 0.05, 0.15


def draw_instrument(rng: Rng, images: Images, size: int, crop: int, turn: float) -> Drawn:
    """Return `size` grey pictures or half as many in colour. `turn`, from 0 to 1, is the kind."""
    edges = np.cumsum([share for share, _ in KINDS.values()])
    kind = list(KINDS)[int(np.searchsorted(edges, turn * edges[-1]))]
    planes = 3 if rng.random() < KINDS[kind][1] else 1
    count = size if planes == 1 else max(size // 2, 1)

    def pictures(side: int) -> tuple[Tensor, ...]:
        each = [_picture(rng, images, side, planes) for _ in range(count)]
        return tuple(torch.stack(column) for column in zip(*each, strict=True))

    if kind in ("spectrum", "tomography"):
        return _through_operator(rng, kind, pictures(crop)[0])
    return _through_lens(rng, kind, pictures, crop, count)


def _picture(rng: Rng, images: Images, side: int, planes: int) -> tuple[Tensor, Tensor, Tensor]:
    if rng.random() >= _PRINT:
        return scene(rng, images, side, planes, _ZOOMS, _SYNTHETIC)
    sheet, height = Image.new("L", (side, side), 255), int(log_uniform(rng, 9, 30))
    for top in np.arange(-rng.random() * height, side, height * rng.uniform(1, 1.8)):
        line = "".join(rng.choice(list(string.ascii_letters + string.digits + " " * 12), side // 3))
        ImageDraw.Draw(sheet).text((-3, top), line, 0, ImageFont.load_default(height))
    ink, paper = (
        torch.tensor(rng.uniform(*ends, (planes, 1, 1))) for ends in [(0, 70), (180, 255)]
    )
    page = torch.lerp(ink, paper, torch.tensor(np.array(sheet) / 255)).float()
    apart = as_planes(page[None]).flatten(1)
    return page, apart.mean(1), apart.std(1)


def _through_lens(
    rng: Rng, kind: str, pictures: Callable[[int], tuple[Tensor, ...]], crop: int, count: int
) -> Drawn:
    factor = int(rng.choice([2, 2, 2, 3, 4])) if kind == "upscaling" else 1
    psfs = _psfs(rng, kind, count, factor, crop)
    extent = psfs.shape[-1]
    side = crop if extent == 1 and rng.random() < 0.5 else crop - extent - 3
    clean, means, spreads = pictures(side + extent - 1)
    planes, is_clipped = clean.shape[1], rng.random() < _CLIPPED
    if is_clipped:
        clean = torch.stack([overexposed(rng, picture, extent > 1) for picture in clean])
    blurred = VaryingBlur(psfs, "valid")(clean)
    clean = clean[..., extent // 2 : extent // 2 + side, extent // 2 : extent // 2 + side]
    sigma = torch.tensor([_sigma(rng) for _ in range(count)])
    mean = means[:, 0] / math.sqrt(planes)
    law, observed = noisy(
        rng, "poisson" if rng.random() < _PHOTONS else "gaussian", blurred, sigma, mean
    )
    valid = torch.stack([_seen(rng, kind, side, factor) for _ in range(count)])
    if is_clipped:
        is_under = observed < WHITE
        valid = valid & (is_under if kind == "mosaic" else is_under.any(1, keepdim=True))
        observed = observed.clamp_max(WHITE)
    boundary: Boundary = "periodic" if side == crop else "open"
    spans = [(0.0, side - 1.0)] * 2 if kind == "varying" else None

    def instrument(channel: int) -> Instrument:
        own = psfs[:, channel % psfs.shape[1], None]
        own = own if spans else own[:, :, 0, 0]
        return Instrument(own if extent > 1 else None, [extent] * 2, [boundary] * 2, spans=spans)

    def whole(mean: Tensor, spread: Tensor, noise: Description) -> Whole:
        sigma = noise.law.variance(mean).sqrt()
        return Whole(mean, spread.maximum(LEAST_CONTRAST * sigma), sigma)

    if kind == "mosaic":
        noise = Description(law)
        wholes = [whole(mean, spreads[:, 0] / math.sqrt(3), noise)]
        colours = [
            View.of([Pixels(observed[:, c], valid[:, c])], [noise], instrument(c), None, wholes)
            for c in range(3)
        ]
        return Drawn(View.of_colours(colours, [1.0] * 3), torch.cat(clean.split(1, 1)))
    noises = [Description(each) for each in ([law] if planes == 1 else laws_of_planes(law, mean))]
    values = as_planes(observed)
    pixels = [Pixels(values[i::planes, 0], valid[:, 0]) for i in range(planes)]
    wholes = [whole(*each) for each in zip(means.T, spreads.T, noises, strict=True)]
    least = 0.0 if rng.random() < 0.3 else None
    return Drawn(View.of(pixels, noises, instrument(0), least, wholes), as_planes(clean))


def _sigma(rng: Rng) -> float:
    return log_uniform(rng, *((1.2, 10) if rng.random() < 0.7 else (0.3, 50)))


def _psfs(rng: Rng, kind: str, count: int, factor: int, crop: int) -> Tensor:
    """Return `(picture, colour or 1, *nodes, *kernel)`."""
    widest = min(int(rng.choice([9, 13, 17, 21])), crop // 6 * 2 - 1)

    def kernels(*shape: int, sizes: tuple[int, int] = (3, widest), **family: Any) -> Tensor:
        each = [random_kernel(rng, sizes, **family) for _ in range(count * math.prod(shape))]
        return torch.stack(each).unflatten(0, (count, *shape))

    if kind == "varying":
        family: dict[str, Any] = {"family": "gaussian"} if rng.random() < 0.5 else {}
        return kernels(1, 2, int(rng.integers(1, 3)), **family)
    if kind == "burst":  # Several frames act as one whose |H|² is the mean of theirs.
        frames = kernels(1, 1, 1, int(rng.choice([1, 2, 4, 8])))
        if frames.shape[-3] == 1:
            return frames[..., 0, :, :]
        power = torch.fft.rfft2(frames, (64, 64)).abs().square().mean(-3)
        merged = centred(torch.fft.fftshift(torch.fft.irfft2(power.sqrt()), (-2, -1)), [widest] * 2)
        return merged / merged.sum((-2, -1), keepdim=True)
    if kind == "upscaling" and rng.random() < 0.5:
        return pixel_area([factor] * 2).float().expand(count, 1, 1, 1, -1, -1)
    if kind == "upscaling":
        return kernels(1, 1, 1, sizes=(5, 5 + 2 * factor))
    if rng.random() < 0.75:
        return torch.ones(count, 1, 1, 1, 1, 1)
    return kernels(3 if kind == "mosaic" and rng.random() < 0.5 else 1, 1, 1, sizes=(3, 9))


def _seen(rng: Rng, kind: str, side: int, factor: int) -> Tensor:
    """Return the `(colour or 1, row, column)` pixels that are observed."""
    rows, columns = np.indices((side, side))
    valid = (rows % factor == 0) & (columns % factor == 0)
    if kind == "mosaic":
        down, across = rng.integers(2, size=2)
        filters = (rows + down) % 2 + (columns + across) % 2
        if rng.random() < 0.1:
            filters = np.tile(rng.permutation(36).reshape(6, 6) % 4, (side, side))[:side, :side]
        return torch.tensor(np.stack([filters == 0, filters % 2 == 1, filters == 2]))
    if kind == "holes":
        has_marks = rng.random() < 0.3
        valid = rng.random((side, side)) < (1 if has_marks else log_uniform(rng, 0.1, 0.8))
        for _ in range(rng.integers(3, 12) * has_marks):
            (top, left), sides = rng.integers(side, size=2), [rng.integers(1, 9), rng.integers(40)]
            height, width = rng.permutation(sides)
            valid[top : top + height, left : left + width] = False
    return torch.tensor(valid)[None]


def _through_operator(rng: Rng, kind: str, clean: Tensor) -> Drawn:
    """Each weights the spectrum of a scene that may be padded, or seen by several coils."""
    side = clean.shape[-1]
    size, coils = side, torch.ones(1, 1, 1)
    if kind == "tomography":  # Each projection gives a line of the spectrum.
        size, arc = 3 * side // 2, math.pi * (1 if rng.random() < 0.85 else rng.uniform(0.6, 1))
        weights = _lines(rng, size, int(side * log_uniform(rng, 0.1, 0.8)), arc) ** 0.5
    else:
        weights = _sampled(rng, side)
        if rng.random() < 0.15:  # Sums with random signs, as in a single-pixel camera.
            coils = torch.tensor(rng.choice([-1.0, 1.0], (1, side, side))).float()
        elif rng.random() < 0.15:
            centres = rng.uniform(0, side, (3, 2, 1, 1))
            distances = ((np.indices((side, side)) - centres) ** 2).sum(1)
            coils = torch.tensor(np.exp(-distances / side**2) / 1.3).float()
    gains = torch.tensor(weights).float()

    def forward(x: Tensor) -> Tensor:
        return gains * torch.fft.rfft2(x[:, :, None] * coils, (size, size), norm="ortho")

    # The adjoint of `rfft2` counts once each frequency that its inverse counts twice.
    once = torch.full((size // 2 + 1,), 0.5)
    once[0] = once[-1] = 1

    def adjoint(y: Tensor) -> Tensor:
        padded = torch.fft.irfft2(y * (gains * once), (size, size), norm="ortho")
        return (padded[..., :side, :side] * coils).sum(2)

    sigma = torch.tensor([_sigma(rng) for _ in clean]).reshape(-1, 1, 1, 1, 1)
    sigma = sigma * (rng.uniform(0.3, 1) if kind == "tomography" else 0.7)
    exact = forward(clean)
    observed = exact + sigma * torch.view_as_complex(
        torch.tensor(rng.normal(size=(*exact.shape, 2))).float()
    )
    system = System.of_operator(LinearMap(forward, adjoint), observed, (gains > 0) / sigma, clean)
    return Drawn(system, clean)


def _lines(rng: Rng, size: int, count: int, arc: float) -> np.ndarray:
    """Return how many of `count` lines through the origin pass each frequency."""
    rows, columns = np.meshgrid(np.fft.fftfreq(size), np.fft.rfftfreq(size), indexing="ij")
    angles = (rng.random() + np.arange(count) / count)[:, None, None] * arc
    distances = size * abs(rows * np.cos(angles) + columns * np.sin(angles))
    return np.maximum(1 - distances, 0).sum(0) * np.exp(-rng.uniform(0, 5) * (rows**2 + columns**2))


def _sampled(rng: Rng, side: int) -> np.ndarray:
    """Return which frequencies are measured: rows, columns, spokes or points, and the centre."""
    rows, columns = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    share, centre, pattern = log_uniform(rng, 0.12, 0.6), rng.uniform(0.02, 0.08), rng.random()
    if pattern < 0.15:
        return _lines(rng, side, int(share * side), math.pi) > 0.4
    radius = (
        abs(rows[:, :1])
        if pattern < 0.45
        else columns[:1]
        if pattern < 0.75
        else np.hypot(rows, columns)
    )
    odds = share * np.exp(rng.choice([0, rng.uniform(0, 6)]) * (0.25 - radius))
    is_seen = (radius < centre) | (rng.random(radius.shape) < odds)
    if radius.shape[1] == 1:  # A real scene's spectrum is symmetric, so a row gives its mirror too.
        is_seen = is_seen[np.minimum(np.arange(side), -np.arange(side) % side)]
    return np.broadcast_to(is_seen, rows.shape).copy()
