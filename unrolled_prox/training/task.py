"""A config's data and degradation as batches, a loss and a validation score."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require
from ..methods.model import Model
from . import datasets, processes
from .config import TrainingConfig
from .datasets import WHITE
from .degradations import Degrader, Sample, degrade
from .metrics import psnr
from .recorruption import KEPT, recorrupted
from .seeding import generator
from .sources import open_source
from .units import at_white

# The streams of random numbers that one seed gives.
_TRAINING, _VALIDATION = range(2)


class Task:
    """What a model trains on and is scored by. Scenes span 0 to `WHITE`.

    Without clean images, a sample's `clean` is a second observation, and the estimate is blurred
    before the two are compared.

    Args:
        given: Indexable datasets of clean and of observed images, each in place of the config's.
        colour: Whether the model restores colours together. If not, colour becomes luminance.

    Attributes:
        validation: One fixed sample for each image that is set aside.
    """

    def __init__(
        self,
        config: TrainingConfig,
        dimensions: int,
        given: tuple[Any, Any] = (None, None),
        *,
        colour: bool = False,
    ) -> None:
        data, self.config = config.data, config
        self.indices = processes.share(config.batch_size)
        is_observed = data.observed is not None or given[1] is not None
        low, high = config.degradation.levels
        require(
            not is_observed or (config.degradation.psf != "random" and low == high),
            "observed images have a blur and a noise of their own: state them with "
            "degradation.psf and a single degradation.level",
        )
        self.boundary = "open" if is_observed else config.degradation.boundary
        # A simulated open border costs the PSF's reach, so more is cut than will be restored.
        is_cut = self.boundary == "open" and not is_observed
        extents = Degrader(config.degradation, dimensions).extents
        margins = [n - 1 if is_cut else 0 for n in extents]
        self.crop, largest = (_size(s, margins) for s in (data.crop, data.validation_crop))
        source = open_source(data, given, [2 * side for side in self.crop], config.seed)
        self.degradation, white = at_white(config.degradation, source, dimensions)
        self.degrader, self.has_truth = Degrader(self.degradation, dimensions), bool(source.clean)
        require(
            self.has_truth or all(side > n for side, n in zip(self.crop, extents, strict=True)),
            f"without clean images, data.crop must be larger than the PSF, {tuple(extents)}",
        )
        require(
            self.has_truth or config.loss != "l1", "without clean images, the loss is psnr or mse"
        )
        # Turning a real observation turns its blur too.
        self.augment = data.augment and (not is_observed or _is_symmetric(self.degrader.psf))
        stored = [images for images in source[:2] if isinstance(images, datasets.Images)]
        colour = colour and len(stored[0][0]) >= 3
        images = datasets.scaled(*stored, colour=colour, white=white)
        self.images, held_out = datasets.split(images, data.validation, config.seed)
        self.batch(0)  # Fail now if the crop does not fit.
        self.validation = [
            self._sample(
                generator(config.seed, _VALIDATION, index), datasets.centre_crop(image, largest)
            )
            for index, image in enumerate(held_out)
        ]

    def summary(self) -> str:
        """The blur and the noise, in words."""
        low, high = self.degradation.levels
        level = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        return (
            f"PSF: {self.degradation.psf or 'none'}; {self.degradation.noise} noise at {level},"
            f" where white is {WHITE:g}" + "; no clean images" * (not self.has_truth)
        )

    def batch(self, step: int) -> Sample:
        """This process's share of the batch, which depends on the seed and the step alone."""
        samples = []
        for index in self.indices:
            rng = generator(self.config.seed, _TRAINING, step, index)
            crop = datasets.random_crop(self.images, rng, self.crop, augment=self.augment)
            samples.append(self._sample(rng, crop))
        return Sample(*map(torch.cat, zip(*samples, strict=True)))

    def restored(self, model: Model, sample: Sample) -> Tensor:
        """The model's estimate, on the model's device."""
        device = next(model.parameters()).device
        noise = self.degradation.law(sample.level.to(device))
        noise = noise if self.has_truth else noise.amplified(1 / KEPT)
        psf = None if self.config.degradation.psf is None else sample.psf.to(device)
        return model(sample.observed.to(device), psf, noise, boundary=self.boundary)

    def loss(self, model: Model, step: int) -> Tensor:
        estimate, target = self._compared(model, self.batch(step))
        error = (estimate - target).flatten(1)
        if self.config.loss == "l1":
            return error.abs().mean()
        squares = error.square().mean(1)
        # The floor of one grey level keeps an empty crop from outweighing all the others.
        return (squares if self.config.loss == "mse" else (squares + 1).log()).mean()

    def score(self, model: Model) -> float:
        """The mean PSNR over the validation images, in dB."""
        pairs = (self._compared(model, sample) for sample in self.validation)
        scores = [psnr(estimate.cpu(), target.cpu(), WHITE) for estimate, target in pairs]
        return sum(scores) / len(scores)

    def previews(self, *models: Model) -> Iterator[list[Tensor]]:
        """For each validation image: observed, restored by each model, and clean."""
        for s in self.validation:
            yield [
                a[0].cpu() for a in (s.observed, *(self.restored(m, s) for m in models), s.clean)
            ]

    def fingerprint(self) -> str:
        """Tells one set of images from another, wherever they are stored."""
        pixels = b"".join(s.clean.round().short().numpy().tobytes() for s in self.validation)
        return f"{len(self.images)}-{zlib.crc32(pixels):08x}"

    def _sample(self, rng: np.random.Generator, item: Tensor) -> Sample:
        item = WHITE * item
        if not self.has_truth:
            seeded = torch.Generator().manual_seed(int(rng.integers(2**63)))
            law = self.degradation.law(self.degradation.levels[0])
            first, second = recorrupted(item[None], law, seeded)
            item = torch.cat([second[0], first[0]])
        return self.degrader(rng, item)

    def _compared(self, model: Model, sample: Sample) -> tuple[Tensor, Tensor]:
        """Return two arrays that training is to bring together."""
        estimate = self.restored(model, sample)
        target = sample.clean.to(estimate)
        if self.has_truth:
            return estimate, target
        psf = sample.psf[0, 0].to(estimate)
        blurred = degrade(estimate, psf, None, "open")[1]
        return blurred, degrade(target, psf, None, "open")[0]


def _size(size: int | Sequence[int], margins: Sequence[int]) -> list[int]:
    sides = [size] * len(margins) if isinstance(size, int) else size
    require(len(sides) == len(margins), f"a crop needs {len(margins)} sides, not {list(sides)}")
    return [side + margin for side, margin in zip(sides, margins, strict=True)]


def _is_symmetric(psf: Tensor | None) -> bool:
    """Whether flips and quarter turns about its centre leave a PSF as it is."""
    if psf is None or psf.shape[-1] != psf.shape[-2] or psf.shape[-1] % 2 == 0:
        return False
    return torch.allclose(psf, psf.mT) and torch.allclose(psf, psf.flip(-1))
