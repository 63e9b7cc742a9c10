"""Score `restore` and `fuse` on seven kinds of measurement, beside deepinv's total variation.

    python benchmarks/operators.py [TASK...]
    python benchmarks/operators.py blur

The peer gets the true operator, shifts included, and the weight that scores best on each picture.
Our time is over that of a learned `restore` of a blurred picture of the same size and colours.
`blur` times `VaryingBlur` itself.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import deepinv
import harness
import numpy as np
import torch
from skimage import data
from torch import Tensor

import unrolled_prox as up
from unrolled_prox.operators.grid import Grid
from unrolled_prox.operators.norm import squared_norm
from unrolled_prox.psf.random_shapes import random_kernel

SIDE, MARGIN, ITERATIONS = 128, 8, 150
FIRST_WEIGHT = 0.05  # times σ², for a scene of 0 to 255
CPU = torch.device("cpu")
Map = Callable[[Tensor], Tensor]


class Task(NamedTuple):
    measure: Map  # of a scene with its margin
    sigma: float
    ours: Callable[[Tensor, up.Gaussian], Tensor]


def inside(x: Tensor) -> Tensor:
    return x[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def varying(rng: np.random.Generator) -> Task:
    psfs = torch.stack([random_kernel(rng, 17, "gaussian") for _ in range(9)]).unflatten(0, (3, 3))
    lens = up.VaryingBlur(psfs, "valid")
    return Task(lens, 2, lambda y, noise: up.restore(y[0, 0], lens, noise=noise))


def burst(rng: np.random.Generator) -> Task:
    psfs = torch.stack([random_kernel(rng, 17, "shake") for _ in range(4)])
    return Task(
        lambda x: inside(up.Convolution(psfs[None])(x.expand(-1, 4, -1, -1))),
        5,
        lambda y, noise: up.fuse(y[0], psfs, noise=noise),
    )


def drift(rng: np.random.Generator) -> Task:
    shifts = torch.tensor([(0, 0), *rng.uniform(-4, 4, (7, 2)).tolist()])[..., None, None]
    cycles = torch.fft.fftfreq(SIDE + 2 * MARGIN)
    ramps = torch.exp(-2j * torch.pi * (shifts[:, 0] * cycles[:, None] + shifts[:, 1] * cycles))
    return Task(
        lambda x: inside(torch.fft.ifft2(torch.fft.fft2(x) * ramps).real),
        25,
        lambda y, _: up.fuse(y[0], align=True),
    )


def masked(mask: Tensor, sigma: float) -> Task:
    def ours(y: Tensor, noise: up.Gaussian) -> Tensor:
        return up.restore(y[0], mask=mask, noise=noise, channel_axis=0)

    return Task(lambda x: inside(x) * mask, sigma, ours)


def holes(rng: np.random.Generator) -> Task:
    return masked(torch.tensor(rng.random((SIDE, SIDE)) < 0.3), 2)


def bayer(_: np.random.Generator) -> Task:
    parity = torch.arange(SIDE) % 2
    return masked(parity[:, None] + parity == torch.arange(3)[:, None, None], 5)


def through(function: Map, sigma: float) -> Task:
    operator = up.LinearMap(function, shape=(1, SIDE, SIDE))
    return Task(lambda x: function(inside(x)), sigma, lambda y, n: up.restore(y, operator, noise=n))


def fourier(rng: np.random.Generator) -> Task:
    others = rng.choice(np.arange(6, SIDE - 5), SIDE // 4 - 11, replace=False)
    rows = torch.tensor([*range(-5, 6), *others])
    return through(lambda x: torch.view_as_real(torch.fft.fft2(x, norm="ortho")[:, :, rows]), 2)


def radon(_: np.random.Generator) -> Task:
    scanner = deepinv.physics.Tomography(30, SIDE, normalize=False)
    return through(scanner.A, 20)


TASKS = {task.__name__: task for task in (varying, burst, drift, holes, bayer, fourier, radon)}


def pictures(is_colour: bool) -> list[Tensor]:
    side, found = SIDE + 2 * MARGIN, []
    for picture in (data.astronaut(), data.coffee(), data.chelsea()):
        x = torch.tensor(picture).float().permute(2, 0, 1)[None]
        x = torch.nn.functional.avg_pool2d(x if is_colour else x.mean(1, keepdim=True), 2)
        found.append(x[..., :side, 60 : 60 + side])
    return found


def psnr(x: Tensor, scene: Tensor) -> float:
    return float(10 * (255**2 / (x - inside(scene)).square().mean()).log10())


def total_variation(task: Task, y: Tensor, scene: Tensor) -> float:
    """Return the PSNR at the best weight, which is sought by factors of two."""
    operator = up.LinearMap(task.measure, shape=scene.shape[1:])
    physics = deepinv.physics.LinearPhysics(operator.forward, operator.adjoint)
    step = 0.95 / float(squared_norm(operator, scene))
    # From a flat start, gaps would take thousands of iterations to fill.
    start = up.restore(y, operator, noise=up.Gaussian(task.sigma), method="linear")

    @functools.cache
    def score(weight: float) -> float:
        solver = deepinv.optim.optim_builder(
            "FISTA",
            max_iter=ITERATIONS,
            params_algo={"stepsize": step, "lambda": weight * task.sigma**2, "a": 3},
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.TVPrior(n_it_max=10),
            custom_init=lambda *_: {"est": (start, start)},
        )
        return psnr(inside(solver(y, physics)), scene)

    weight = FIRST_WEIGHT
    while (best := max(weight, weight / 2, weight * 2, key=score)) != weight:
        weight = best
    return score(weight)


def row(name: str) -> str:
    task, scores = TASKS[name](np.random.default_rng(0)), []
    noise, generator = up.Gaussian(task.sigma), torch.Generator().manual_seed(0)
    for scene in pictures(name == "bayer"):
        y = noise.sample(task.measure(scene), generator)
        scores.append([total_variation(task, y, scene), psnr(task.ours(y, noise), scene)])
    psf = torch.ones(5, 5) / 25
    plain = noise.sample(inside(up.Convolution(psf)(scene)), generator)[0]
    rivals = {
        "ours": lambda: task.ours(y, noise),
        "plain": lambda: up.restore(plain, psf, noise=noise, method="learned", channel_axis=0),
    }
    seconds, (theirs, ours) = harness.median_seconds(rivals, CPU, 2), np.mean(scores, 0)
    return f"| {name} | {theirs:.2f} | {ours:.2f} | {seconds['ours'] / seconds['plain']:.1f} |"


def blur() -> None:
    """5×5 nodes of 17² on 1024², forward and back."""
    x, psfs = torch.rand(1, 1, 1024, 1024), torch.rand(5, 5, 17, 17)
    hats = torch.tensor(
        np.stack([np.interp(np.linspace(0, 4, 1024), range(5), n) for n in np.eye(5)])
    )
    shares = (hats[:, None, :, None] * hats[None, :, None, :]).float().flatten(0, 1)[None, None]
    peer = deepinv.physics.SpaceVaryingBlur(
        psfs.flatten(0, 1)[None, None], shares, "circular", True
    )

    def both(forward: Map, adjoint: Map) -> Any:
        return adjoint(forward(x))

    ours = {"Convolution": up.Convolution(psfs[0, 0]), "VaryingBlur": up.VaryingBlur(psfs)}
    bound = {name: operator.on(Grid.of(x)) for name, operator in ours.items()}
    rivals = {name: functools.partial(both, each, each.adjoint) for name, each in bound.items()}
    rivals["deepinv"] = functools.partial(both, peer.A, peer.A_adjoint)
    for name, seconds in harness.median_seconds(rivals, CPU, 3).items():
        print(f"| {name} | {1e3 * seconds:.1f} ms |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    names = parser.parse_args().tasks
    with torch.no_grad():
        if names == ["blur"]:
            blur()
        else:
            print("| task | deepinv TV, dB | ours, dB | our time |\n" + "| --- " * 4 + "|")
            for name in names:
                print(row(name), flush=True)
