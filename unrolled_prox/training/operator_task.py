"""Training for a user's own operator."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require
from ..methods.model import Model
from ..operators.linear_map import as_operator
from .config import TrainingConfig
from .datasets import WHITE
from .degradations import Sample
from .task import Task


class OperatorTask(Task):
    """Like `Task`, with the operator in place of the PSF. The noise is that of its values.

    The crops have the operator's `shape`, if it has one.
    """

    def __init__(
        self, config: TrainingConfig, dimensions: int, given: tuple[Any, Any], operator: Any
    ) -> None:
        require(
            config.data.observed is None and given[1] is None,
            "with an operator the observations are simulated: give clean images alone",
        )
        self.operator, data = as_operator(operator), config.data
        shape = getattr(self.operator, "shape", None)
        crop = data.crop if shape is None else tuple(shape[1:])
        degradation = replace(config.degradation, psf=None, boundary="periodic")
        data = replace(data, crop=crop, validation_crop=crop)
        is_colour = shape is None or shape[0] == 3
        super().__init__(
            replace(config, data=data, degradation=degradation), dimensions, given, colour=is_colour
        )

    def summary(self) -> str:
        return super().summary().replace("PSF: none", type(self.operator).__name__)

    def restored(self, model: Model, sample: Sample) -> Tensor:
        device = next(model.parameters()).device
        noise = self.degradation.law(sample.level.to(device))
        x = model(sample.observed.to(device), self.operator, noise)
        return x.abs() if x.is_complex() else x

    def previews(self, *models: Model) -> Iterator[list[Tensor]]:
        """For each validation image: restored by each model, and clean."""
        for sample in self.validation:
            yield [a[0].cpu() for a in (*(self.restored(m, sample) for m in models), sample.clean)]

    @torch.no_grad()
    def _sample(self, rng: np.random.Generator, item: Tensor) -> Sample:
        clean, (low, high) = WHITE * item[None], self.degradation.levels
        level, x = low * (high / low) ** rng.random(), clean
        if self.operator.takes_complex:  # The images give the size, and the phase is a random wave.
            ramps = sum(rng.normal(0, 2) * a / a.size for a in np.indices(x.shape[2:], sparse=True))
            phase = torch.tensor(rng.uniform(0, 2 * np.pi) + ramps).to(x)
            x = torch.cat([x * phase.cos(), x * phase.sin()], 1)
        held = next(iter([*self.operator.parameters(), *self.operator.buffers()]), x)
        try:
            exact = self.operator(x.to(held.device)).cpu()
        except RuntimeError as error:
            raise ValueError(
                f"the operator fails on a crop of shape {tuple(x.shape)}: {error}; set data.crop"
            ) from error
        seeded = torch.Generator().manual_seed(int(rng.integers(2**63)))
        observed = self.degradation.law(level).sample(exact, seeded)
        return Sample(clean, observed, torch.ones(1), torch.tensor([level]))
