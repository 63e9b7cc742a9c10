"""The proxes of an unrolled layer: the solver's own, with learned thresholds."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._tensors import real_type
from ..functions.base import Function, Term
from ..functions.penalty import Penalty
from ..functions.per_subband import ArrayPenalty, PerSubband
from ..functions.reweighting import Parabola
from ..operators.bands import Bands, Signal, arrays_of, bandwise, per_item, with_arrays
from .schedule import Schedule, bounded
from .unet import Map, UNet

# Of a factor on a threshold. It leaves nothing of a coefficient, and is finite in float32.
_MOST_LOG = 60.0


class Context(NamedTuple):
    """What a conditioned network is told about its problem."""

    features: Tensor | None = None  # (batch, feature)
    guide: Tensor | None = None  # (batch, channel, map, *spatial), for the adaptive thresholds
    adapt_every: int = 1  # the layers from one run of the adaptive network to the next
    skipped: Collection[int] = ()  # the layers to leave out
    error: Tensor | None = None  # (batch,), the size of the estimate's error to be expected
    planes: int = 1  # how many items in a row make one picture
    as_image: Callable[[Tensor], Tensor] | None = None  # for the values of the first term
    is_denoising: bool = False  # whether there is no blur


class Memory(NamedTuple):
    """What the adaptive network leaves for later layers. It is empty before the first."""

    hidden: Sequence[Tensor] = ()
    corrections: Sequence[Tensor] = ()  # factors on the thresholds; from `_adapt`, their logarithms
    shift: Tensor | float = 0.0


class Surroundings(NamedTuple):
    """What a layer's thresholds may depend on, besides the coefficients."""

    layer: int
    x: Tensor
    embedding: Tensor | None
    context: Context
    memory: Memory
    terms: Sequence[Term]  # as the problem states them
    adapts: bool  # whether the network runs, or else its last corrections stay
    image: Tensor | None = None  # the point that `CorrectedThresholds` corrects


class Shrunk(NamedTuple):
    points: list[Signal]  # the prox of each function
    groups: list[list["Subbands"]]  # for each penalty, the arrays that it acts on
    memory: Memory

    def thresholds(self) -> list[list[Tensor]]:
        """Return the thresholds used: for each penalty, one map per array that it acts on."""
        return [[s.final_threshold().expand(s.values.shape) for s in g] for g in self.groups]


@dataclass
class Subbands:
    """One array of coefficients on its way through a layer."""

    penalty: Penalty | ArrayPenalty
    values: Tensor
    threshold: Tensor
    octave: float | None  # how often the frame halves this array, if it says so
    is_smooth: bool
    magnitude: Tensor | None = None  # for the network and the smooth shrink
    factor: Tensor | None = None  # the network's, on the threshold

    def positive_threshold(self) -> Tensor:
        """Return the threshold, raised just enough to have a logarithm."""
        return self.threshold.clamp_min(torch.finfo(real_type(self.values)).tiny)

    def final_threshold(self) -> Tensor:
        return self.threshold if self.factor is None else self.threshold * self.factor


