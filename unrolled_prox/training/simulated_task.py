"""A config's `simulations` as a loss and a validation score. Each goes through `restore`."""

from collections.abc import Iterator
from typing import Any

import torch
from scipy import ndimage
from torch import Tensor

from .._checks import require
from ..methods.model import Model
from ..restoration.computation import Tensors, as_tensors, restore_tile
from ..restoration.deciding import decide
from ..restoration.request import read_request
from ..restoration.restore import with_defaults
from ..restoration.sampling import samples
from . import processes
from .config import TrainingConfig
from .datasets import WHITE
from .seeding import generator
from .specimens import KINDS, Simulation

_TRAINING, _VALIDATION = range(2)
_VALIDATION_TURNS = 2
# A ring has few pixels, but the eye finds it at once. So what lies this far on the stretch under
# all the truth within a square of this width counts so many times more.
_RING_DEPTH, _RING_WIDTH, _RING_WEIGHT = 0.15, 5, 10


class SimulatedTask:
    """Like `Task`, but each sample is a new sky or stack, with its own optics and camera."""

    def __init__(self, config: TrainingConfig, given: tuple[Any, Any] = (None, None)) -> None:
        sources = (*given, config.data.folder, config.data.observed, config.mixture)
        require(
            all(source is None for source in sources),
            "simulations need no images and no mixture; to train on yours, set simulations: []",
        )
        self.config, self.images = config, config.simulations
        self.indices = processes.share(config.batch_size)
        count = _VALIDATION_TURNS * len(self.images)
        self.validation = [self._draw(_VALIDATION, index) for index in range(count)]

    def summary(self) -> str:
        return f"each image is simulated anew: {', '.join(dict.fromkeys(self.images))}"

    def loss(self, model: Model, step: int) -> Tensor:
        """The mean log error, which weighs easy and hard scenes alike."""
        drawn = (self._draw(_TRAINING, step * self.config.batch_size + i) for i in self.indices)
        return torch.stack([_error(model, each).log() for each in drawn]).mean()

    def score(self, model: Model) -> float:
        """The mean ratio of signal to error over the validation scenes, in dB."""
        return float(-10 * torch.stack([_error(model, s) for s in self.validation]).log10().mean())

    def previews(self, *models: Model) -> Iterator[list[Tensor]]:
        """For each validation scene: observed, restored by each model, and true."""
        for each in self.validation:
            arrays = each.observed, *(_restored(model, each).cpu() for model in models), each.truth
            shown = [_stretched(torch.as_tensor(array).float(), each) for array in arrays]
            yield [WHITE * array[None] / shown[-1].max() for array in shown]

    def fingerprint(self) -> str:
        return " ".join(self.images)

    def _draw(self, stream: int, index: int) -> Simulation:
        kind = self.images[index % len(self.images)]
        return KINDS[kind](generator(self.config.seed, stream, index))


def _restored(model: Model, simulation: Simulation) -> Tensor:
    """Restore as `restore` does, with the noise that it reads, but without its messages."""
    device = next(model.parameters()).device
    given = with_defaults({**simulation.options, "method": model, "device": device})
    request, raw, _ = read_request(simulation.observed.astype("f4"), simulation.psf, given)
    decisions = decide(request, 0, next(samples(request, raw)))
    tensors, tile = Tensors.of(request, decisions), as_tensors(raw, device)
    return restore_tile(request, tensors, decisions, tile, next(iter(request.tiling)))[0, 0, 0]


def _stretched(light: Tensor, simulation: Simulation) -> Tensor:
    return torch.asinh((light - simulation.zero) / simulation.knee)


def _error(model: Model, simulation: Simulation) -> Tensor:
    """Return the mean squared error over the truth's variance, on a stretch that shows rings."""
    x = _stretched(_restored(model, simulation), simulation)
    truth, lowest = (
        _stretched(torch.as_tensor(array).to(x), simulation)
        for array in (simulation.truth, ndimage.minimum_filter(simulation.truth, _RING_WIDTH))
    )
    rings = (lowest - _RING_DEPTH - x).relu()
    return ((x - truth).square() + _RING_WEIGHT * rings.square()).mean() / truth.var()
