"""Cutting a large array into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..methods.borders import MULTIPLE


class Span(NamedTuple):
    """A tile's extent along one axis."""

    read: slice | np.ndarray  # the samples it is solved from; indices if they wrap round
    kept: slice  # the part of those that is its own
    core: slice  # where that part lies in the whole

    def scaled(self, factor: int) -> "Span":
        """Return `kept` and `core` for a result that is `factor` times as fine."""
        kept, core = (slice(s.start * factor, s.stop * factor) for s in (self.kept, self.core))
        return Span(self.read, kept, core)


@dataclass(frozen=True)
class Tiling:
    """Cores that cover the array once, each solved with a margin that is then thrown away.

    Cores and margins are multiples of 8, so every tile has the wavelet grid of the whole.

    Attributes:
        shape: The array's spatial shape.
        cores: The length of the cores along each axis. The last may be shorter.
        margins: Zero along an axis that is not cut.
        wraps: Whether the margin at a border comes from the opposite one.
    """

    shape: tuple[int, ...]
    cores: tuple[int, ...]
    margins: tuple[int, ...]
    wraps: bool

    @classmethod
    def of(
        cls, shape: Sequence[int], sides: Sequence[int], reach: Sequence[int], wraps: bool
    ) -> "Tiling":
        """Return the tiling with cores of about these sides, and margins of at least `reach`."""
        margins = [_round_up(distance) for distance in reach]
        cores = tuple(map(_core, shape, sides, margins))
        cut = (m * (core < n) for n, core, m in zip(shape, cores, margins, strict=True))
        return cls(tuple(shape), cores, tuple(cut), wraps)

    @classmethod
    def candidates(
        cls, shape: Sequence[int], reach: Sequence[int], wraps: bool
    ) -> Iterator["Tiling"]:
        """Yield ever smaller tiles, from the whole array on, by cutting the longest side."""
        counts = [1] * len(shape)
        while True:
            sides = [math.ceil(n / count) for n, count in zip(shape, counts, strict=True)]
            yield cls.of(shape, sides, reach, wraps)
            slack = [side / _round_up(r) for side, r in zip(sides, reach, strict=True)]
            if max(slack) <= 1:
                return
            counts[slack.index(max(slack))] += 1

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / core) for n, core in zip(self.shape, self.cores, strict=True))

    @property
    def largest(self) -> tuple[int, ...]:
        """The shape of the largest tile, with its margins."""
        parts = zip(self.cores, self.margins, self.counts, strict=True)
        return tuple(c + m * (2 if self.wraps or count > 2 else 1) for c, m, count in parts)

    def spans(self, position: Sequence[int]) -> list[Span]:
        """Return the extent of the tile that has this index along each axis."""
        result = []
        for index, n, core, margin in zip(
            position, self.shape, self.cores, self.margins, strict=True
        ):
            start, stop = index * core, min((index + 1) * core, n)
            low, high = start - margin, stop + margin
            if not self.wraps:
                low, high = max(low, 0), min(high, n)
            read = slice(low, high) if low >= 0 and high <= n else np.arange(low, high) % n
            result.append(Span(read, slice(start - low, stop - low), slice(start, stop)))
        return result

    def __iter__(self) -> Iterator[list[Span]]:
        return map(self.spans, itertools.product(*map(range, self.counts)))


def within(budget: float, cost: Callable[[Tiling], float], options: Iterator[Tiling]) -> Tiling:
    """Return the first tiling whose cost is within the budget, or else the cheapest."""
    cheapest = next(options)
    for option in options:
        if cost(cheapest) <= budget:
            break
        cheapest = min(cheapest, option, key=cost)
    return cheapest


def take(array: Any, indices: Sequence[slice | np.ndarray]) -> Any:
    """Index the last axes of an array, a tensor or a Dask array, each by itself."""
    array = array[(..., *(i if isinstance(i, slice) else slice(None) for i in indices))]
    for axis, index in enumerate(indices, array.ndim - len(indices)):
        if not isinstance(index, slice):
            array = array[(*[slice(None)] * axis, index)]
    return array


def _core(length: int, side: int, margin: int) -> int:
    """Return the first length from `side` on that leaves no core shorter than the margin."""
    core = max(_round_up(side), margin)
    while core < length and 0 < length % core < margin:
        core += MULTIPLE
    return min(core, length)


def _round_up(length: int) -> int:
    return math.ceil(length / MULTIPLE) * MULTIPLE
