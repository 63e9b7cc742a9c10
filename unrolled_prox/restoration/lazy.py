"""A Dask array in, a lazy Dask array out: one task per item and tile."""

import uuid
from typing import Any

import numpy as np
import torch

from ..noise.pixels import Raw
from . import arrays
from .check import announce
from .computation import Tensors, as_tensors, restore_tile
from .deciding import decide
from .findings import log_decisions
from .request import Request
from .sampling import Sample, chunk_edges, merged, search


class _Opaque:
    """Keeps Dask from taking a tuple or a dataclass apart in search of tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __dask_tokenize__(self) -> int:
        return id(self)


def restore_lazily(request: Request, raw: Raw) -> Any:
    """Return the graph that restores `(item, channel, *spatial)` data. Nothing is computed."""
    import dask.array as da
    from dask.graph_manipulation import clone

    tiling, ndim, count = request.tiling, len(request.tiling.shape), len(request.items)
    present = [array for array in raw if array is not None]
    shared = _Opaque((request, [array is not None for array in raw]))
    # Every tile waits for the survey. If the two shared their reads, the whole array would stay in
    # memory until the survey was done.
    edges = chunk_edges(request) or [[0, n] for n in tiling.shape]
    chunks = [clone(a).rechunk((1, -1, *(tuple(np.diff(e)) for e in edges))) for a in present]
    token, single = uuid.uuid4().hex, (1,) * (ndim + 2)
    objects = {"shared": shared, "chunks": single, "meta": np.empty((0,) * (ndim + 2), object)}
    found = da.map_blocks(_search_block, *chunks, name=f"search-{token}", **objects)
    plans = da.map_blocks(
        _decide_block,
        da.arange(count, chunks=1).reshape(count, *single[1:]),
        found.rechunk((1, *[-1] * (ndim + 1))),
        name=f"survey-{token}",
        **objects,
    )
    cores = [array.rechunk((1, -1, *tiling.cores)) for array in present]
    depth = dict(enumerate((0, 0, *tiling.margins)))
    boundary = "periodic" if tiling.wraps else "none"
    tiles = [da.overlap.overlap(array, depth, boundary, allow_rechunk=False) for array in cores]
    factors = (1, 1, *request.options.upscale)
    return da.map_blocks(
        _restore_block,
        plans,
        *tiles,
        shared=shared,
        chunks=[tuple(n * f for n in ns) for ns, f in zip(cores[0].chunks, factors, strict=True)],
        meta=np.empty((0,) * (ndim + 2), arrays.float_type(raw.data)),
        name=f"restore-{token}",
    )


def _unpacked(shared: _Opaque, parts: tuple[Any, ...]) -> tuple[Request, Raw]:
    (request, present), supply = shared.content, iter(parts)
    return request, Raw(*(next(supply) if is_given else None for is_given in present))


def _search_block(*parts: Any, shared: _Opaque) -> np.ndarray:
    request, raw = _unpacked(shared, parts)
    found = Sample(raw) if chunk_edges(request) is None else search(request, raw.at(0))
    return np.full((1,) * raw.data.ndim, _Opaque(found))


def _decide_block(index: np.ndarray, chunks: np.ndarray, *, shared: _Opaque) -> np.ndarray:
    request, found = shared.content[0], [chunk.content for chunk in chunks.flat]
    sample = found[0] if chunk_edges(request) is None else merged(request, found)
    decisions = decide(request, index.item(), sample)
    log_decisions(request, decisions)
    return np.full(index.shape, _Opaque(decisions))


def _restore_block(plan: np.ndarray, *parts: Any, shared: _Opaque, block_id: Any = None) -> Any:
    (request, raw), decisions = _unpacked(shared, parts), plan.item().content
    raw, spans = as_tensors(raw, request.options.device), request.tiling.spans(block_id[2:])
    tensors, tallies = Tensors.of(request, decisions), []  # type: ignore[var-annotated]
    with torch.no_grad():
        result = restore_tile(request, tensors, decisions, raw, spans, None, tallies)[0]
    announce(result, tallies, is_whole=False)
    return result.cpu().numpy()
