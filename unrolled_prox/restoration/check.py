"""Scoring a result against its own data, which needs no truth."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import require
from .._tensors import has_values
from .decision import Decision

logger = logging.getLogger("unrolled_prox")

# Noise that is read a third too low gives 1.5, so more than this is the scene.
_MOST_RESIDUAL = 2.0
_MOST_LIGHT_ERROR = 0.05


@dataclass(frozen=True)
class Check:
    """How well a result explains its data. Print it.

    Attributes:
        residual: The root mean square of the data less the blurred result, in units of the noise.
            A good result leaves the noise and no more, so this is a little under 1. No pixel
            counts for more than 5.
        light: The blurred result's light over the data's.
    """

    residual: float
    light: float

    @property
    def problems(self) -> tuple[str, ...]:
        """What is wrong, in words; empty if nothing is."""
        found = []
        if not self.residual <= _MOST_RESIDUAL:
            found.append(
                f"the result misses the data by {self.residual:.1f} times the noise; check the PSF,"
                " the noise and the strength"
            )
        if not abs(self.light - 1) <= _MOST_LIGHT_ERROR:
            found.append(f"the result has {self.light:.0%} of the data's light; check the floor")
        return tuple(found)

    def announce(self, level: int = logging.INFO) -> None:
        """Log it, and warn of its problems."""
        logger.log(level, "check: %s", self)
        for problem in self.problems:
            logger.warning("%s", problem)

    def __str__(self) -> str:
        return f"residual {self.residual:.2f} times the noise, {self.light:.1%} of the light kept"


def summed(tallies: Sequence[tuple[Decision, Tensor]]) -> Check:
    """Return the check of all that these `residual.tally`s are of. It waits for the device."""
    rows = torch.stack([sums for _, sums in tallies]).tolist()
    count = squares = gained = light = 0.0
    for (decision, _), row in zip(tallies, rows, strict=True):
        weight, scale = decision.weight, decision.weight * decision.detector.scale
        count, squares = count + weight * row[0], squares + weight * row[1]
        gained, light = gained + scale * row[2], light + scale * row[3]
    return Check(math.sqrt(squares / max(count, 1)), 1 + gained / light if light else 1.0)


def announce(
    result: Tensor, tallies: Sequence[tuple[Decision, Tensor]], is_whole: bool = True
) -> None:
    """Check a result once, as the computation itself checks nothing."""
    require(
        torch.stack(torch.aminmax(result.detach())).isfinite(),
        "the solver reached NaN or infinity; check the weights and steps, or use float64",
    )
    if has_values(result):
        summed(tallies).announce(logging.INFO if is_whole else logging.DEBUG)
