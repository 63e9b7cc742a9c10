"""A small U-shaped network that reads and writes maps at several resolutions, in 1-D to 3-D."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._tensors import over
from .lazy import LazyModule, learned, materialise, mismatch, random_weights, unshaped

_CONVOLUTIONS = {3: functional.conv1d, 4: functional.conv2d, 5: functional.conv3d}


class Map(NamedTuple):
    """An `(item, channel, *spatial)` array, and how often it halves the grid, if that is known."""

    array: Tensor
    octave: float | None = None


class UNet(nn.Module):
    """Works at 1/2, 1/4, 1/8... of the grid's resolution, and carries a state between calls.

    Its outputs are zero until it is trained. The numbers of input and output channels, and of
    axes, are those of the first call.

    Args:
        widths: The channels at each resolution, finest first.
        planes: The most planes that a picture has. One with fewer uses the weights of the first.
    """

    def __init__(self, widths: Sequence[int], planes: int = 1) -> None:
        super().__init__()
        self.widths, self.planes = tuple(widths), planes
        seeds = itertools.count(3)
        last = len(widths) - 1
        stages = nn.ModuleList(_Stage(i == 0, i == last, seeds) for i in range(len(widths)))
        self.stages = cast(Sequence[_Stage], stages)
        self.memory = learned(lambda: torch.full((sum(widths),), 0.3))

    def forward(
        self,
        maps: Sequence[Map],
        wanted: Sequence[Map],
        shape: Sequence[int],
        bias: Tensor,
        hidden: Sequence[Tensor],
        *,
        gain: Tensor | None = None,
        planes: int = 1,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return one map per entry of `wanted`, and the next hidden state.

        Args:
            maps: The inputs, each at its own resolution.
            wanted: A map with the shape of each output.
            shape: The grid's spatial shape.
            bias: Added to the channels of every resolution; `(item or 1, sum(widths))`.
            hidden: The state that the last call returned, or empty.
            gain: Like `bias`; the channels are multiplied by 1 + this.
            planes: How many items in a row make one picture, which is then one item of the
                bias and of the state.
        """
        pyramid = _Pyramid(shape, len(self.widths))
        trailing = (..., *[None] * len(shape))
        biases = bias[trailing].split(self.widths, 1)
        memories = self.memory[trailing].split(self.widths)
        skips: list[Tensor] = []
        for depth, inputs in enumerate(pyramid.gather(maps, planes)):
            stage, width = self.stages[depth], self.widths[depth]
            finer = skips[-1] if skips else None
            h = stage.encode(inputs, finer, width, self.planes // planes)
            if gain is None:
                h = h.add_(biases[depth].to(h))
            else:
                factor = 1 + gain[trailing].split(self.widths, 1)[depth]
                h = over(h, torch.addcmul, biases[depth].to(h), h, factor.to(h))
            if hidden:
                h = over(h, torch.addcmul, h, memories[depth].to(h), hidden[depth])
            skips.append(stage.first_block(h))
        states: list[Tensor] = []
        for stage in reversed(self.stages):
            states.insert(0, stage.decode(skips.pop(), states[0]) if states else skips.pop())
        counts = pyramid.channels(wanted)
        outputs = [
            stage.outlet(h, n * planes, spare_outputs=self.planes // planes)
            for stage, h, n in zip(self.stages, states, counts, strict=True)
        ]
        outputs = [_parted(output, planes) for output in outputs]
        return pyramid.scatter(outputs, wanted), states


class _Stage(nn.Module):
    """The layers of one resolution."""

    def __init__(self, is_finest: bool, is_coarsest: bool, seeds: Iterator[int]) -> None:
        super().__init__()
        self.inlet = _Convolution(3 if is_finest else 1, 1.0, next(seeds))
        self.first_block = _Block(seeds)
        self.outlet = _Convolution(1, 0.0, next(seeds))
        if not is_finest:
            self.down = _Convolution(2, 0.7, next(seeds), stride=2)
        if not is_coarsest:
            self.up = _Convolution(1, 0.5, next(seeds))
            self.second_block = _Block(seeds)

    def encode(self, inputs: Tensor, finer: Tensor | None, width: int, spare: int) -> Tensor:
        h = self.inlet(inputs, width, spare_inputs=spare)
        return h if finer is None else self.down(finer, width).add_(h)

    def decode(self, skip: Tensor, coarser: Tensor) -> Tensor:
        h = functional.interpolate(self.up(coarser, skip.shape[1]), scale_factor=2).add_(skip)
        del skip
        return self.second_block(h)


class _Block(nn.Module):
    """A residual pair of convolutions."""

    def __init__(self, seeds: Iterator[int]) -> None:
        super().__init__()
        self.first = _Convolution(3, math.sqrt(2), next(seeds))
        self.second = _Convolution(3, 0.4, next(seeds))

    def forward(self, h: Tensor) -> Tensor:
        return self.second(self.first(h, h.shape[1]).relu_(), h.shape[1]).add_(h)


class _Convolution(LazyModule):
    def __init__(self, size: int, gain: float, seed: int, stride: int = 1) -> None:
        super().__init__()
        self.size, self.gain, self.seed, self.stride = size, gain, seed, stride
        self.weight = unshaped()
        self.bias = unshaped()

    def forward(
        self, h: Tensor, channels: int, *, spare_inputs: int = 1, spare_outputs: int = 1
    ) -> Tensor:
        """The weights are for `spare` times the channels that this call has."""
        # A resolution that has nothing to write still gets one channel: torch refuses none.
        channels = max(channels, 1)
        shape = (channels * spare_outputs, h.shape[1] * spare_inputs, *[self.size] * (h.ndim - 2))
        weight = materialise(self.weight, lambda: random_weights(shape, self.gain, self.seed))
        bias = materialise(self.bias, lambda: torch.zeros(shape[0]))
        if weight.shape != shape:
            raise mismatch("network weights in a layer", weight.numel(), math.prod(shape))
        if spare_inputs * spare_outputs > 1:
            weight, bias = weight[:channels, : h.shape[1]], bias[:channels]
        weight, bias = weight.to(h.device), bias.to(h.device)
        if h.dtype == torch.float64 or weight.dtype == torch.float64:
            weight, bias = weight.to(h.dtype), bias.to(h.dtype)
        elif weight.dtype != torch.float32:  # A network in half precision, in a float32 solver.
            h = h.to(weight.dtype)
        return _CONVOLUTIONS[h.ndim](h, weight, bias, self.stride, (self.size - 1) // 2)


class _Pyramid:
    """Moves maps to and from the network's resolutions. A full-size map makes 2ᵈ half-size ones.

    The maps are padded to a grid that every resolution divides, so any size works.
    """

    def __init__(self, shape: Sequence[int], depths: int) -> None:
        self.shape, self.depths = tuple(shape), depths

    def gather(self, maps: Sequence[Map], planes: int) -> Iterator[Tensor]:
        """Yield the maps stacked by resolution, with the planes of a picture side by side."""
        groups: list[list[Tensor]] = [[] for _ in range(self.depths)]
        for each in maps:
            octave = self._octave(each)
            array = _pad(_resize(each.array, self._shape(octave)), self._padded_shape(octave))
            groups[max(octave - 1, 0)].append(array if octave else _space_to_channels(array))
        like = maps[0].array
        for depth, group in enumerate(groups):
            if not group:
                group.append(like.new_zeros(like.shape[0], 1, *self._padded_shape(depth + 1)))
            yield _joined(group, planes)

    def channels(self, wanted: Sequence[Map]) -> list[int]:
        """Return how many channels each resolution must write."""
        counts = [0] * self.depths
        for depth, count in map(self._slot, wanted):
            counts[depth] += count
        return counts

    def scatter(self, stacks: Sequence[Tensor], wanted: Sequence[Map]) -> list[Tensor]:
        """Cut the stacks into maps like the wanted ones."""
        used, maps = [0] * self.depths, []
        for each in wanted:
            octave, (depth, count) = self._octave(each), self._slot(each)
            array = stacks[depth].narrow(1, used[depth], count)
            used[depth] += count
            array = _pad(array if octave else _channels_to_space(array), self._shape(octave))
            maps.append(_resize(array.contiguous(), tuple(each.array.shape[2:])))
        return maps

    def _slot(self, each: Map) -> tuple[int, int]:
        octave, channels = self._octave(each), each.array.shape[1]
        return (octave - 1, channels) if octave else (0, channels * 2 ** len(self.shape))

    def _octave(self, each: Map) -> int:
        halvings = each.octave
        if halvings is None:
            ratio = math.prod(self.shape) / math.prod(each.array.shape[2:])
            halvings = math.log2(ratio) / len(self.shape)
        return min(max(round(halvings), 0), self.depths)

    def _shape(self, octave: int) -> tuple[int, ...]:
        return tuple(-(-length // 2**octave) for length in self.shape)

    def _padded_shape(self, octave: int) -> tuple[int, ...]:
        return tuple(length * 2 ** (self.depths - octave) for length in self._shape(self.depths))


def _joined(arrays: Sequence[Tensor], planes: int) -> Tensor:
    """Stack `(item·planes, c, ...)` arrays as `(item, planes·Σc, ...)`.

    The channels end up last in memory, which convolutions are quickest on. They get there by way
    of the rows, since a row of every channel fits in the cache and a whole array does not.
    """
    rows = torch.cat([a.unflatten(0, (-1, planes)).movedim((1, 2), (-3, -2)) for a in arrays], -2)
    return rows.flatten(-3, -2).mT.contiguous().movedim(-1, 1)


def _parted(array: Tensor, planes: int) -> Tensor:
    """`(item, planes·c, ...)` to `(item·planes, c, ...)`, with whole rows in memory again."""
    rows = array.movedim(1, -2).contiguous().movedim(-2, 1)
    return rows.unflatten(1, (planes, -1)).flatten(0, 1)


def _pad(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Add zeros at the far end of each axis, or crop it there."""
    if array.shape[2:] == shape:
        return array
    pairs = zip(shape[::-1], array.shape[:1:-1], strict=True)
    return functional.pad(array, [k for wanted, given in pairs for k in (0, wanted - given)])


def _resize(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    return array if array.shape[2:] == shape else functional.interpolate(array, shape, mode="area")


def _space_to_channels(array: Tensor) -> Tensor:
    """`(item, c, 2n, 2m...)` to `(item, c·2·2..., n, m...)`."""
    items, channels, *shape = array.shape
    split = array.reshape(items, channels, *[k for length in shape for k in (length // 2, 2)])
    order = [0, 1, *range(3, split.ndim, 2), *range(2, split.ndim, 2)]
    return split.permute(order).flatten(1, 1 + len(shape))


def _channels_to_space(array: Tensor) -> Tensor:
    """The inverse of `_space_to_channels`."""
    items, _, *shape = array.shape
    split = array.unflatten(1, (-1, *[2] * len(shape)))
    order = [0, 1, *[k for axis in range(len(shape)) for k in (2 + len(shape) + axis, 2 + axis)]]
    return split.permute(order).reshape(items, -1, *[2 * length for length in shape])
