"""The PSF that an image itself shows."""

import logging
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._blas import one_blas_thread
from .._checks import fits, require
from .._tensors import as_real, as_tensor
from .._text import suggestion
from ..operators.varying_blur import VaryingBlur
from .beads import bead_field, psf_from_points
from .contest import KINDS, Finding, find_blur
from .field import Field, clipped_pixels, require_detail
from .lamps import shape_at
from .shapes import on_one_grid
from .sources import find_sources
from .stars import Sky
from .varying import grid_of_psfs, psfs_of_colours

logger = logging.getLogger(__name__)

_LEAST_SIDE = 8


class Hints(NamedTuple):
    """What the user says of the blur: the arguments of `estimate_psf` with these names."""

    kind: str | None = None
    at: Sequence[float] | None = None
    varying: bool = False


@one_blas_thread()
def estimate_psf(
    image: Any,
    *,
    channel_axis: int | None = None,
    mask: Any = None,
    kind: str | None = None,
    at: Sequence[float] | None = None,
    varying: bool = False,
) -> Any:
    """Find the blur of one picture or stack, as a PSF that is ready for `restore`.

    Stars, beads or lamps that share a shape show it directly. Otherwise defocus, motion, a
    Gaussian, a Moffat and a free shape compete on their evidence, and unless one clearly beats no
    blur the result is a single point. The logger `unrolled_prox` says what was found, at INFO.

    Args:
        image: An array or a tensor with two spatial axes, or three for beads, in linear light.
        channel_axis: The axis of the colours, if there is one.
        mask: False at the pixels to ignore, as NaN pixels are. It may lack the channel axis.
        kind: Fit only this, whatever the evidence: `"disk"`, `"motion"`, `"gaussian"`,
            `"moffat"`, `"shake"`, `"lamps"` or `"stars"`.
        at: The row and column of one star or lamp, whose shape is the PSF.
        varying: Let the PSF differ over the field and between the colours, where stars or beads
            show that it does.

    Returns:
        A centred PSF with odd sides and sum 1: a tensor on the device of a tensor, and otherwise
        an array. It is float64 for float64, and otherwise float32. With `varying` it may instead
        be a `VaryingBlur`, or a list with a PSF for each colour.

    Raises:
        ValueError: The image is flat, or has no usable bead or star. The message says why.
    """
    if isinstance(image, np.ma.MaskedArray):
        image = np.where(image.mask, np.nan, image.data)
    values = as_real("the image", image).detach()
    valid = values.isfinite()
    if channel_axis is None:
        channel_axis, values, valid = 0, values[None], valid[None]
    require(
        -values.ndim <= operator.index(channel_axis) < values.ndim,
        f"channel_axis is {channel_axis}, but the image has {values.ndim} axes",
    )
    if mask is not None:
        valid = valid & _mask_for(values, as_tensor(mask).to(values.device) != 0, channel_axis)
    channels = values.where(valid, torch.nan).movedim(channel_axis, 0)
    while channels.ndim > 3 and channels.shape[1] == 1:  # A batch of one.
        channels = channels[:, 0]
    found = psfs_of(channels, None, Hints(kind, at, varying))
    if any(psf.ndim >= channels.ndim for psf in found):
        grids = torch.from_numpy(on_one_grid(found)).to(values)
        return VaryingBlur(grids[None] if len(grids) > 1 else grids[0])
    tensors = [torch.from_numpy(psf).to(values) for psf in found]
    psfs = tensors if isinstance(image, Tensor) else [psf.numpy() for psf in tensors]
    return psfs if len(psfs) > 1 else psfs[0]


def psfs_of(channels: Tensor, saturation: float | None, hints: Hints) -> list[np.ndarray]:
    """Return one PSF or `(*nodes, *kernel)` grid for all the colours, or one for each.

    The image is `(colour, *spatial)`, and NaN at the pixels to ignore.
    """
    _check(tuple(channels.shape[1:]), hints)
    colours = channels.cpu().numpy()
    require_detail(grey := colours.mean(0))
    if grey.ndim == 3:
        found = _of_beads(bead_field(grey, saturation))
    else:
        field = Field.of(grey, np.any([clipped_pixels(each, saturation) for each in colours], 0))
        if hints.at is None:
            found = find_blur(field, hints.kind, channels.device)
        else:
            found = Finding(shape_at(field, np.array(hints.at)), "the shape that was pointed at")
    psfs, words = [found.psf], found.words
    if hints.varying and found.sky is not None:
        psfs = _told_apart(found.psf, found.sky, colours)
        words += ", which differs between the colours" * (len(psfs) > 1)
        words += ", and changes over the field" * any(psf.ndim > grey.ndim for psf in psfs)
    logger.info("found %s", words)
    return psfs


def _of_beads(field: Field) -> Finding:
    sky = Sky(field, find_sources(field))
    try:
        return Finding(psf_from_points(*sky, "bead"), "the shape that the beads share", sky)
    except ValueError as error:
        raise ValueError(f"{error}. A stack without beads needs its optics' PSF") from None


def _told_apart(psf: np.ndarray, sky: Sky, colours: np.ndarray) -> list[np.ndarray]:
    """Return the PSFs of each colour and place, as far as they differ from the common `psf`."""
    fields, psfs = [sky.field], [psf]
    if len(colours) > 1 and all(np.nanmax(each) > np.nanmin(each) for each in colours):
        own = [Field.of(each, sky.field.clipped) for each in colours]
        with warnings.catch_warnings(action="ignore"):  # The common PSF has given them.
            if apart := psfs_of_colours(own, sky.sources):
                fields, psfs = own, apart
    grids = [grid_of_psfs(field, sky.sources) for field in fields]
    return [one if grid is None else grid for one, grid in zip(psfs, grids, strict=True)]


def _check(shape: tuple[int, ...], hints: Hints) -> None:
    require(
        len(shape) in (2, 3),
        f"a PSF is found in one picture or one stack of beads, not in shape {shape}",
    )
    require(
        len(shape) == 2 or shape[-1] > 4,
        f"the image, of shape {shape}, looks like a picture in colour; pass channel_axis=-1",
    )
    require(min(shape[-2:]) >= _LEAST_SIDE, f"the image, of shape {shape}, is too small for a PSF")
    kind, at, _ = hints
    if kind is not None and kind not in KINDS:
        raise ValueError(f"there is no kind of blur {kind!r}; {suggestion(str(kind), KINDS)}")
    require(kind is None or at is None, "name a kind of blur or point at a light, but not both")
    require(
        len(shape) == 2 or (at is None and kind in (None, "stars")),
        "a stack's PSF comes from its beads, so it takes no kind or place; mask all but some",
    )
    require(
        at is None or (np.shape(at) == (2,) and all(0 <= at[i] <= shape[i] - 1 for i in (0, 1))),
        f"at is {at}, but must be a row and a column within the picture's {shape}",
    )


def _mask_for(values: Tensor, mask: Tensor, channel_axis: int) -> Tensor:
    given, later = tuple(mask.shape), values.ndim - 1 - channel_axis % values.ndim
    if later < mask.ndim < values.ndim:
        mask = mask.unsqueeze(-later - 1)
    require(fits(mask, values), f"the mask has shape {given}, which does not fit the image")
    return mask
