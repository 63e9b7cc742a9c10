"""Simulated observations: a blur and a noise, fixed or drawn at random."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.psf import read_psf
from ..methods.borders import Boundary
from ..noise.laws import Gaussian, Laplace, Noise, Poisson
from ..operators.convolution import Convolution
from ..psf.random_shapes import MIXTURE, random_kernel
from .seeding import generator

NOISES = {"gaussian": Gaussian, "poisson": Poisson, "laplace": Laplace}


class Sample(NamedTuple):
    """A scene and its observation, each `(batch, channel, *spatial)`, with what made it."""

    clean: Tensor
    observed: Tensor
    psf: Tensor  # (batch, 1, *spatial)
    level: Tensor  # (batch,)


@dataclass(frozen=True)
class Degradation:
    """The blur and noise to train for. Of paired data, it states those that are in it.

    Attributes:
        psf: A file, a spec such as `box:9`, `random`, or None for no blur.
        kernel_size: The smallest and largest side of a random PSF.
        families: The families of random PSFs, equally likely. By default, a mixture of all.
        level: The noise's σ, gain or scale, where white is 255; or a range to draw it from.
        boundary: Whether the scene wraps round the crop, or goes on past it.
    """

    psf: str | None = "random"
    kernel_size: tuple[int, int] = (3, 15)
    families: tuple[str, ...] = ()
    noise: Literal["gaussian", "poisson", "laplace"] = "gaussian"
    level: float | tuple[float, float] = (1.0, 15.0)
    boundary: Boundary = "periodic"

    def __post_init__(self) -> None:
        low, high = self.levels
        if not 0 < low <= high < math.inf:
            raise ValueError(f"level must be above 0, and a range rising, not {self.level}")
        for family in self.families or MIXTURE:  # A draw checks the sizes and the name.
            random_kernel(generator(0), self.kernel_size, family)

    @property
    def levels(self) -> tuple[float, float]:
        return self.level if isinstance(self.level, tuple) else (self.level, self.level)


class Degrader:
    """Draws observations with `dimensions` spatial axes.

    Attributes:
        psf: The PSF if it is fixed, and otherwise None.
        extents: The shape of every PSF that is drawn.
    """

    def __init__(self, settings: Degradation, dimensions: int) -> None:
        self.settings, self.psf = settings, None
        if settings.psf is None:
            self.psf = torch.ones([1] * dimensions)
        elif settings.psf != "random":
            self.psf = torch.tensor(read_psf(settings.psf, ndim=dimensions), dtype=torch.float32)
        self.extents = (settings.kernel_size[1],) * 2 if self.psf is None else self.psf.shape
        if len(self.extents) != dimensions:
            raise ValueError(
                f"the PSF {settings.psf!r} has {len(self.extents)} axes and the model has "
                f"{dimensions}: change model.dimensions or degradation.psf"
            )

    def __call__(self, rng: np.random.Generator, item: Tensor) -> Sample:
        """Return a batch of one from a dataset's item, which may hold its own observation."""
        settings, psf = self.settings, self.psf
        if psf is None:
            odds = dict.fromkeys(settings.families, 1) or MIXTURE
            psf = random_kernel(rng, settings.kernel_size, odds)
        low, high = settings.levels
        level = low * (high / low) ** rng.random()
        if len(item) == 2:
            clean, observed = item[:, None, None]
        else:
            seeded = torch.Generator().manual_seed(int(rng.integers(2**63)))
            noise = NOISES[settings.noise](level)
            clean, observed = degrade(item[None], psf, noise, settings.boundary, seeded)
        return Sample(clean, observed, psf[None, None], torch.tensor([level]))


def degrade(
    scene: Tensor,
    psf: Tensor | None,
    noise: Noise | None,
    boundary: Boundary,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Blur a `(batch, channel, *spatial)` scene and add noise. Return the truth and the result.

    With open borders, both keep only the pixels whose whole PSF lies inside the scene.
    """
    blurred = scene if psf is None else Convolution(psf)(scene)
    if psf is not None and boundary == "open":
        if any(k > n for k, n in zip(psf.shape, scene.shape[2:], strict=True)):
            raise ValueError(
                f"the PSF, {tuple(psf.shape)}, is larger than the image, {tuple(scene.shape[2:])}, "
                "so open borders leave no pixel"
            )
        sides = zip(psf.shape, scene.shape[2:], strict=True)
        inside: tuple[Any, ...] = (..., *(slice((k - 1) // 2, n - k // 2) for k, n in sides))
        scene, blurred = scene[inside], blurred[inside]
    return scene, blurred if noise is None else noise.sample(blurred, generator)
