"""Every kind of blur, noise and border at once: what a model for all pictures trains on."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from .._checks import require
from ..imaging.forward import Instrument
from ..imaging.statistics import LEAST_CONTRAST
from ..imaging.system import System
from ..imaging.view import View, Whole, as_planes
from ..noise.description import Description
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from ..noise.opponent import laws_of_planes
from ..noise.pixels import Pixels
from ..noise.spectrum import mean_power, powers_of
from ..operators.bands import per_item
from ..operators.convolution import Convolution
from ..psf.random_shapes import random_kernel
from .camera import photograph
from .datasets import WHITE, Images, random_crop
from .scenes import random_scene
from .seeding import log_uniform

Rng = np.random.Generator

_WIDEST_PSF = 27
_LUMA = torch.tensor([0.299, 0.587, 0.114])[:, None, None]


@dataclass(frozen=True)
class Mixture:
    """The share of the batches that has each trait.

    Attributes:
        blurred: A random PSF, up to 27 pixels wide.
        open: Of those, a scene that goes on past the border.
        margin: Of the other batches, those whose grid has a margin as wide as a PSF would need.
        wrong_psf: Of the blurred ones, a PSF that is not quite the one that blurred. It is
            likelier where the noise is an estimate, as that of real data is.
        colour: Three colours, and not grey; rather more without blur, and fewer with it.
        camera: Of the colour batches without blur, the noise of a simulated camera.
        large: Of those, parts of a photograph of many pixels. They are soft, and their noise is
            seldom as low as in the quiet parts where it is measured.
        large_from: No share, but the step at which those join.
        poisson: Of all other batches, photon noise.
        laplace: Likewise, Laplace noise.
        correlated: Likewise, Gaussian noise that is not white.
        estimated: Of white noise, a level that is marked as an estimate, and is a little off.
        clipped: Values cut off at black and white, and highlights that are far above white.
        synthetic: Of the grey pictures, points, fibres, cells or shapes.
        instruments: Of all batches, those that instead have holes, a mosaic, upscaling, a PSF that
            varies, merged frames, or an operator as in tomography and magnetic resonance.
    """

    blurred: float = 0.5
    open: float = 0.6
    wrong_psf: float = 0.22
    colour: float = 0.32
    camera: float = 0.45
    large: float = 0.7
    large_from: int = 0
    poisson: float = 0.16
    laplace: float = 0.08
    correlated: float = 0.1
    estimated: float = 0.35
    clipped: float = 0.12
    synthetic: float = 0.07
    instruments: float = 0.0
    margin: float = 0.0

    def __post_init__(self) -> None:
        for name, share in vars(self).items():
            is_share = name == "large_from" or 0 <= share <= 1
            require(is_share, f"{name} is a share, from 0 to 1, not {share}")
        require(
            self.poisson + self.laplace + self.correlated <= 1,
            "poisson, laplace and correlated must add up to 1 at most",
        )


class Drawn(NamedTuple):
    """A batch as `restore` would give it to a method. Scenes span 0 to `WHITE`."""

    view: View | System
    clean: Tensor


def draw(rng: Rng, mixture: Mixture, images: Images, size: int, crop: int, turn: float) -> Drawn:
    """Return `size` grey pictures, or half as many in colour, that fill a grid of side `crop`.

    `turn`, from 0 to 1, decides on blur and colour, so that a caller can spread those evenly.
    """
    is_blurred = turn < mixture.blurred
    within = turn / mixture.blurred if is_blurred else (1 - turn) / (1 - mixture.blurred)
    planes = 3 if within < mixture.colour ** (1.5 if is_blurred else 0.75) else 1
    count = size if planes == 1 else max(size // 2, 1)
    odds = {name: getattr(mixture, name) for name in ("poisson", "laplace", "correlated")}
    odds["gaussian"] = max(1 - sum(odds.values()), 0)
    kind = str(rng.choice(list(odds), p=list(odds.values())))
    kind = "gaussian" if planes > 1 and kind == "laplace" else kind
    kind = "camera" if planes > 1 and not is_blurred and rng.random() < mixture.camera else kind
    is_large = kind == "camera" and mixture.large > 0 and rng.random() < mixture.large
    is_white = kind not in ("camera", "correlated")
    is_estimated = not is_white or rng.random() < mixture.estimated

    widest = min(int(rng.choice([9, 19, _WIDEST_PSF], p=[0.25, 0.3, 0.45])), crop // 4 * 2 - 1)
    extent = widest if is_blurred else 1
    is_open = rng.random() < (mixture.open if is_blurred else 0.2)
    # An open scene is seen through a window that leaves the grid room for its margin.
    has_margin = not is_blurred and mixture.margin > 0 and rng.random() < mixture.margin
    is_open, room = is_open or has_margin, widest if has_margin else extent
    side = crop - room - 3 if is_open else crop
    whole = side + extent - 1 if is_open else side
    zooms = (1.0, 1.5, 5.0) if is_large else (0.8 if kind == "camera" else 0.1, 1.0, 3.0)
    scenes = [scene(rng, images, whole, planes, zooms, mixture.synthetic) for _ in range(count)]
    clean, means, spreads = (torch.stack(column) for column in zip(*scenes, strict=True))
    is_clipped = kind != "camera" and rng.random() < mixture.clipped
    if is_clipped:
        clean = torch.stack([overexposed(rng, picture, is_blurred) for picture in clean])
    inside = slice((whole - side) // 2, (whole + side) // 2)
    seen = ..., inside, inside

    psf, blurred = None, clean[seen]
    sigma = torch.tensor([_sigma(rng, is_blurred) for _ in range(count)])
    error = torch.zeros(count)
    if is_blurred:
        psf = torch.stack([random_kernel(rng, (3, extent)) for _ in range(count)])[:, None]
        blurred = Convolution(psf)(clean)[seen]
        if rng.random() < mixture.wrong_psf * (2 if is_estimated else 0.4):
            psf, error = _mistaken(rng, psf, clean, sigma)
    clean = clean[seen]
    if kind == "camera":
        pairs = [photograph(rng, picture.numpy() / WHITE) for picture in clean]
        clean, observed = (WHITE * torch.tensor(np.stack(c)) for c in zip(*pairs, strict=True))
        blurred = clean
    else:
        law, observed = noisy(rng, kind, blurred, sigma, means[:, 0] / math.sqrt(planes))

    clipped = None
    if is_clipped:
        # What clipping takes away looks like a wrong PSF, and `restore` allows for it as such.
        lost = (blurred - WHITE).clamp(0, WHITE / 2).square().flatten(1).mean(1)
        error = error + lost * log_uniform(rng, 0.003, 0.5) * (is_blurred and rng.random() < 0.8)
        clipped, noisier = (observed >= WHITE).all(1), observed - blurred
        observed = observed.clamp(0, WHITE)
        blurred = observed - noisier

    clean, blurred, observed = map(as_planes, (clean, blurred, observed))
    if is_white:
        slip = np.exp(rng.normal(0, 0.12, count) * is_estimated)
        law = law.amplified(torch.tensor(slip).float())
        laws = [law] if planes == 1 else laws_of_planes(law, means[:, 0] / math.sqrt(planes))
        noises = [Description(law) for law in laws]
    else:
        grain = (observed - blurred).reshape(count, planes, side, side)
        noises = _estimated(rng, grain.numpy(), is_large)
    noises = [replace(noise, error=error, is_estimated=is_estimated) for noise in noises]
    wholes = []
    for noise, mean, spread in zip(noises, means.T, spreads.T, strict=True):
        sigma = noise.law.variance(mean).sqrt()
        wholes.append(Whole(mean, torch.maximum(spread, LEAST_CONTRAST * sigma), sigma))
    least = 0.0 if kind == "poisson" or rng.random() < 0.2 else None
    valid = _holes(rng, count, side)[:, 0] if rng.random() < 0.08 else None
    pixels = [Pixels(observed[i::planes, 0], valid, None if i else clipped) for i in range(planes)]
    instrument = Instrument(psf, [room] * 2, ["open" if is_open else "periodic"] * 2)
    return Drawn(View.of(pixels, noises, instrument, least, wholes), clean)


def scene(
    rng: Rng, images: Images, side: int, planes: int, zooms: tuple[float, ...], synthetic: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a crop, and the mean and contrast of each plane of the picture around it.

    `zooms` are the share of the crops that are enlarged, and the least and the most factor.
    """
    if planes == 1 and rng.random() < synthetic:
        whole = random_scene(rng, (side + 16, side + 16))[None]
    else:
        whole = random_crop(images, rng, 2 * side, may_shrink=True)
        whole = whole if planes == 3 else (whole * _LUMA).sum(0, keepdim=True)
    if rng.random() < 0.08:  # faint
        whole = torch.lerp(whole.mean(), whole, log_uniform(rng, 0.1, 0.7))
    if planes == 3 and rng.random() < 0.04:  # nearly grey
        whole = torch.lerp(whole.mean(0), whole, rng.uniform(0, 0.3))
    # Shrinking hides a picture's own JPEG. A many-pixel camera or a microscope oversamples.
    zoom = 1.0 if rng.random() < 0.5 else rng.uniform(0.55, 0.95)
    if rng.random() < zooms[0]:
        zoom = log_uniform(rng, *zooms[1:])
    cut = min(round(side / zoom), *whole.shape[1:])
    top, left = (int(rng.integers(length - cut + 1)) for length in whole.shape[1:])
    crop = whole[None, :, top : top + cut, left : left + cut]
    if cut != side:
        crop = functional.interpolate(crop, side, mode="bicubic", antialias=True).clamp(0, 1)
    # A crop stands for a part of a larger picture, and is regularised by that picture's contrast.
    around = as_planes(whole[None, :, ::3, ::3] if rng.random() < 0.8 else crop).flatten(1)
    return WHITE * crop[0], WHITE * around.mean(1), WHITE * around.std(1) * rng.uniform(0.8, 1.05)


