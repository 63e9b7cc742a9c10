"""A Dask array in, a lazy Dask array out: one task per item and tile."""

import uuid
from typing import Any

import numpy as np
import torch

from . import arrays
from .computation import require_finite, restore_tile
from .findings import log_plan
from .planes import as_tensors
from .request import Block, Request
from .survey import survey
from .tiles import mosaic
from .tools import Tools


class _Opaque:
    """Keeps Dask from taking a tuple or a dataclass apart in search of tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __dask_tokenize__(self) -> int:
        return id(self)


def restore_lazily(request: Request, block: Block) -> Any:
    """Return the graph that restores `(item, channel, *spatial)` data. Nothing is computed."""
    import dask.array as da
    from dask.graph_manipulation import clone

    tiling, ndim, count = request.tiling, len(request.tiling.shape), len(request.items)
    present = [array for array in block if array is not None]
    shared = _Opaque((request, [array is not None for array in block]))
    # Every tile waits for the survey. If the two shared their reads, the whole array would stay in
    # memory until the survey was done.
    samples = [mosaic(clone(array), ndim).rechunk((1, *[-1] * (ndim + 1))) for array in present]
    token = uuid.uuid4().hex
    plans = da.map_blocks(
        _survey_block,
        da.arange(count, chunks=1).reshape(count, *[1] * (ndim + 1)),
        *samples,
        shared=shared,
        chunks=(1,) * (ndim + 2),
        meta=np.empty((0,) * (ndim + 2), object),
        name=f"survey-{token}",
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
        meta=np.empty((0,) * (ndim + 2), arrays.float_type(block.data)),
        name=f"restore-{token}",
    )


def _unpacked(shared: _Opaque, parts: tuple[Any, ...]) -> tuple[Request, Block]:
    (request, present), supply = shared.content, iter(parts)
    return request, Block(*(next(supply) if is_given else None for is_given in present))


def _survey_block(index: np.ndarray, *parts: Any, shared: _Opaque) -> np.ndarray:
    request, block = _unpacked(shared, parts)
    plan = survey(request, index.item(), block.item(0))
    log_plan(request, plan)
    return np.full(index.shape, _Opaque(plan))


def _restore_block(plan: np.ndarray, *parts: Any, shared: _Opaque, block_id: Any = None) -> Any:
    (request, block), plans = _unpacked(shared, parts), [plan.item().content]
    block, spans = as_tensors(block, request.options.device), request.tiling.spans(block_id[2:])
    with torch.no_grad():
        result = restore_tile(request, Tools.of(request, plans), plans, block, spans)[0]
    require_finite(result)
    return result.cpu().numpy()
