"""The front door: from an observed array to a restored one."""

import inspect
import logging
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .._arrays import take
from .._checks import require
from ..imaging.forward import Boundary
from ..imaging.upscaling import repeated
from ..learning.unrolled import Unrolled
from ..methods.model import Model
from ..noise.laws import Noise
from ..noise.pixels import Raw
from ..solvers.base import Solver
from . import arrays
from .check import announce
from .computation import Tensors, as_tensors, restore_tile
from .deciding import decide
from .findings import log_decisions
from .inverse import Inverse, is_inverse
from .lazy import restore_lazily
from .progress import watched
from .request import Request, read_request
from .sampling import samples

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
    variance: Any = None,
    bad_pixels: bool = True,
    floor: Literal["auto"] | float | None = "auto",
    resolution: float | Sequence[float] | None = None,
    encoding: Literal["linear", "srgb"] | float = "linear",
    white: float | None = None,
) -> Any:
    """Remove blur and noise from a signal, an image or a volume.

    Args:
        observed: An array, a tensor or a Dask array, in any units. NaN and infinite values count
            as unobserved.
        psf: Of any size and scale, with its centre at index `n // 2`. Its number of axes says how
            many trailing axes of `observed` are spatial, and the others are a batch. In a list of
            arrays, which may be nested, `psf[i]` is for item i, or for channel i after the batch
            axes. None denoises the last two axes, or as many as `spacing` has. A `VaryingBlur`
            is a PSF that changes over the field. With any other `Operator`, or a deepinv physics,
            `observed` is what that returns, and the result is what it takes.
        noise: A model such as `Gaussian(sigma)`. `"gaussian"`, `"poisson"` and `"laplace"`
            estimate the level, the spectrum and any stripes, and `"auto"` the model too.
        method: `"learned"`, `"classical"`, one of its two rules `"calibrated"` and `"fitted"`,
            `"linear"`, `"richardson-lucy"`, a solver, an unrolled solver, a `Model` or the path of
            its weights. `"auto"` chooses among ours, and when in doubt tries and mixes them.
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
            below. By default integers clip at their type's limit, or at that of 8 to 16 bits if
            that is their largest value.
        memory: The working memory in bytes, besides the input and the result; 2 GB by default.
        iterations: The solver's number of iterations, or with `tol` the most it may take.
        tol: The tolerance at which the solver stops, as in `solve`.
        callback: Called as `callback(iteration, estimate)` after each iteration or layer, with
            an `(item, 1, *spatial)` tensor. The count starts from 1 again for each tile, each
            method of a mixture, and each group of items that is solved by itself.
        variance: The variance of each pixel's noise, in place of a model; broadcasts like `mask`.
            A pixel without a finite, positive one is unobserved.
        bad_pixels: Whether to find hot and dead pixels, cosmic rays, clipping and blank margins,
            and leave them out of the fit.
        floor: The level that the result stays above. `"auto"` finds the sky, the camera's offset
            or zero photons, where the data has one. None sets no floor.
        resolution: The full width at half maximum, in pixels of the result, of a Gaussian that the
            result is to be left with; one, or one per axis.
        encoding: The data's tone curve, `"srgb"` or a gamma such as 2.2. The blur is then removed
            in linear light, and the result is put back on the curve.
        white: The value of white on that curve; by default an integer type's largest, or else 1.

    Returns:
        An array of the same kind, shape and units, in float32, or float64 if `observed` is. It
        has the light that the data has. If it fails its `check`, a warning is logged.
    """
    if is_inverse(psf):
        inverse = Inverse(observed, psf, locals(), with_defaults({}))
        return inverse.announced().restored(observed, device, callback)
    request, raw, alpha = read_request(observed, psf, locals())
    options, tiling = request.options, request.tiling
    if math.prod(tiling.counts) > 1:
        shown = ("×".join(map(str, sides)) for sides in (tiling.counts, tiling.cores))
        logger.info("%s tiles of %s pixels", *shown)
    if arrays.is_dask(raw.data):
        require(callback is None, "a Dask array is restored later, so it cannot take a callback")
        result = restore_lazily(request, raw)
    elif isinstance(observed, Tensor):
        result = _restore_now(request, raw, progress, callback)
    else:
        # Inference mode is quicker, but a caller's code could keep tensors that it cannot train on.
        is_sealed = callback is None and options.module is None
        with torch.inference_mode() if is_sealed else torch.no_grad():
            result = _restore_now(request, raw, progress, callback)
    if alpha.shape[1]:
        logger.info("the fourth channel is taken for alpha, and is left as it is")
        result = arrays.with_channels(result, repeated(alpha, options.upscale))
    return request.layout.unpack(result)


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Return all the keyword arguments of `restore`, given some."""
    bound = inspect.signature(restore).bind(None, None, **options)
    bound.apply_defaults()
    return bound.arguments


def _restore_now(
    request: Request, raw: Raw, progress: bool, callback: Callable[[int, Tensor], Any] | None
) -> Any:
    """Restore `(item, channel, *spatial)` data a few items and one tile at a time."""
    factors, tiling, count = request.options.upscale, request.tiling, len(request.items)
    shape = (*raw.data.shape[:2], *(n * f for n, f in zip(tiling.shape, factors, strict=True)))
    result, tallies = arrays.empty_result(raw.data, shape), []  # type: ignore[var-annotated]
    with watched(count * math.prod(tiling.counts), callback, shown=progress) as (advance, report):
        for first in range(0, count, request.batch):
            chosen, decisions = slice(first, first + request.batch), []
            items = raw.at(chosen)
            for index, sample in enumerate(samples(request, items), first):
                decisions += (own := decide(request, index, sample))
                log_decisions(request, own)
            tensors = Tensors.of(request, decisions)
            for spans in tiling:
                read = [span.read for span in spans]
                part = Raw(*(a if a is None else take(a, read) for a in items))
                part = as_tensors(part, request.options.device)
                x = restore_tile(request, tensors, decisions, part, spans, report, tallies)
                cores = (span.scaled(f).core for span, f in zip(spans, factors, strict=True))
                result[(chosen, slice(None), *cores)] = x[0].to(result.device)
                advance(len(items.data))
    announce(result, tallies)
    return result if isinstance(raw.data, Tensor) else result.numpy()
