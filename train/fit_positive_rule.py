"""Fit the rule for volumes or sparse scenes on synthetic data, and rewrite `positive_rule.json`.

python train/fit_positive_rule.py volume
python train/fit_positive_rule.py sparse --steps 400
"""

import argparse
import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import unrolled_prox as up
from unrolled_prox._atomic import replacing
from unrolled_prox.methods.observation import Statistics, observe
from unrolled_prox.noise.laws import Noise
from unrolled_prox.psf.intake import Blur, centred
from unrolled_prox.restoration import positive_rule
from unrolled_prox.restoration.positive_rule import (
    ITERATIONS,
    POSITIVE_FEATURES,
    Kind,
    PositiveRule,
)
from unrolled_prox.restoration.scene import Scene
from unrolled_prox.training.kernels import random_kernel
from unrolled_prox.training.loop import fit
from unrolled_prox.training.optimiser import Optimisation
from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.seeding import generator, seeded_torch

Rng = np.random.Generator

RULE_FILE = Path(positive_rule.__file__).with_name("positive_rule.json")
VOLUME, PICTURE = (16, 32, 32), (64, 64)
VOLUME_SCENES = {"points": 2, "filaments": 4, "cells": 3, "leaves": 1}
SPARSE_SCENES = {"points": 7, "filaments": 2, "cells": 1}
SPARSE_KERNELS = {"gaussian": 4, "moffat": 3, "airy": 2, "disk": 0.5, "shake": 0.5}


class Task(NamedTuple):
    clean: Tensor  # (1, 1, *spatial), like the next
    observed: Tensor
    psf: Tensor
    noise: Noise
    mask: Tensor | None
    spacing: tuple[float, ...] | None


def draw_task(rng: Rng, kind: Kind) -> Task:
    """Draw a scene with a peak of 1, and observe it through a PSF that may be known roughly."""
    spacing = None
    if kind == "volume":
        depth = int(rng.choice([1, 1, 2, 3]))
        clean, psf = _specimen(rng, depth), _microscope(rng)
        spacing = (depth, 1, 1) if depth > 1 and rng.random() < 0.7 else None
    else:
        clean = random_scene(rng, PICTURE, SPARSE_SCENES)
        is_sharp = rng.random() < 0.08
        psf = torch.ones(1, 1) if is_sharp else random_kernel(rng, (5, 21), SPARSE_KERNELS)
    clean = (clean / clean.max())[None, None]
    blurred = up.Convolution(_misjudged(rng, psf) if rng.random() < 0.4 else psf)(clean)
    noise: Noise = up.Gaussian(float(blurred.std()) * _log_uniform(rng, 0.005, 1.5))
    if rng.random() < 0.6:
        noise = up.Poisson(float(blurred.max()) / _log_uniform(rng, 10, 10_000))
    with seeded_torch(rng):
        observed = noise.sample(blurred)
    mask = None
    if rng.random() < 0.3:  # an open border
        mask, axis = torch.ones_like(clean, dtype=torch.bool), -1 - int(rng.integers(psf.ndim))
        mask.narrow(axis, 0, clean.shape[axis] // 4).fill_(False)
    return Task(clean, observed, psf, noise, mask, spacing)


def task_loss(rule: PositiveRule, task: Task) -> Tensor:
    """Return the log squared error, plus that of the local flux."""
    clean, observed, psf, noise, mask, spacing = task
    statistics = Statistics.of(observed, noise, mask)
    valid = None if mask is None else mask[0, 0]
    scene = Scene.of(observed[0, 0], valid, psf, noise, statistics)
    observation = observe(observed, psf, noise, mask=mask, spacing=spacing)
    x = rule(observation, scene, Blur.of(psf, psf.ndim).widths).solve()
    scored = 1 if mask is None else mask
    error, grid = (observation.in_data_units(x) - clean) * scored, observation.grid
    roughness = up.Gradient().gram(grid)

    def log_error(width: float, floor: float) -> Tensor:
        """The floor keeps the scenes that are restored almost exactly from dominating."""
        smoothing = torch.exp(-(width**2) / 2 * roughness)
        wrong, whole = (grid.array(grid.spectrum(y) * smoothing) for y in (error, clean))
        return (wrong.square().mean() / whole.var() + floor**2).log()

    return log_error(0.4, 0.05) + (0.5 if rule.kind == "sparse" else 0.15) * log_error(3, 0.005)


def _specimen(rng: Rng, depth: int) -> Tensor:
    """A volume whose voxels are `depth` times as deep as wide. Most lie amid empty medium."""
    share = rng.uniform(0.35, 0.8, 3) if rng.random() < 0.65 else np.ones(3)
    sides = (share * VOLUME).astype(int)
    fine = random_scene(rng, (sides[0] * depth, *sides[1:]), VOLUME_SCENES)
    coarse = fine.unflatten(0, (-1, depth)).mean(1)
    return centred(coarse - coarse.min(), VOLUME) + coarse.min()


def _microscope(rng: Rng) -> Tensor:
    """A paraxial wide-field PSF with spherical aberration, or its square for a confocal one."""
    cutoff = rng.uniform(0.12, 0.35)  # the pupil's radius in cycles per pixel
    frequency = np.fft.fftfreq(2 * VOLUME[1])
    rho = (frequency[:, None] ** 2 + frequency**2) / cutoff**2
    depth = (np.arange(VOLUME[0]) - VOLUME[0] // 2)[:, None, None] * _log_uniform(rng, 0.7, 3)
    phase = depth * rho + rng.normal(0, 1.5) * (rho**2 - rho)
    psf = np.abs(np.fft.ifft2((rho <= 1) * np.exp(1j * phase))) ** rng.choice([2, 2, 4])
    side = VOLUME[1]
    psf = np.roll(psf, (side // 2, side // 2), (1, 2))[:, :side, :side]
    if rng.random() < 0.2:
        impulse = (psf == psf.max()).astype(float)
        psf = ndimage.gaussian_filter(impulse, [rng.uniform(0, 2.5), *[rng.uniform(0, 1.8)] * 2])
    return torch.from_numpy(psf / psf.sum()).float()


def _misjudged(rng: Rng, psf: Tensor) -> Tensor:
    """The PSF as it really is: a little wider or narrower than the one given."""
    zoom, centre = np.exp(rng.normal(0, 0.05, psf.ndim)), np.array(psf.shape) // 2
    true = ndimage.affine_transform(psf.numpy(), zoom, centre - zoom * centre).clip(0)
    return torch.from_numpy(true / true.sum())


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(ITERATIONS))
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--run", default="runs/positive-rule", help="the folder for checkpoints")
    arguments = parser.parse_args()
    rule = PositiveRule(arguments.kind).requires_grad_()

    def loss(rule: PositiveRule, step: int) -> Tensor:
        return task_loss(rule, draw_task(generator(0, step), arguments.kind))

    optimisation = Optimisation(arguments.steps, learning_rate=0.03, clip=1.0)
    fit(rule, loss, Path(arguments.run) / arguments.kind, optimisation)
    rules = json.loads(RULE_FILE.read_text())
    rules[arguments.kind] = {
        name: {key: round(value, 3) for key, value in zip(POSITIVE_FEATURES, row, strict=True)}
        for name, row in zip(rule.names, rule.table.tolist(), strict=True)
    }
    with replacing(RULE_FILE) as temporary:
        temporary.write_text(json.dumps(rules, indent=1) + "\n")


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