def overexposed(rng: Rng, picture: Tensor, has_lamps: bool) -> Tensor:
    """Return a picture whose brightest parts pass white; lamps and glints do so by far."""
    knee = float(picture.amax(0).flatten().quantile(1 - log_uniform(rng, 0.003, 0.25)))
    gain = min(WHITE / (knee + 1), 2.0)
    excess = (picture - knee).clamp_min(0) * gain
    return picture * gain + excess * (log_uniform(rng, 0.2, 12) if has_lamps else 0)


def _sigma(rng: Rng, is_blurred: bool) -> float:
    usual, extreme = ((1.5, 20), (0.25, 70)) if is_blurred else ((14, 45), (0.6, 90))
    return log_uniform(rng, *(usual if rng.random() < (0.3 if is_blurred else 0.65) else extreme))


def _mistaken(rng: Rng, psf: Tensor, clean: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Return PSFs that are stretched and smoothed a little, and the variance to allow for that."""
    wrong = []
    for kernel in psf[:, 0].numpy():
        centre, matrix = np.full(2, len(kernel) // 2), np.eye(2) + rng.normal(0, 0.1, (2, 2))
        kernel = ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1)
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, 0.6), mode="constant")
        wrong.append(torch.tensor(kernel / kernel.sum()))
    change = torch.stack(wrong)[:, None] - psf
    misfit = Convolution(change)(clean).square().flatten(1).mean(1).sqrt()
    # `restore` finds a misfit only once it stands out from the noise.
    is_found = torch.tensor(rng.random(len(psf)) < 0.4)
    most = sigma * torch.where(is_found, 4, 0.8)
    share = (most / (misfit + 1e-6)).clamp_max(1)
    allowance = is_found * (share * misfit) ** 2 * log_uniform(rng, 0.5, 4)
    return psf + per_item(share, psf) * change, allowance


def noisy(
    rng: Rng, kind: str, blurred: Tensor, sigma: Tensor, mean: Tensor
) -> tuple[Noise, Tensor]:
    """Return a law whose root mean square is `sigma` or grows with it, and a sample of it."""
    law: Noise = Laplace(sigma / math.sqrt(2)) if kind == "laplace" else Gaussian(sigma)
    if kind == "poisson":
        # Photon noise is seldom faint. The cap leaves a few photons in the brightest pixels.
        gain = ((3.5 * sigma**0.7) ** 2 / (mean + 1)).clamp(max=80)
        law = Poisson(gain, read_noise=gain * rng.uniform(0.3, 3) if rng.random() < 0.25 else 0.0)
    observed = law.sample(blurred, torch.Generator().manual_seed(int(rng.integers(2**63))))
    if kind == "correlated":
        white = (observed - blurred).numpy()
        smooth = ndimage.gaussian_filter(white, rng.uniform(0.45, 1.5), axes=(2, 3), mode="wrap")
        observed = blurred + torch.tensor(smooth + log_uniform(rng, 0.01, 0.3) * white[..., ::-1])
    return law, observed


def _estimated(rng: Rng, noise: np.ndarray, is_large: bool) -> list[Description]:
    """Describe each plane of `(picture, plane, ...)` noise, with an estimate's errors."""
    coarseness, rows = np.array([1, 1, 0.9, 0.6, 0.2, 0]), []
    for picture in noise:
        powers, fault = np.stack([powers_of(plane) for plane in picture]) + 1e-3, rng.random()
        is_colour = (np.arange(len(picture)) > 0)[:, None]
        if fault < 0.25:  # It passes for white, at the level of the fine detail.
            powers[:] = max(0.75 * powers[0, 4], powers[0, 1] / 30)
        else:
            # Texture counts as noise, most so in the coarse rings, unless there are plain parts.
            texture = rng.uniform(0, 2.5) * (fault > 0.8 and not is_large) / (1 + is_colour)
            slope = rng.normal(0.1, 0.3, is_colour.shape) * (1 + is_colour) + texture
            powers *= np.exp(
                slope * coarseness + rng.normal(0, 0.2, powers.shape) * (1 + is_colour)
            )
        slip = rng.normal(-0.6, 0.5) if is_large else rng.normal(0, 0.25)
        rows += list(powers * np.exp(slip))
    variances = torch.tensor([mean_power(powers) for powers in rows])
    spectrum = torch.tensor(np.stack(rows)).float() / variances[:, None]
    return [
        Description(Gaussian(variances[own].sqrt()), spectrum[own], spectrum[own, :2].mean(1))
        for own in (slice(plane, None, noise.shape[1]) for plane in range(noise.shape[1]))
    ]


def _holes(rng: Rng, count: int, side: int) -> Tensor:
    """Return the valid pixels: some are dead, at random or in a patch."""
    valid = rng.random((count, 1, side, side)) > log_uniform(rng, 0.001, 0.5)
    for plane in valid[:, 0]:
        (top, left), (height, width) = rng.integers(side, size=2), rng.integers(12, size=2)
        plane[top : top + height, left : left + width] = False
    return torch.tensor(valid)