class Thresholds(nn.Module):
    """Scales each subband's threshold by a learned factor, and each coefficient's by a network.

    Args:
        factors: The log factors per subband.
        network: Gives a log factor per coefficient, from the log magnitudes around it.
        bias: The network's bias for each layer.
        smooth: Whether to shrink by c·|c| / (|c| + τ) in place of the penalty's prox.
    """

    def __init__(
        self, factors: Schedule, network: UNet | None, bias: Schedule | None, smooth: bool
    ) -> None:
        super().__init__()
        self.factors, self.network, self.bias, self.smooth = factors, network, bias, smooth

    def forward(
        self,
        functions: Sequence[Function],
        points: Sequence[Signal],
        steps: Sequence[Signal],
        around: Surroundings,
    ) -> Shrunk:
        steps = [per_item(step, point) for step, point in zip(steps, points, strict=True)]
        groups = self._groups(functions, points, steps, around)
        results, pulls = list(points), []
        for index, (function, point, step) in enumerate(zip(functions, points, steps, strict=True)):
            if index not in groups:
                results[index] = function.prox(point, step)
                as_image = None if index else around.context.as_image
                is_read = self.network is not None and around.adapts
                if is_read and (as_image is not None or _is_image(point, around.x)):
                    pull = (results[index] - point) * step.rsqrt()
                    pulls.append(asinh(pull if as_image is None else as_image(pull)))
        everything = [subbands for group in groups.values() for subbands in group]
        self._scale(everything, around)
        memory = around.memory
        if self.network is not None and everything:
            if around.adapts:
                memory = self._adapt(everything, pulls, around)
                factors = [log.clamp_max(_MOST_LOG).exp_() for log in memory.corrections]
                memory = memory._replace(corrections=factors)
            for subbands, factor in zip(everything, memory.corrections, strict=True):
                subbands.factor = factor
        for index, group in groups.items():
            free = arrays_of(points[index])[len(group) :]
            results[index] = with_arrays(points[index], [*map(self._shrink, group), *free])
        return Shrunk(results, list(groups.values()), memory)

    def _groups(
        self,
        functions: Sequence[Function],
        points: Sequence[Signal],
        steps: Sequence[Signal],
        around: Surroundings,
    ) -> dict[int, list[Subbands]]:
        """Return the arrays of each function that has thresholds to learn, by its index."""
        groups = {}
        for index, (function, point, step) in enumerate(zip(functions, points, steps, strict=True)):
            if isinstance(function, Penalty | PerSubband):
                octaves = None if self.network is None else _octaves(function, point, around)
                # The weight of a fitted penalty is no size of a coefficient to shrink smoothly by.
                is_smooth = self.smooth and isinstance(function, Penalty)
                groups[index] = [
                    Subbands(*parts, octaves[level] if octaves else None, is_smooth)
                    for level, parts in enumerate(_penalised(function, point, step))
                ]
        # Weights from a release in which a `PerSubband` did not learn have no numbers for it.
        plain = {i: group for i, group in groups.items() if isinstance(functions[i], Penalty)}
        count = sum(_count(s, around.x) for group in plain.values() for s in group)
        return plain if len(plain) < len(groups) and self.factors.count == count else groups

    def _scale(self, everything: Sequence[Subbands], around: Surroundings) -> None:
        """Apply the learned factors, and measure the coefficients if that is needed."""
        x = around.x
        counts = [_count(s, x) for s in everything]
        factors = self.factors(around.layer, sum(counts), x, around.embedding).exp()
        for s, factor in zip(everything, factors.split(counts, 1), strict=True):
            trailing = [1] * (s.values.ndim - 3)
            s.threshold = s.threshold * factor.reshape(factor.shape[0], 1, -1, *trailing)
            if s.is_smooth or self.network is not None:
                s.magnitude = s.penalty.magnitude(s.values)

    def _adapt(
        self, everything: Sequence[Subbands], pulls: Sequence[Tensor], around: Surroundings
    ) -> Memory:
        """Return the network's hidden state, and its correction for each array."""
        assert self.network is not None and self.bias is not None
        x = around.x
        maps = [Map(as_maps(array, x)) for array in pulls]
        if around.context.guide is not None:
            maps.append(Map(as_maps(around.context.guide, x)))
        shapes = []
        for s in everything:
            assert s.magnitude is not None
            # log(1 + e·|c|/τ), which is three times as quick this way as by `softplus`.
            floor = s.positive_threshold()
            size = torch.add(floor, s.magnitude, alpha=math.e).log() - floor.log()
            maps.append(Map(as_maps(size - 1, x), s.octave))
            if not s.values.is_complex():
                maps.append(Map(as_maps(s.values * (size / s.magnitude), x), s.octave))
            # The smooth shrink may treat the members of a group apart; a prox may not.
            shapes.append(s.values.shape if s.is_smooth else size.shape)
        wanted = [
            Map(as_maps(x.new_empty(()).expand(shape), x), s.octave)
            for s, shape in zip(everything, shapes, strict=True)
        ]
        bias = self.bias(around.layer, sum(self.network.widths), x, around.embedding)
        bias = bias.expand(x.shape[0], -1).repeat_interleave(x.shape[1], 0)
        outputs, hidden = self.network(maps, wanted, x.shape[2:], bias, around.memory.hidden)
        corrections = []
        for s, output, shape in zip(everything, outputs, shapes, strict=True):
            correction = output.to(x.dtype).reshape(*x.shape[:2], *shape[2:])
            if shape[1] != x.shape[1]:
                correction = correction.mean(1, keepdim=True)
            # A prox may square its threshold, which the smooth shrink does not.
            corrections.append(correction if s.is_smooth else bounded(correction))
        return Memory(hidden, corrections)

    def _shrink(self, s: Subbands) -> Tensor:
        if not s.is_smooth:
            return s.penalty.shrink(s.values, s.final_threshold())
        assert s.magnitude is not None
        if s.factor is None:
            return s.values * (s.magnitude / (s.magnitude + s.threshold))
        return s.values * (s.magnitude / torch.addcmul(s.magnitude, s.threshold, s.factor))


def _penalised(
    function: Penalty | PerSubband, point: Signal, step: Signal
) -> list[tuple[Penalty | ArrayPenalty, Tensor, Tensor]]:
    """Return the penalty, the values and the threshold of each array that a function acts on."""
    if isinstance(function, Penalty):
        pairs = zip(function.penalised(point), function.thresholds(point, step), strict=True)
        return [(function, values, threshold) for values, threshold in pairs]
    penalties, steps = function.by_array(point), bandwise(lambda _, each: each, point, step)
    triples = zip(penalties, point.arrays, steps.arrays, strict=True)
    return [(f, values, f.threshold(values, each)) for f, values, each in triples]


def _octaves(penalty: Function, point: Signal, around: Surroundings) -> Sequence[float] | None:
    """Return the `octaves` of the operator that gave a penalty this point."""
    stated = penalty.penalty if isinstance(penalty, Parabola) else penalty
    for term in around.terms:
        octaves = term.operator.octaves(around.x.ndim - 2) if term.function is stated else None
        if octaves is not None and len(octaves) == len(arrays_of(point)):
            return octaves
    return None


def asinh(value: Tensor) -> Tensor:
    """`torch.asinh`, which is five times slower on a CPU."""
    sign = torch.ones_like(value).copysign(value.detach())
    return sign * torch.addcmul((value * value + 1).sqrt(), sign, value).log()


def _is_image(point: Signal, x: Tensor) -> bool:
    return not isinstance(point, Bands) and point.shape == x.shape


def _count(s: Subbands, x: Tensor) -> int:
    """Return how many subbands of an array have a threshold of their own."""
    grouped = [axis % s.values.ndim for axis in getattr(s.penalty, "group", ())]
    return s.values.shape[2] if s.values.ndim > x.ndim and 2 not in grouped else 1


def as_maps(array: Tensor, x: Tensor) -> Tensor:
    """`(batch, channel, ..., *spatial)` to `(batch·channel, maps, *spatial)`."""
    array = array.expand(*x.shape[:2], *array.shape[2:])
    return array.reshape(x.shape[0] * x.shape[1], -1, *array.shape[2 - x.ndim :])
