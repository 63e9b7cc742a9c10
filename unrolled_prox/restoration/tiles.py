"""Cutting a large array into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import require
from ..imaging.forward import MULTIPLE, grid_length
from ..imaging.resolution import resolution_reach
from .options import Options

# How far the penalties carry a pixel's influence, beyond the PSF.
_PENALTY_REACH = 14
# On a CPU, larger batches and tiles than these leave the cache and take longer for each pixel.
_CPU_BATCH_PIXELS = 2**16
_CPU_TILE_BYTES = 1e9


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


def choose_tiles(
    options: Options, shape: tuple[int, ...], extents: Sequence[int], bytes_per_pixel: float
) -> tuple[Tiling, int]:
    """Return the tiles, and how many planes to solve at a time.

    Args:
        options: Those of `restore`.
        shape: The observation's spatial shape.
        extents: The size of the PSF along each axis.
        bytes_per_pixel: The method's working memory, for each pixel of its grid.
    """
    factors, wraps = options.upscale, options.boundary == "periodic"
    beyond = map(resolution_reach, options.resolution or [0] * len(shape))
    reach = [
        math.ceil((extent + _PENALTY_REACH + more) / factor)
        for extent, more, factor in zip(extents, beyond, factors, strict=True)
    ]

    def pixels(tiling: Tiling) -> int:
        axes = zip(tiling.largest, tiling.margins, extents, factors, strict=True)
        return math.prod(
            grid_length(n * factor, extent, "periodic" if wraps and not margin else "open")
            for n, margin, extent, factor in axes
        )

    most, is_cpu = options.memory / bytes_per_pixel, options.device.type == "cpu"
    if options.tile == "auto":
        roomy = max(_CPU_TILE_BYTES / bytes_per_pixel, math.prod(12 * r for r in reach))
        budget = min(most, roomy) if is_cpu and len(shape) < 3 else most
        tiling = _within(budget, pixels, Tiling.candidates(shape, reach, wraps))
        require(
            pixels(tiling) <= most,
            f"with this PSF the smallest tile needs {pixels(tiling) * bytes_per_pixel / 1e6:.1f}"
            f" MB, but memory is {options.memory / 1e6:.1f} MB; allow more, or crop the PSF",
        )
    else:
        tiling = Tiling.of(shape, options.tile or shape, reach, wraps)
    most = min(most, _CPU_BATCH_PIXELS) if is_cpu else most
    return tiling, max(int(most // pixels(tiling)), 1)


def _within(budget: float, cost: Callable[[Tiling], float], options: Iterator[Tiling]) -> Tiling:
    """Return the first tiling whose cost is within the budget, or else the cheapest."""
    cheapest = next(options)
    for option in options:
        if cost(cheapest) <= budget:
            break
        cheapest = min(cheapest, option, key=cost)
    return cheapest


def _core(length: int, side: int, margin: int) -> int:
    """Return the first length from `side` on that leaves no core shorter than the margin."""
    core = max(_round_up(side), margin)
    while core < length and 0 < length % core < margin:
        core += MULTIPLE
    return min(core, length)


def _round_up(length: int) -> int:
    return math.ceil(length / MULTIPLE) * MULTIPLE
