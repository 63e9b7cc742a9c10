"""A penalty of its own for each subband."""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ..operators.bands import Bands, Signal, arrays_of, safe_divide, with_arrays
from .base import Function
from .penalty import Penalty


class PerSubband(Function):
    """f(c) = Σⱼ fⱼ(cⱼ), where the subbands j differ by more than a weight.

    Unrolling learns a factor on each fⱼ.

    Args:
        penalties: For each array of the coefficients, the lowpass too, one penalty per subband.
    """

    def __init__(self, penalties: Sequence[Sequence[Penalty]]) -> None:
        super().__init__()
        modules = nn.ModuleList(nn.ModuleList(level) for level in penalties)
        self.penalties = cast(Sequence[Sequence[Penalty]], modules)

    def forward(self, v: Signal) -> Tensor:
        return torch.stack([f(c) for level in self._pairs(v) for f, c in level]).sum(0)

    def prox(self, v: Signal, step: Signal) -> Signal:
        steps = step.arrays if isinstance(step, Bands) else [step] * len(arrays_of(v))
        arrays = [
            torch.cat([f.prox(c, _part(level_step, j)) for j, (f, c) in enumerate(level)], 2)
            for level, level_step in zip(self._pairs(v), steps, strict=True)
        ]
        return with_arrays(v, arrays)

    def by_array(self, v: Signal) -> list["ArrayPenalty"]:
        """Return the penalty of each array of v."""
        return [ArrayPenalty([f for f, _ in level]) for level in self._pairs(v)]

    def curvature(self, v: Signal) -> Tensor:
        # As for one penalty: the mean cost of a detail over the square of its mean size.
        details = [pair for level in list(self._pairs(v))[: len(v.details)] for pair in level]
        sizes = torch.cat([f.magnitude(c).flatten(1) for f, c in details], 1)
        cost = torch.stack([f(c) for f, c in details]).sum(0)
        return safe_divide(safe_divide(cost, sizes.sum(1)), sizes.mean(1))

    def _pairs(self, v: Signal) -> Iterator[list[tuple[Penalty, Tensor]]]:
        counts = [len(level) for level in self.penalties]
        if not isinstance(v, Bands) or counts != [array.shape[2] for array in v.arrays]:
            raise ValueError(
                f"the penalties are for levels of {counts} subbands; write penalty @ frame, with"
                " the frame that they were made for"
            )
        for level, array in zip(self.penalties, v.arrays, strict=True):
            yield list(zip(level, array.split(1, 2), strict=True))


class ArrayPenalty:
    """The penalties of one `(batch, channel, subband, ...)` array, with the methods of one."""

    def __init__(self, penalties: Sequence[Penalty]) -> None:
        self.penalties = penalties

    def threshold(self, c: Tensor, step: Tensor) -> Tensor:
        """Return step·weight for each subband, to broadcast against c."""
        return self._joined(c, lambda j, f, part: f.thresholds(part, _part(step, j))[0])

    def magnitude(self, c: Tensor) -> Tensor:
        return self._joined(c, lambda j, f, part: f.magnitude(part))

    def shrink(self, c: Tensor, threshold: Tensor) -> Tensor:
        return self._joined(c, lambda j, f, part: f.shrink(part, _part(threshold, j)))

    def _joined(self, c: Tensor, each: Callable[[int, Penalty, Tensor], Tensor]) -> Tensor:
        pairs = enumerate(zip(self.penalties, c.split(1, 2), strict=True))
        return torch.cat(torch.broadcast_tensors(*(each(j, *pair) for j, pair in pairs)), 2)


def _part(step: Tensor | float, subband: int) -> Tensor | float:
    varies = isinstance(step, Tensor) and step.ndim > 2 and step.shape[2] > 1
    return cast(Tensor, step).narrow(2, subband, 1) if varies else step
