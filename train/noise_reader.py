"""Train the network that reads noise. Run the same command again to resume.

python train/noise_reader.py train/noise-reader.yaml IMAGES -o runs/reader

It writes `reader.safetensors` there, which ships as `unrolled_prox/noise/reader.safetensors`.
"""

import argparse
import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import detectors
import numpy as np
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from unrolled_prox._atomic import replacing
from unrolled_prox._config import load_config
from unrolled_prox.noise import reader
from unrolled_prox.noise.blocks import cut, measure_blocks
from unrolled_prox.noise.opponent import to_opponent
from unrolled_prox.noise.spectrum import RINGS, band_powers
from unrolled_prox.training.checkpoints import Snapshot
from unrolled_prox.training.datasets import image_paths
from unrolled_prox.training.loop import BEST, fit
from unrolled_prox.training.optimiser import Optimisation
from unrolled_prox.training.seeding import generator

_BLOCKS = 40
_TRAINING, _VALIDATION, _BATCHES = range(3)
# In the logarithm of the blocks' unit: less noise than this is as good as none.
_NO_NOISE = -7.0


@dataclass(frozen=True)
class Config:
    """All that decides the weights.

    Attributes:
        width: The network's.
        quantiles: The one that it learns of each variance, for grey and for colour. Below a half,
            too high a guess costs more than too low a one. In colour, texture is seldom taken for
            noise, and the blotches that too low a guess leaves cost more.
        new_frames: How many are simulated at each step. Batches draw on all that there are so far.
        validation_pictures: How many photographs are set aside.
        validation_frames: How many frames are simulated with those.
    """

    width: int = 64
    quantiles: tuple[float, float] = (0.3, 0.65)
    batch_size: int = 64
    new_frames: int = 4
    validation_pictures: int = 30
    validation_frames: int = 800
    optimisation: Optimisation = field(default_factory=Optimisation)
    seed: int = 0


class Example(NamedTuple):
    """One plane's features, and the right `reader.Answer`. Tables are padded to one length."""

    table: np.ndarray
    overall: np.ndarray
    present: np.ndarray
    level: np.ndarray
    rings: np.ndarray
    stripes: np.ndarray
    odds: np.ndarray
    local: np.ndarray
    is_colour: np.ndarray


def examples_of(frame: detectors.Frame) -> list[Example]:
    """Return one for each of a frame's planes, or none if it has too little to read."""
    planes, noises = (to_opponent(a) if len(a) == 3 else a for a in (frame.observed, frame.noise))
    valid = None if frame.valid is None else frame.valid[None]
    measured = measure_blocks([plane[None] for plane in planes], valid, frame.psf, _BLOCKS)
    examples = []
    for blocks, noise in zip(measured or [], noises, strict=False):
        grain = cut(noise[None], blocks.places).astype(float)
        variance = grain.var((1, 2))
        if frame.variance is not None:
            variance = cut(frame.variance.mean(0)[None], blocks.places).mean((1, 2))
        variance = variance + np.exp(_NO_NOISE) * blocks.unit
        local = np.log(variance / blocks.unit)
        level, grows, rings = local.mean(), frame.grows, np.zeros(len(RINGS))
        if grows is None:
            grows = np.cov(local, blocks.light)[0, 1] > 0.6 * local.std() * blocks.light.std()
        if not grows:  # One level must serve the whole plane.
            level = np.log(variance.mean() / blocks.unit)
        if not frame.is_white:
            powers = band_powers(grain)[:, : len(RINGS)]
            rings = np.log(powers.mean(0) / variance.mean() + 1e-3)
        stripes, spare = np.array(frame.stripes), _BLOCKS - len(local)
        parts = (
            np.pad(blocks.table, ((0, spare), (0, 0))),
            blocks.overall,
            np.arange(_BLOCKS) < len(local),
            level,
            level + rings,
            np.log(stripes / blocks.unit + np.exp(_NO_NOISE)),
            [grows, not frame.is_white, *(stripes > 0)],
            np.pad(local - local.mean(), (0, spare)),
            [len(planes) > 1],
        )
        examples.append(Example(*(np.array(part, np.float16) for part in parts)))
    return examples


