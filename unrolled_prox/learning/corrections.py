"""Adaptive thresholds whose network also corrects the image, for what shrinking cannot do."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import lasting
from ..functions.base import Function
from ..operators.bands import Signal, per_item
from .thresholds import Memory, Shrunk, Subbands, Surroundings, Thresholds, as_maps, asinh
from .unet import Map, UNet

# With a larger unit for δ, training starts more slowly.
_SHIFT = 0.3


class CorrectedThresholds(Thresholds):
    """For a problem whose last term is on the image itself: that term gives prox(t + δ).

    The network that scales the smooth thresholds writes δ too, in units of the `error` to be
    expected. It reads the planes of one picture together.

    Attributes:
        denoiser: If there is one, it takes the network's place where there is no blur. That
            doubles what can be learned, and costs no time.
    """

    denoiser: UNet | None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_module("denoiser", None)
        self.register_load_state_dict_pre_hook(_share_network)

    def add_denoiser(self) -> None:
        """Make the denoiser a copy of the network."""
        assert self.network is not None
        with lasting():
            self.denoiser = copy.deepcopy(self.network)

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
        network = self.denoiser if context.is_denoising and self.denoiser else self.network
        (shift, *outputs), hidden = network(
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


def _share_network(thresholds: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Weights that were stored with one network used it to denoise too."""
    network, denoiser = f"{prefix}network.", f"{prefix}denoiser."
    if thresholds.denoiser is not None and not any(key.startswith(denoiser) for key in state):
        for key in [key for key in state if key.startswith(network)]:
            state[denoiser + key.removeprefix(network)] = state[key]
