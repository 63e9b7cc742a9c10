"""A config's `mixture` as batches, a loss and a validation score."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from .._checks import require
from ..imaging.system import System
from ..imaging.view import Whole
from ..methods.base import Networks, Run
from ..methods.equivalent import equivalent
from ..methods.learned import by_network
from ..methods.model import Model
from . import datasets, processes
from .config import TrainingConfig
from .instruments import draw_instrument
from .mixture import Drawn, draw
from .seeding import generator
from .sources import open_source

_TRAINING, _VALIDATION = range(2)
_VALIDATION_BATCHES = 48
# So many grey crops share a kind of blur and noise. Processes share out whole groups.
_GROUP = 4
_TYPICAL_SIGMA = 4.0
# Steps of this irrational size go round the kinds of batch more evenly than chance does.
_GOLDEN = (math.sqrt(5) - 1) / 2


class MixedTask:
    """Like `Task`, but each batch has its own kind of blur, noise, border and colour."""

    def __init__(
        self, config: TrainingConfig, dimensions: int, given: tuple[Any, Any] = (None, None)
    ) -> None:
        assert config.mixture is not None
        data, self.config, self.mixture = config.data, config, config.mixture
        require(dimensions == 2, "a mixture is of pictures: for volumes, give a degradation")
        require(
            isinstance(data.crop, int) and data.crop % 8 == 0 and data.crop >= 32,
            f"with a mixture, data.crop is one side, a multiple of 8 from 32 up, not {data.crop}",
        )
        assert isinstance(data.crop, int)
        self.crop, self.size = data.crop, min(config.batch_size, _GROUP)
        unit = self.size * processes.count()
        require(config.batch_size % unit == 0, f"batch_size must be a multiple of {unit}")
        self.groups = processes.share(config.batch_size // self.size)
        clean, observed, white = open_source(data, given, [2 * self.crop] * 2, config.seed)
        require(observed is None, "a mixture is simulated from clean images: give no observed ones")
        assert clean is not None
        require(clean[0].ndim == 3, f"a mixture is of pictures, and {clean.names[0]} is a stack")
        images = datasets.scaled(clean, colour=True, white=white)
        self.images, self.held_out = datasets.split(images, data.validation, config.seed)
        self.validation = [
            self._draw(self.held_out, index, _VALIDATION)
            for index in range(min(_VALIDATION_BATCHES, 4 * len(self.held_out)))
        ]

    def summary(self) -> str:
        return "a mixture of blurs and noises"

    def loss(self, model: Model, step: int) -> Tensor:
        """The mean log error, which weighs easy and hard tasks alike."""
        losses = []
        for group in self.groups:
            drawn = self._draw(self.images, step, _TRAINING, group)
            errors = _errors(model, drawn)
            # Without a floor, flat crops would dominate, which add little to a picture's error.
            losses.append((errors + 1.5 * _sigma(drawn, errors)).log().mean())
        return torch.stack(losses).mean()

    def score(self, model: Model) -> float:
        """The mean PSNR over the validation batches, in dB."""
        errors = torch.stack([_errors(model, drawn).mean() for drawn in self.validation])
        return float(10 * (datasets.WHITE**2 / errors).log10().mean())

    def previews(self, *models: Model) -> Iterator[list[Tensor]]:
        """For each validation batch, its first plane: observed, restored by each, and clean."""
        for drawn in self.validation:
            if isinstance(drawn.view, System):
                continue
            planes = drawn.view.values, *(_restored(m, drawn) for m in models), drawn.clean
            yield [plane[0].cpu() / math.sqrt(drawn.view.planes) for plane in planes]

    def fingerprint(self) -> str:
        """Tells one set of images from another, wherever they are stored."""
        pixels = (datasets.WHITE * self.held_out[0]).round().short().numpy().tobytes()
        return f"{len(self.images)}-{zlib.crc32(pixels):08x}"

    def _draw(self, images: datasets.Images, index: int, *stream: int) -> Drawn:
        rng = generator(self.config.seed, *stream, index)
        mixture = (
            replace(self.mixture, large=0) if index < self.mixture.large_from else self.mixture
        )
        if mixture.instruments and rng.random() < mixture.instruments:
            return draw_instrument(rng, images, self.size, self.crop, index * _GOLDEN % 1)
        return draw(rng, mixture, images, self.size, self.crop, index * _GOLDEN % 1)


def _restored(model: Model, drawn: Drawn) -> Tensor:
    device = next(model.parameters()).device
    if isinstance(drawn.view, System):
        described = equivalent(drawn.view)
        return described.in_data_units(model.estimate(described))
    view = drawn.view.mapped(lambda array: array.to(device))
    return by_network(view, model, Run(Networks())).scene


def _sigma(drawn: Drawn, errors: Tensor) -> Tensor | float:
    """Return each picture's noise, or for an operator a typical one."""
    if isinstance(drawn.view, System):
        return _TYPICAL_SIGMA
    return cast(Whole, drawn.view.whole).sigma[:: drawn.view.planes][: len(errors)].to(errors)


def _errors(model: Model, drawn: Drawn) -> Tensor:
    """Return each picture's mean squared error."""
    estimate = _restored(model, drawn)
    clean = drawn.clean.to(estimate)
    difference = estimate - clean
    if isinstance(drawn.view, System):
        return difference.square().flatten(1).mean(1)
    if drawn.view.colour_units:
        return difference.square().reshape(3, len(difference) // 3, -1).mean((0, 2))
    if drawn.view.clipped is not None:  # Above white, the data says little and none is seen.
        white = datasets.WHITE * math.sqrt(drawn.view.planes)
        difference = torch.lerp(estimate.clamp_max(white) - clean.clamp_max(white), difference, 0.1)
    squares = difference.square()
    return squares.reshape(len(squares) // drawn.view.planes, -1).mean(1)
