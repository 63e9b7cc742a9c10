"""The calibrated rule's start: Richardson-Lucy steps, which gather a bright star's light.

They leave out the rings that any linear start has, and that take hundreds of iterations to fade.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..operators.base import Operator

_FEWEST_STEPS, _MOST_STEPS = 8, 48
# About the ‖psf‖² of a well-sampled star or confocal spot.
COMPACT_ENERGY = 0.03


def starting_steps(peak_over_noise: float, psf_energy: float) -> int:
    """Return how many Richardson-Lucy steps the start takes, given ‖psf‖² for a PSF of unit sum.

    Brighter sources bear more, and a PSF that spreads its light thinly needs more.
    """
    slowness = max(COMPACT_ENERGY / psf_energy, 1)
    steps = 8 * round(math.sqrt(max(peak_over_noise, 0) * slowness) / 8)
    return min(max(steps, _FEWEST_STEPS), _MOST_STEPS)


class Gathering:
    """Accelerated Richardson-Lucy steps under way, on light above a ground.

    Args:
        data: On the blur's grid.
        seen: Where it was observed.
        is_bound: Where it only bounds the light from below, or None.
        blur: Only its two maps are used.
        ignored: Squared residuals well below this are not fitted.
        pedestal: Is added to the data, so that the light stays positive.

    Attributes:
        gap: The data less its prediction, before the last step.
    """

    def __init__(
        self,
        data: Tensor,
        seen: Tensor,
        is_bound: Tensor | None,
        blur: Operator,
        ignored: Tensor,
        pedestal: Tensor,
    ) -> None:
        self.is_bound, self.blur, self.ignored, self.pedestal = is_bound, blur, ignored, pedestal
        self.counts, self.faint = (data + pedestal).clamp_min(0), 1e-3 * pedestal
        self.least = torch.add(self.faint, self.counts, alpha=1e-6)
        self.seen = seen.to(data.dtype)
        self.share = blur.adjoint(self.seen).clamp_min(0.02)
        self.x = self.previous = blur.adjoint(self.counts).maximum(self.faint)
        self.gap, self.done = data.new_zeros(()), 0

    def light(self, steps: int, floor: Any = 0.0) -> Tensor:
        """Take more steps, all above a floor, and return the estimate."""
        lowest = self.faint + floor
        for step in range(self.done, self.done + steps):
            x, self.previous = self._ahead(step), self.x
            expected = self.blur(x).maximum(self.least)
            gap = self.counts - expected
            gap = gap if self.is_bound is None else torch.where(self.is_bound, gap.relu(), gap)
            self.gap = gap = gap * self.seen
            ratio = gap**3 / (torch.addcmul(self.ignored, gap, gap) * expected)
            self.x = torch.addcmul(x, x, self.blur.adjoint(ratio) / self.share).maximum(lowest)
        self.done += steps
        return self.x - self.pedestal

    def _ahead(self, step: int) -> Tensor:
        """Go on along the last step. A bolder trend overshoots where little holds it back."""
        trend = (self.x / self.previous).clamp(1 / 1.3, 1.3).log()
        return self.x * trend.mul_(min(1.4 * step / (step + 3), 0.93)).exp_()
