"""Simulated observations: a blur and a noise, fixed or drawn at random."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..imaging.forward import Boundary
from ..io.psf import read_psf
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
        level: The noise's σ, gain or scale; a range to draw it from; or `auto`, to estimate the
            noise of observed images.
        read_noise: As in `Poisson`.
        offset: Likewise.
        units: Whether those three are for white at 255, or in the units of the files. By default
            it is the first for simulated noise, and what fits the data for observed images.
        boundary: Whether the scene wraps round the crop, or goes on past it.
    """

    psf: str | None = "random"
    kernel_size: tuple[int, int] = (3, 15)
    families: tuple[str, ...] = ()
    noise: Literal["gaussian", "poisson", "laplace"] = "gaussian"
    level: float | tuple[float, float] | Literal["auto"] = (1.0, 15.0)
    read_noise: float = 0.0
    offset: float = 0.0
    units: Literal["white", "file"] | None = None
    boundary: Boundary = "periodic"

    def __post_init__(self) -> None:
        low, high = self.levels
        if not 0 < low <= high < math.inf:
            raise ValueError(f"level must be above 0, and a range rising, not {self.level}")
        if self.noise != "poisson" and (self.read_noise or self.offset):
            raise ValueError("read_noise and offset are for noise: poisson")
        self.law(low)
        for family in self.families or MIXTURE:  # A draw checks the sizes and the name.
            random_kernel(generator(0), self.kernel_size, family)

    @property
    def levels(self) -> tuple[float, float]:
        level = 1.0 if self.level == "auto" else self.level
        return level if isinstance(level, tuple) else (level, level)

    def law(self, level: float | Tensor) -> Noise:
        """Return the noise at one level, or at one for each item."""
        if self.noise == "poisson":
            return Poisson(level, read_noise=self.read_noise, offset=self.offset)
        return NOISES[self.noise](level)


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
        if len(item) % 2 == 0:
            clean, observed = item.unflatten(0, (2, 1, -1))
        else:
            seeded = torch.Generator().manual_seed(int(rng.integers(2**63)))
            noise = settings.law(level)
            clean, observed = degrade(item[None], psf, noise, settings.boundary, seeded)
        return Sample(clean, observed, psf[None, None], torch.tensor([level]))


def degrade(
    scene: Tensor,
    psf: Tensor | None,
    noise: Noise | None,
    boundary: Boundary,
    generator: torch.Generator | None = None,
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
