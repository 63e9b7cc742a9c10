"""A config's data and degradation as batches, a loss and a validation score."""

import inspect
import zlib
from collections.abc import Sequence
from typing import Any

import torch
import torchvision
from torch import Tensor

from .._checks import require
from .._text import suggestion
from ..methods.model import Model
from . import datasets, processes
from .config import DataConfig, TrainingConfig
from .datasets import Images
from .degradations import NOISES, Degrader, Sample
from .metrics import psnr
from .scenes import random_scene
from .seeding import generator

WHITE = 255.0
_SYNTHETIC_IMAGES = 200
# The streams of random numbers that one seed gives.
_TRAINING, _VALIDATION, _SCENES = range(3)


class Task:
    """What a model trains on and is scored by. Scenes span 0 to `WHITE`.

    Args:
        dataset: Any indexable dataset of clean images, in place of the config's.

    Attributes:
        validation: One fixed sample for each image that is set aside.
    """

    def __init__(self, config: TrainingConfig, dimensions: int, dataset: Any = None) -> None:
        data, self.config = config.data, config
        self.degrader = Degrader(config.degradation, dimensions)
        self.indices = processes.share(config.batch_size)
        is_paired = data.observed is not None
        self.boundary = "open" if is_paired else config.degradation.boundary
        # A simulated open border costs the PSF's reach, so more is cut than will be restored.
        is_cut = self.boundary == "open" and not is_paired
        margins = [n - 1 if is_cut else 0 for n in self.degrader.extents]
        self.crop, largest = (_size(s, margins) for s in (data.crop, data.validation_crop))
        # Turning a real observation turns its blur too.
        self.augment = data.augment and (not is_paired or _is_symmetric(self.degrader.psf))
        if dataset is not None:
            require(not is_paired, "data.observed pairs with a folder, not with a dataset")
            images = datasets.from_dataset(dataset)
        else:
            images = _images(data, [2 * side for side in self.crop], config.seed)
        self.images, held_out = datasets.split(images, data.validation, config.seed)
        self.batch(0)  # Fail now if the crop does not fit.
        self.validation = [
            self.degrader(
                generator(config.seed, _VALIDATION, index),
                WHITE * datasets.centre_crop(image, largest),
            )
            for index, image in enumerate(held_out)
        ]

    def batch(self, step: int) -> Sample:
        """This process's share of the batch, which depends on the seed and the step alone."""
        samples = []
        for index in self.indices:
            rng = generator(self.config.seed, _TRAINING, step, index)
            crop = datasets.random_crop(self.images, rng, self.crop, augment=self.augment)
            samples.append(self.degrader(rng, WHITE * crop))
        return Sample(*map(torch.cat, zip(*samples, strict=True)))

    def restored(self, model: Model, sample: Sample) -> Tensor:
        """The model's estimate, on the model's device."""
        device = next(model.parameters()).device
        noise = NOISES[self.config.degradation.noise](sample.level.to(device))
        psf = None if self.config.degradation.psf is None else sample.psf.to(device)
        return model(sample.observed.to(device), psf, noise, boundary=self.boundary)

    def loss(self, model: Model, step: int) -> Tensor:
        sample = self.batch(step)
        estimate = self.restored(model, sample)
        error = (estimate - sample.clean.to(estimate)).flatten(1)
        if self.config.loss == "l1":
            return error.abs().mean()
        squares = error.square().mean(1)
        # The floor of one grey level keeps an empty crop from outweighing all the others.
        return (squares if self.config.loss == "mse" else (squares + 1).log()).mean()

    def score(self, model: Model) -> float:
        """The mean PSNR over the validation images, in dB."""
        scores = [psnr(self.restored(model, s).cpu(), s.clean, WHITE) for s in self.validation]
        return sum(scores) / len(scores)

    def fingerprint(self) -> str:
        """Tells one set of images from another, wherever they are stored."""
        pixels = b"".join(s.clean.round().short().numpy().tobytes() for s in self.validation)
        return f"{len(self.images)}-{zlib.crc32(pixels):08x}"


def _images(data: DataConfig, synthetic_shape: Sequence[int], seed: int) -> Images:
    if data.torchvision is not None:
        return datasets.from_dataset(_torchvision_dataset(data, data.torchvision))
    if data.folder is not None and data.observed is not None:
        return datasets.from_pairs(data.folder, data.observed)
    if data.folder is not None:
        return datasets.from_folder(data.folder)
    require(
        bool(data.synthetic) and data.observed is None,
        "there are no clean images to train on: pass --data FOLDER, or set data.folder",
    )
    odds = dict.fromkeys(data.synthetic, 1.0)
    return Images(
        [f"synthetic scene {index}" for index in range(_SYNTHETIC_IMAGES)],
        lambda index: random_scene(generator(seed, _SCENES, index), synthetic_shape, odds)[None],
    )


def _torchvision_dataset(data: DataConfig, name: str) -> Any:
    known = [n for n, kind in vars(torchvision.datasets).items() if isinstance(kind, type)]
    require(name in known, f"torchvision has no dataset {name!r}; {suggestion(name, known)}")
    kind, options = getattr(torchvision.datasets, name), dict(data.options)
    if "root" in inspect.signature(kind).parameters and "root" not in options:
        require(data.folder is not None, f"{name} needs its root folder: pass --data FOLDER")
        options["root"] = str(data.folder)
    try:
        return kind(**options)
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"torchvision's {name}: {error} (see data.options)") from error


def _size(size: int | Sequence[int], margins: Sequence[int]) -> list[int]:
    sides = [size] * len(margins) if isinstance(size, int) else size
    require(len(sides) == len(margins), f"a crop needs {len(margins)} sides, not {list(sides)}")
    return [side + margin for side, margin in zip(sides, margins, strict=True)]


def _is_symmetric(psf: Tensor | None) -> bool:
    """Whether flips and quarter turns about its centre leave a PSF as it is."""
    if psf is None or psf.shape[-1] != psf.shape[-2] or psf.shape[-1] % 2 == 0:
        return False
    return torch.allclose(psf, psf.mT) and torch.allclose(psf, psf.flip(-1))
