"""Search for the constants of the calibrated rule, on simulated stacks, skies and cells.

    python train/tune_calibrated.py --steps 200

It starts from those in `methods/calibrated.py`, follows the gradient of each simulation's error in
dB, and prints what it finds. No real data is used.
"""

import argparse
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from unrolled_prox.methods.calibrated import Constants
from unrolled_prox.restoration.computation import Tensors, as_tensors, restore_tile
from unrolled_prox.restoration.deciding import decide
from unrolled_prox.restoration.request import read_request
from unrolled_prox.restoration.restore import with_defaults
from unrolled_prox.restoration.sampling import samples
from unrolled_prox.training.scenes import random_scene


class Simulation(NamedTuple):
    name: str
    observed: np.ndarray
    psf: np.ndarray | None
    spacing: tuple[float, ...] | None
    error: Callable[[Tensor], Tensor]  # a mean square


def lens(planes: int, side: int, dz: float, dxy: float, aberration: float) -> np.ndarray:
    """Return the scalar PSF of an objective of NA 1.3 in oil, at 550 nm. Lengths are in µm."""
    squared = np.add.outer(*[np.fft.fftfreq(96, dxy) ** 2] * 2)
    radius = squared / (1.3 / 0.55) ** 2
    depth = dz * (np.arange(planes) - planes // 2)[:, None, None]
    phase = 2 * np.pi * depth * np.sqrt(((1.51 / 0.55) ** 2 - squared).clip(0))
    pupil = (radius <= 1) * np.exp(1j * (phase + 6 * aberration * radius * (radius - 1)))
    kept = np.arange(side) - side // 2
    return abs(np.fft.ifft2(pupil)[:, kept][:, :, kept]) ** 2


def tissue(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return a textured body with holes, and often fibres or puncta in it."""
    oblong = np.array([0.4, 1, 1][-len(shape) :])

    def field(size: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=shape), size * oblong)
        return values / values.std()

    radius = sum(
        (np.linspace(-1, 1, n)[(...,) + (None,) * a] / rng.uniform(0.5, 1.1)) ** 2
        for a, n in enumerate(shape[::-1])
    )
    body = (radius + 0.1 * field(8) < 1) * (field(5) > -1.2)
    scene = body * np.exp(rng.uniform(0.15, 0.5) * field(rng.uniform(1.2, 4)))
    if (family := rng.choice(["", "points", "filaments"])) != "":
        details = random_scene(rng, shape, str(family)).numpy()
        details = (details - np.median(details)).clip(0)
        scene = scene * 10 ** rng.uniform(-3, -1.5) + details * (radius < 1.2)
    return ndimage.gaussian_filter(scene, 0.8 * oblong**0.5)


def specimen(rng: np.random.Generator, ndim: int, optics: str) -> Simulation:
    """Image a scene through a slightly aberrated lens, with photon and read noise."""
    shape = (28, 64, 64) if ndim == 3 else (128, 128)
    family = rng.choice(
        ["tissue", "cells", "leaves"], p=[0.7, 0.15, 0.15] if ndim == 3 else [0.5, 0.5, 0]
    )
    scene = (
        tissue(rng, shape) if family == "tissue" else random_scene(rng, shape, str(family)).numpy()
    )
    dz, dxy = rng.uniform(0.15, 0.3), rng.uniform(0.08, 0.12)
    size = (39, 49) if optics == "widefield" else (13, 17)
    ideal, actual = (
        lens(size[0] if ndim == 3 else 1, size[1], dz, dxy, aberration).squeeze()
        ** (1 if optics == "widefield" else 2)
        for aberration in (0, rng.uniform(0, 0.4))
    )
    window = np.s_[4:-4, 10:-10, 10:-10][-ndim:]
    light = (
        scene if optics == "no blur" else signal.fftconvolve(scene, actual / actual.sum(), "same")
    )
    light = light[window].clip(0)
    gain = 10 ** rng.uniform(*((2.3, 3.7) if optics == "widefield" else (1.4, 3.1))) / light.max()
    observed = 2 * rng.poisson(gain * light) + rng.normal(100, rng.uniform(1, 5), light.shape)
    truth = torch.tensor(2 * gain * scene[window] + 100).float()
    return Simulation(
        f"{ndim}-D {family}, {optics}",
        observed,
        None if optics == "no blur" else ideal,
        (dz, dxy, dxy)[-ndim:],
        lambda x: (x - truth).square().mean() / truth.var(),
    )


def sky(rng: np.random.Generator) -> Simulation:
    """Stars and galaxies. The error is relative for bright ones, and at a width of two pixels."""
    level, scene = 10 ** rng.uniform(1.5, 3.5), np.zeros((152, 152))
    scene[tuple(rng.integers(0, 152, (2, 30)))] = 10 ** rng.uniform(1, 4.5, 30)
    y, x = np.mgrid[:152, :152]
    for row, column in rng.uniform(20, 130, (12, 2)):
        radius = np.hypot(y - row, rng.uniform(1, 2) * (x - column)) / rng.uniform(1, 4)
        scene += 10 ** rng.uniform(0, 1.6) * np.exp(-radius)
    scene *= level**0.5
    width, squared = rng.uniform(2.2, 4.5), np.add.outer(*[np.arange(-12, 13) ** 2] * 2)
    ideal, actual = ((1 + squared / (width * f) ** 2) ** -3 for f in (1, rng.uniform(0.95, 1.05)))
    observed = rng.poisson(
        signal.fftconvolve(scene, actual / actual.sum(), "valid").clip(0) + level
    )
    beam = torch.tensor(np.exp(-squared[9:-9, 9:-9] / 1.5)).float()

    def seen(image: Tensor) -> Tensor:
        return torch.conv2d(image[None], beam[None, None] / beam.sum(), padding=3)[0]

    truth = seen(torch.tensor(scene[12:-12, 12:-12]).float())
    weight = 1 / (level + (0.2 * seen(seen(truth))) ** 2)
    return Simulation(
        "sky",
        observed,
        ideal,
        None,
        lambda x: ((seen(x - level) - truth) ** 2 * weight)[6:-6, 6:-6].mean(),
    )


KINDS = [
    sky,
    *[functools.partial(specimen, ndim=3, optics="confocal")] * 3,
    functools.partial(specimen, ndim=3, optics="widefield"),
    functools.partial(specimen, ndim=2, optics="widefield"),
    sky,
    functools.partial(specimen, ndim=2, optics="no blur"),
]


def draw(index: int) -> Simulation:
    return KINDS[index % len(KINDS)](np.random.default_rng(index))


def error_in_db(simulation: Simulation, constants: Constants) -> Tensor:
    """Restore with the noise that `restore` would estimate."""
    given = with_defaults({"spacing": simulation.spacing, "method": "calibrated"})
    request, raw, _ = read_request(simulation.observed.astype("f4"), simulation.psf, given)
    (decision,) = decide(request, 0, next(samples(request, raw)))
    methods = (replace(decision.choice.methods[0], constants=constants),)
    decisions = [decision._replace(choice=decision.choice._replace(methods=methods))]
    tensors, tile = Tensors.of(request, decisions), as_tensors(raw, request.options.device)
    x = restore_tile(request, tensors, decisions, tile, next(iter(request.tiling)))
    return 10 * simulation.error(x[0, 0, 0]).log10()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    steps = parser.parse_args().steps
    logs = tree_map(lambda value: torch.tensor(value).log().requires_grad_(), Constants())
    optimiser = torch.optim.Adam(tree_leaves(logs), betas=(0.85, 0.98))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.05 * min(1, 2 * (1 - step / steps))
        optimiser.zero_grad()
        error_in_db(draw(step), tree_map(torch.exp, logs)).backward()
        if torch.nn.utils.clip_grad_norm_(tree_leaves(logs), 3).isfinite():
            optimiser.step()
        # More would hide faint neighbours of bright stars, which the mean error hardly feels.
        logs.model_error.data.clamp_(max=np.log(0.03))
        if step % 20 == 19:
            print(
                step + 1, tree_map(lambda log: float(f"{log.exp().item():.3g}"), logs), flush=True
            )


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
