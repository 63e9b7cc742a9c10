"""The glow that points of light lie on: a galaxy under its stars, or a cell under its puncta.

Sharpening a point digs a ring as deep as the floor lets it. Near a point the data says little of
what else is there, so the glow from farther out becomes the floor. Elsewhere it sets no floor, and
dark lanes keep their depth.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.grid import Grid

# A point is this many times the mean round it, which the bright side of an edge hardly reaches. Its
# ring lies where its spread light is above this share of the rest. A mean error feels rings too
# little for these to be trained.
_SHARPNESS, _RING_SHARE = 1.5, 0.02


class Glow(NamedTuple):
    """Maps on the grid.

    Attributes:
        near: From 0 to 1, how much a pixel lies where a point would dig its ring.
        level: The light of the pixels round it that do not.
    """

    near: Tensor
    level: Tensor

    @classmethod
    def of(cls, x: Tensor, unseen: Tensor, core: Tensor, variance: Tensor, o: Any) -> "Glow":
        """Find it in a half-sharpened estimate.

        Args:
            x: The light above the ground.
            unseen: Where no pixel was observed, so that x is a guess.
            core: The transfer function of a blur as wide as the PSF's core, without its haze.
            variance: The noise's.
            o: The rule's `Constants`.
        """
        grid = Grid.of(x)

        def filtered(array: Tensor, transfer: Tensor) -> Tensor:
            return grid.array(grid.spectrum(array).mul_(transfer))

        around, sigma = filtered(x, core * core).abs_(), variance.sqrt()
        spread = torch.add(x, around, alpha=-_SHARPNESS).sub_(o.faintest * sigma).relu_()
        spread = filtered(spread, core * core)
        level = (o.ring_noise * sigma).add_((around - spread).relu_(), alpha=_RING_SHARE)
        free = (spread / level).square_().add_(1).reciprocal_()
        del around, sigma, spread, level
        # The core applied once, twice and so on, in falling shares, reaches across any ring.
        wide = core / (1 + o.glow_reach * (1 - core))
        weights = free.square().masked_fill_(unseen, 0)
        total = filtered(weights, wide).abs_() + 1e-4
        level = filtered(weights * x, wide) / total
        # A mean is too low on the bright side of a slope. The mean of what it left mends that.
        return cls(1 - free, (level + filtered(weights * (x - level), wide) / total).abs_())
