"""Adaptive thresholds whose network also corrects the image, for what shrinking cannot do."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..functions.base import Function
from ..operators.bands import Signal, per_item
from .thresholds import Memory, Shrunk, Subbands, Surroundings, Thresholds, as_maps, asinh
from .unet import Map

# With a larger unit for δ, training starts more slowly.
_SHIFT = 0.3


class CorrectedThresholds(Thresholds):
    """For a problem whose last term is on the image itself: that term gives prox(t + δ).

    The network that scales the smooth thresholds writes δ too, in units of the `error` to be
    expected. It reads the planes of one picture together.
    """

    def forward(
        self,
        functions: Sequence[Function],
        points: Sequence[Signal],
        steps: Sequence[Signal],
        around: Surroundings,
    ) -> Shrunk:
        image = points[-1]
        assert isinstance(image, Tensor)
        shrunk = super().forward(
            functions[:-1], points[:-1], steps[:-1], around._replace(image=image)
        )
        corrected = functions[-1].prox(image + shrunk.memory.shift, per_item(steps[-1], image))
        return shrunk._replace(points=[*shrunk.points, corrected])

    def _adapt(
        self, everything: Sequence[Subbands], pulls: Sequence[Tensor], around: Surroundings
    ) -> Memory:
        x, image, context = around.x, around.image, around.context
        assert self.network is not None and self.bias is not None
        assert image is not None and context.error is not None and context.guide is not None
        error = per_item(context.error, x)
        maps = [Map(as_maps(a, x), 0) for a in (*pulls, asinh((image - x) * (1 / error)))]
        maps.append(Map(as_maps(context.guide, x), 1))
        sizes = []
        for s in everything:
            assert s.magnitude is not None
            size = torch.log(1 + s.magnitude * (math.e / s.positive_threshold()))
            size = size - 1 if s.values.is_complex() else s.values * (size / s.magnitude)
            sizes.append(Map(as_maps(size, x), s.octave))
        bias = self.bias(around.layer, 2 * sum(self.network.widths), x, around.embedding)
        bias = bias.repeat_interleave(x.shape[1], 0) if x.shape[1] > 1 else bias
        bias, gain = bias.unflatten(0, (-1, context.planes)).mean(1).chunk(2, 1)
        (shift, *outputs), hidden = self.network(
            maps + sizes,
            [Map(as_maps(x, x), 0), *sizes],
            x.shape[2:],
            bias,
            around.memory.hidden,
            gain=gain,
            planes=context.planes,
        )
        corrections = [output.to(x.dtype).unflatten(0, x.shape[:2]) for output in outputs]
        return Memory(hidden, corrections, shift.to(x.dtype).reshape(x.shape) * (_SHIFT * error))
