"""The pixels that a survey sees: a small image whole, and patches of a large one.

Every pixel of a large image is looked at, a chunk at a time. The patches that are kept are spread
evenly over those that hold anything, and take in its brightest and its darkest value.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import both, evenly, on_host
from ..noise.pixels import Raw
from .request import Request

_MOST_PIXELS = 2**20
# What a survey needs for each pixel of each channel, at its peak.
_BYTES_PER_PIXEL = 120
_PATCH_SIDES, _CHUNK_SIDES = (4096, 128, 32), (2**20, 1024, 128)


class Sample(NamedTuple):
    """NumPy arrays of shape `(patch, channel, *spatial)`.

    Attributes:
        raw: The pixels.
        is_whole: Whether they are all that there are.
        share: Their share of the patches that hold anything.
    """

    raw: Raw
    is_whole: bool = True
    share: float = 1.0


class Findings(NamedTuple):
    """What one chunk offers.

    Attributes:
        patches: Some that vary, or else one that has a valid pixel, or else any.
        worth: 2, 1 or 0, in that order.
        number: How many of its patches are worth as much.
        ends: The patches with its highest and its lowest value.
        extremes: That highest value, and the lowest with its sign changed.
    """

    patches: Raw
    worth: int
    number: int
    ends: Raw
    extremes: tuple[float, float]


def samples(request: Request, raw: Raw) -> Iterator[Sample]:
    """Yield the sample of each item of `(item, channel, *spatial)` arrays or tensors."""
    count, edges = len(raw.data), chunk_edges(request)
    if edges is None:
        host = raw.mapped(on_host)  # One wait for a device, however many the items.
        yield from (Sample(host.at(slice(index, index + 1))) for index in range(count))
        return
    chunks = list(itertools.product(*([slice(*e) for e in itertools.pairwise(a)] for a in edges)))
    for index in range(count):
        parts = (raw.at(index, slice(None), *chunk).mapped(on_host) for chunk in chunks)
        yield merged(request, [search(request, part) for part in parts])


def chunk_edges(request: Request) -> list[list[int]] | None:
    """Return where the chunks begin and end along each axis; None if the image is seen whole."""
    shape = request.layout.spatial
    if math.prod(shape) <= _most_pixels(request):
        return None
    side = _CHUNK_SIDES[len(shape) - 1]
    return [np.linspace(0, n, math.ceil(n / side) + 1).astype(int).tolist() for n in shape]


def search(request: Request, chunk: Raw) -> Findings:
    """Look through a `(channel, *spatial)` chunk."""
    sides, most = _patches(request)
    spans = [
        [slice(s, s + side) for s in np.linspace(0, n - side, math.ceil(n / side)).astype(int)]
        for n, side in zip(chunk.data.shape[1:], sides, strict=True)
    ]
    patches, ranges = [chunk.at(slice(None), *span) for span in itertools.product(*spans)], []
    for data, mask, variance in patches:
        valid = both(np.isfinite(data), None if mask is None else np.nan_to_num(mask * 1.0) != 0)
        values = data[both(valid, None if variance is None else variance > 0)]
        ranges.append(
            (float(values.max()), -float(values.min())) if values.size else (-np.inf,) * 2
        )
    spread = np.sum(ranges, 1)
    worth = (spread > 0).astype(int) + (spread >= 0)
    best = np.flatnonzero(worth == worth.max())
    # Twice its share, as other chunks may have nothing.
    quota = math.ceil(2 * most / math.prod(len(a) - 1 for a in chunk_edges(request) or []))
    chosen = _stacked([patches[i] for i in best[evenly(len(best), quota)]])
    ends = _stacked([patches[i] for i in np.argmax(ranges, 0)])
    return Findings(chosen, int(worth.max()), len(best), ends, tuple(np.max(ranges, 0)))


def merged(request: Request, found: Sequence[Findings]) -> Sample:
    """Return an image's sample, given what each of its chunks offers."""
    worth = max(each.worth for each in found)
    best = [each for each in found if each.worth == worth]
    patches = [each.patches.at(i) for each in best for i in range(len(each.patches.data))]
    patches = [patches[i] for i in evenly(len(patches), _patches(request)[1])]
    for end in range(2):
        patch = max(found, key=lambda each: each.extremes[end]).ends.at(end)
        if not any(np.array_equal(patch.data, other.data, equal_nan=True) for other in patches):
            patches.append(patch)
    return Sample(
        _stacked(patches), False, len(patches) / max(sum(e.number for e in best), len(patches))
    )


def _most_pixels(request: Request) -> float:
    channels = len(request.items[0].blurs) if request.items[0].is_colour else 1
    return min(_MOST_PIXELS, max(request.options.memory / _BYTES_PER_PIXEL / channels, 2**16))


def _patches(request: Request) -> tuple[list[int], int]:
    """Return their sides, and how many a sample has."""
    shape = request.layout.spatial
    sides = [min(n, _PATCH_SIDES[len(shape) - 1]) for n in shape]
    return sides, int(_most_pixels(request) // math.prod(sides))


def _stacked(patches: Sequence[Raw]) -> Raw:
    return Raw(
        *(None if column[0] is None else np.stack(column) for column in zip(*patches, strict=True))
    )
