"""The calibrated rule's start: Richardson-Lucy steps, which gather a bright star's light.

They leave out the rings that any linear start has, and that take hundreds of iterations to fade.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import over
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
        variance: The noise's.
        damping: Residuals well below this many standard deviations are not fitted.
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
        variance: Tensor,
        damping: Any,
        pedestal: Tensor,
    ) -> None:
        self.is_bound, self.blur, self.variance, self.damping = is_bound, blur, variance, damping
        self.counts, self.pedestal = (data + pedestal).clamp_min_(0), pedestal
        self.unseen, self.faint = ~seen, 1e-3 * pedestal
        self.share = blur.adjoint(seen.to(data.dtype)).clamp_min_(0.02)
        self.x = blur.adjoint(self.counts).maximum(self.faint)
        self.previous, self.gap, self.done = self.x.clone(), torch.zeros_like(self.x), 0

    def light(self, steps: int, floor: Any = 0.0) -> Tensor:
        """Take more steps, all above a floor, and return the estimate."""
        lowest = self.faint + floor
        for _ in range(steps):
            x, self.previous = self._ahead(), self.x
            x = over(x, torch.addcmul, x, x, self.blur.adjoint(self._misfit(x)).div_(self.share))
            self.x, self.done = over(x, torch.maximum, x, lowest), self.done + 1
        return self.x - self.pedestal

    def _ahead(self) -> Tensor:
        """Go on along the last step. A bolder trend overshoots where little holds it back."""
        trend = over(self.previous, torch.div, self.x, self.previous).clamp_(1 / 1.3, 1.3).log_()
        trend = trend.mul_(min(1.4 * self.done / (self.done + 3), 0.93)).exp_()
        return over(trend, torch.mul, trend, self.x)

    def _misfit(self, x: Tensor) -> Tensor:
        """Return the gap as a share of the prediction, less what is ignored."""
        expected = self.blur(x).clamp_min_(self.faint).add_(self.counts, alpha=1e-6)
        gap = over(self.gap, torch.sub, self.counts, expected).masked_fill_(self.unseen, 0)
        self.gap = gap = gap if self.is_bound is None else gap.where(~self.is_bound, gap.relu())
        squares = (self.variance * self.damping**2).addcmul_(gap, gap)
        expected = over(expected, torch.mul, expected, squares)
        return over(squares, torch.pow, gap, 3).div_(expected)