class Reader(nn.ParameterDict):
    """The weights that `reader.read` takes."""

    def __init__(self, example: Example, width: int, seed: int) -> None:
        super().__init__()
        draws = torch.Generator().manual_seed(seed)
        shapes = reader.layer_shapes(example.table.shape[1], len(example.overall), width)
        for name, (inputs, outputs) in shapes.items():
            is_outlet = name.startswith(("answer", "local", "note", "add"))
            size = (0.1 if is_outlet else 1) / inputs**0.5
            self[f"{name}_weight"] = size * torch.randn(inputs, outputs, generator=draws)
            self[f"{name}_bias"] = torch.zeros(outputs)


def cost(weights: Reader, examples: list[Example], quantiles: tuple[float, float]) -> Tensor:
    """Return the mean loss: quantile losses for the variances, and log losses for the odds."""
    columns = (torch.from_numpy(np.stack(c)).float() for c in zip(*examples, strict=True))
    table, overall, present, level, rings, stripes, odds, local, is_colour = columns
    quantile = quantiles[0] + (quantiles[1] - quantiles[0]) * is_colour
    answer = reader.read(weights, table, overall, present.log()[..., None])

    def missed(guess: Tensor, truth: Tensor) -> Tensor:
        return torch.maximum((1 - quantile) * (guess - truth), quantile * (truth - guess))

    doubt = answer.doubt.clamp(-4, 3)
    scatter = ((answer.local - local).abs() / doubt.exp() + doubt) * present
    verdicts = functional.binary_cross_entropy_with_logits(answer.odds, odds, reduction="none")
    losses = (
        2 * missed(answer.level[:, None], level[:, None])[:, 0]
        + missed(answer.rings, rings).mean(1)
        + 0.5 * (missed(answer.stripes, stripes) * odds[:, 2:]).sum(1)
        + 0.3 * verdicts.sum(1)
        + 0.05 * scatter.sum(1) / present.sum(1)
    )
    return losses.mean()


def train(config: Config, images: Path, folder: Path) -> None:
    """Train until the config's last step, and write the best weights."""
    pictures = [np.array(Image.open(path).convert("RGB")) for path in image_paths(images)]
    held_out = pictures[: config.validation_pictures]
    pictures = pictures[config.validation_pictures :]

    @functools.cache
    def simulated(stream: int, index: int) -> list[Example]:
        rng = generator(config.seed, stream, index)
        while not (found := examples_of(detectors.draw(rng, held_out if stream else pictures))):
            pass
        return found

    def loss(weights: Reader, step: int) -> Tensor:
        rng, known = generator(config.seed, _BATCHES, step), config.new_frames * (step + 200)
        # The later frames are preferred, so that all are seen about equally often in the end.
        chosen = (known * rng.random(config.batch_size) ** 0.5).astype(int).tolist()
        frames = [simulated(_TRAINING, index) for index in chosen]
        return cost(weights, [f[rng.integers(len(f))] for f in frames], config.quantiles)

    def score(weights: Reader) -> float:
        frames = [simulated(_VALIDATION, index) for index in range(config.validation_frames)]
        return -float(cost(weights, [each for frame in frames for each in frame], config.quantiles))

    weights = Reader(simulated(_TRAINING, 0)[0], config.width, config.seed)
    muon = [w for w in weights.values() if w.ndim == 2 and w.shape[1] == config.width]
    options = {"validate_every": 1000, "checkpoint_every": 500, "seed": config.seed}
    fit(weights, loss, folder, config.optimisation, validate=score, muon=muon, **options)
    best = {name: w.half() for name, w in Snapshot.load(folder / BEST).weights.items()}
    with replacing(folder / reader.SHIPPED.name) as temporary:
        temporary.write_bytes(safetensors.torch.save(best))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("images", type=Path, help="a folder of clean colour photographs")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/reader"))
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    train(load_config(options.config, Config, options.set), options.images, options.output)
