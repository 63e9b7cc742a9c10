"""The random restoration tasks on which the default rule and the shipped model are fitted."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import unrolled_prox as up
from unrolled_prox.imaging.forward import Instrument
from unrolled_prox.imaging.statistics import Statistics
from unrolled_prox.methods.normalised import Normalised, normalise
from unrolled_prox.noise.laws import Noise
from unrolled_prox.operators.bands import per_item
from unrolled_prox.psf.random_shapes import random_kernel
from unrolled_prox.training.datasets import Images, random_crop
from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.seeding import seeded_torch

Rng = np.random.Generator

KERNEL_SIZE = 25
NOISE_ODDS = {"gaussian": 0.64, "poisson": 0.2, "laplace": 0.16}
DENOISING_SHARE = {"gaussian": 0.33, "poisson": 0.15, "laplace": 0.1}
MASKED_SHARE = 0.25


class Batch(NamedTuple):
    observation: Normalised
    clean: Tensor  # in the observation's units
    scored: Tensor  # 1 where the error counts: inside the open borders

    def errors(self, estimate: Tensor) -> Tensor:
        """Return each item's mean squared error, in units of its contrast."""
        squares = (estimate - self.clean) ** 2 * self.scored
        return squares.flatten(1).sum(1) / self.scored.flatten(1).sum(1)

    def loss(self, estimate: Tensor) -> Tensor:
        """Return the mean log error, which weighs easy and hard tasks alike.

        The floor keeps flat crops, which add little to a whole image's error, from dominating.
        """
        observation = self.observation
        variance = per_item(observation.sigma**2, estimate)
        scene = 0.15 / (up.Gradient().gram(observation.grid) + 0.002)
        wiener = 1 / (1 / scene + observation.blur.gram(observation.grid) / variance)
        return (self.errors(estimate) + 0.4 * wiener.flatten(1).mean(1)).log().mean()


def draw_batch(
    rng: Rng,
    images: Images,
    size: int,
    crop: int,
    *,
    synthetic_share: float,
    noise_odds: dict[str, float] = NOISE_ODDS,
    denoising_share: dict[str, float] = DENOISING_SHARE,
    masked_share: float = MASKED_SHARE,
) -> Batch:
    """Draw `size` tasks from 0 to 255, with one kind of noise, and all blurred or none."""
    kind = rng.choice(list(noise_odds), p=list(noise_odds.values()))
    is_masked = rng.random() < masked_share
    is_blurred = rng.random() >= denoising_share[kind]
    columns = []
    for _ in range(size):
        psf = random_kernel(rng, (3, KERNEL_SIZE)) if is_blurred else _impulse()
        whole = _scene(rng, images, crop, rng.random() < synthetic_share)
        top, left = (int(rng.integers(length - crop + 1)) for length in whole.shape[-2:])
        clean = whole[..., top : top + crop, left : left + crop]
        # A crop stands for a part of a larger image, and is regularised by that image's contrast.
        measured = up.Convolution(psf)((whole if rng.random() < 0.8 else clean)[None])
        masks = (
            _masks(rng, psf, crop) if is_masked else (torch.ones_like(clean, dtype=torch.bool),) * 2
        )
        columns.append(
            (clean, psf[None], measured.mean(), measured.std(), _sigma(rng, is_blurred), *masks)
        )
    clean, psf, mean, spread, sigma, mask, scored = map(torch.stack, zip(*columns, strict=True))
    noise = _noise(kind, sigma, mean)
    with seeded_torch(rng):
        observed = noise.sample(up.Convolution(psf)(clean))
    # Users' noise levels are estimates.
    error = torch.tensor(np.exp(rng.normal(0, 0.04, size) * (rng.random(size) < 0.25))).float()
    noise = _noise(kind, sigma * error, mean)
    sigma = noise.variance(mean).sqrt()
    statistics = Statistics(torch.maximum(spread, 0.2 * sigma), sigma)
    blur, valid = psf if is_blurred else None, mask if is_masked else None
    observation = normalise(observed, Instrument.of(blur, 2, "periodic"), noise, valid, statistics)
    return Batch(observation, clean / per_item(statistics.contrast, clean), scored.float())


def _scene(rng: Rng, images: Images, crop: int, is_synthetic: bool) -> Tensor:
    if is_synthetic:
        return 255 * random_scene(rng, (crop + 16, crop + 16))[None]
    scene = 255 * random_crop(images, rng, 160)
    if rng.random() < 0.08:  # oversampled, as from a microscope or a many-pixel camera
        part = scene[None, :, : (side := int(rng.integers(50, 130))), :side]
        scene = functional.interpolate(part, 160, mode="bicubic")[0].clamp_min(0)
    if rng.random() < 0.08:  # faint, as colour differences are
        scene = torch.lerp(scene.mean(), scene, _log_uniform(rng, 0.1, 0.7))
    return scene


def _sigma(rng: Rng, is_blurred: bool) -> Tensor:
    if is_blurred:
        return torch.tensor(_log_uniform(rng, 0.25, 60))
    return torch.tensor(_log_uniform(rng, *((14, 45) if rng.random() < 0.6 else (1.5, 80))))


def _noise(kind: str, sigma: Tensor, mean: Tensor) -> Noise:
    """Return noise of that kind, whose root mean square is `sigma` or grows with it."""
    if kind == "poisson":
        # Photon noise is seldom faint. The cap leaves a few photons in the brightest pixels.
        return up.Poisson(((3.5 * sigma**0.7) ** 2 / mean).clamp(max=60))
    return up.Gaussian(sigma) if kind == "gaussian" else up.Laplace(sigma / math.sqrt(2))


def _masks(rng: Rng, psf: Tensor, crop: int) -> tuple[Tensor, Tensor]:
    """Return the observed pixels and the scored ones: open borders, and at times dead pixels."""
    inside = torch.ones(1, crop, crop, dtype=torch.bool)
    extent = 2 * int((psf.nonzero() - KERNEL_SIZE // 2).abs().max()) + 1
    for axis in (1, 2):
        if rng.random() < 0.7:
            margin = extent + 3 + int(rng.integers(8))
            inside.narrow(axis, crop - margin, margin).fill_(False)
    alive = torch.ones_like(inside)
    if rng.random() < 0.15:
        alive = torch.tensor(rng.random((1, crop, crop)) > _log_uniform(rng, 0.005, 0.5))
    elif rng.random() < 0.1:
        (top, left), (height, width) = rng.integers(crop, size=2), rng.integers(1, 10, size=2)
        alive[:, top : top + height, left : left + width] = False
    return inside & alive, inside


def _impulse() -> Tensor:
    return functional.pad(torch.ones(1, 1), [KERNEL_SIZE // 2] * 4)


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
