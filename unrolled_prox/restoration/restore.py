"""The front door: from an observed array to a restored one."""

import logging
import math
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require
from ..learning.unrolled import Unrolled
from ..methods.borders import Boundary
from ..methods.model import Model
from ..noise.laws import Noise
from ..psf.intake import Psfs
from ..solvers.base import Solver
from . import arrays
from .items import Item, describe_items
from .job import Job
from .layout import Layout
from .lazy import restore_lazily
from .progress import watched
from .recipe import mosaic, survey
from .settings import (
    DEFAULT_MEMORY,
    Settings,
    counts_per_axis,
    read_device,
    read_method,
    read_spacing,
    read_tile,
)
from .tiles import take
from .upscaling import pixel_area, repeated

logger = logging.getLogger("unrolled_prox")


def restore(
    observed: Any,
    psf: Any = None,
    *,
    noise: Noise | str = "auto",
    method: str | os.PathLike[str] | Solver | Unrolled | Model = "auto",
    strength: float = 1.0,
    boundary: Boundary = "open",
    channel_axis: int | None = None,
    mask: Any = None,
    tile: str | int | Sequence[int] | None = "auto",
    device: str | torch.device | None = None,
    progress: bool = False,
    upscale: int | Sequence[int] = 1,
    spacing: Sequence[float] | None = None,
    saturation: float | None = None,
    memory: float | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    callback: Callable[[int, Tensor], Any] | None = None,
) -> Any:
    """Remove blur and noise from a signal, an image or a volume.

    Args:
        observed: An array, a tensor or a Dask array, in any units. NaN and infinite values count
            as unobserved.
        psf: Of any size and scale, with its centre at index `n // 2`. Its number of axes says how
            many trailing axes of `observed` are spatial, and the others are a batch. In a list of
            arrays, which may be nested, `psf[i]` is for item i, or for channel i after the batch
            axes. None denoises the last two axes, or as many as `spacing` has.
        noise: A model such as `Gaussian(sigma)`. `"gaussian"`, `"poisson"` and `"laplace"`
            estimate the level, and `"auto"` the model too.
        method: `"classical"`, `"learned"`, a solver, an unrolled solver, a `Model` or the path of
            its weights. `"auto"` is the learned model within its range, and otherwise classical.
        strength: Multiplies the regularisation.
        boundary: `"open"` if the scene goes on past the border, `"periodic"` if it wraps.
        channel_axis: The axis of a picture's colours. RGB is restored jointly, and a fourth
            channel is alpha and passes through. Channels with a PSF each stay independent.
        mask: True where a pixel is valid; broadcasts against `observed`.
        tile: The side of the overlapping tiles, or one per axis. `"auto"` uses tiles only to stay
            within `memory`, and None never does.
        device: Where to compute. The result comes back to where `observed` is.
        progress: Whether to show a progress bar.
        upscale: How many times finer the result's grid is; one factor, or one per axis. The PSF is
            then on the fine grid, and observed pixel m lies at fine pixel upscale·m.
        spacing: The size of a voxel along each spatial axis. Only the ratios matter.
        saturation: The value at which the detector clips; pixels there only bound the scene from
            below. By default integers clip at their largest value.
        memory: The working memory in bytes, besides the input and the result; 2 GB by default.
        iterations: The solver's number of iterations, or with `tol` the most it may take.
        tol: The relative change at which the solver stops.
        callback: Called as `callback(iteration, estimate)` after each iteration or layer, with
            an `(item, 1, *spatial)` tensor. The count starts from 1 again for each tile or group
            of items that is solved by itself.

    Returns:
        An array of the same kind, shape and units, in float32, or float64 if `observed` is.
    """
    observed = arrays.checked(observed)
    psfs = None if psf is None else Psfs.read(psf)
    require(
        not isinstance(spacing, numbers.Number),
        f"spacing is {spacing}; give one size for each axis",
    )
    ndim = psfs.ndim if psfs else None if spacing is None else len(spacing)
    layout = Layout.of(tuple(observed.shape), ndim, channel_axis)
    factors = counts_per_axis("upscale", upscale, len(layout.spatial))
    if psfs is None and max(factors) > 1:
        psfs = Psfs(pixel_area(factors), len(factors))
    place = read_device(device, arrays.device_of(observed))
    settings = Settings(
        method=read_method(method, place),
        strength=strength,
        boundary=boundary,
        tile=read_tile(tile, len(factors)),
        device=place,
        upscale=factors,
        spacing=read_spacing(spacing, factors),
        saturation=saturation,
        memory=DEFAULT_MEMORY if memory is None else memory,
        iterations=iterations,
        tol=tol,
    )
    items = describe_items(layout, psfs, noise)
    data = layout.pack(observed)
    valid = None if mask is None else layout.pack(arrays.mask_for(mask, observed, channel_axis))
    channels = len(items[0].blurs)
    data, alpha = data[:, :channels], data[:, channels:]
    valid = None if valid is None else valid[:, :channels]

    dtype = arrays.float_type(observed)
    job = Job.plan(settings, items, layout.spatial, dtype.itemsize)
    if math.prod(job.tiling.counts) > 1:
        shown = ("×".join(map(str, sides)) for sides in (job.tiling.counts, job.tiling.cores))
        logger.info("%s tiles of %s pixels", *shown)
    if arrays.is_dask(observed):
        require(callback is None, "a Dask array is restored later, so it cannot take a callback")
        result = restore_lazily(job, data, valid, items, dtype)
    elif isinstance(observed, Tensor):
        result = _restore_now(job, data, valid, items, progress, callback)
    else:
        # Inference mode is quicker, but a caller's code could keep tensors that it cannot train on.
        is_sealed = callback is None and isinstance(settings.method, str)
        with torch.inference_mode() if is_sealed else torch.no_grad():
            result = _restore_now(job, data, valid, items, progress, callback)
    if channels < layout.channels:
        logger.info("the fourth channel is taken for alpha, and is left as it is")
        result = arrays.with_channels(result, repeated(alpha, factors))
    return layout.unpack(result)


def _restore_now(
    job: Job,
    data: Any,
    mask: Any,
    items: Sequence[Item],
    progress: bool,
    callback: Callable[[int, Tensor], Any] | None,
) -> Any:
    """Restore `(item, channel, *spatial)` data a few items and one tile at a time."""
    factors, tiling, ndim = job.settings.upscale, job.tiling, data.ndim - 2
    shape = (*data.shape[:2], *(n * f for n, f in zip(tiling.shape, factors, strict=True)))
    result = arrays.empty_result(data, shape)
    total = len(items) * math.prod(tiling.counts)
    with watched(total, callback, shown=progress) as (advance, report):
        for first in range(0, len(items), job.batch):
            group = range(len(items))[first : first + job.batch]
            recipes = []
            for index in group:
                part, valid = (a if a is None else mosaic(a[index], ndim) for a in (data, mask))
                recipes.append(survey(part, valid, items[index], job.settings))
            chosen = slice(group.start, group.stop)
            for spans in tiling:
                read = [span.read for span in spans]
                part, valid = (a if a is None else take(a[chosen], read) for a in (data, mask))
                x = job.restore_tile(part, valid, recipes, spans, report)
                cores = (span.scaled(f).core for span, f in zip(spans, factors, strict=True))
                result[(chosen, slice(None), *cores)] = x.to(result.device)
                advance(len(group))
    return result if isinstance(data, Tensor) else result.numpy()
