"""The PSF that an image itself shows."""

import logging
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._blas import one_blas_thread
from .._checks import fits, require
from .._tensors import as_real, as_tensor
from .beads import psf_from_beads, psf_from_points
from .field import Field, clipped_pixels, require_detail
from .contest import find_blur

logger = logging.getLogger(__name__)

_LEAST_SIDE = 8


@one_blas_thread()
def estimate_psf(image: Any, *, channel_axis: int | None = None, mask: Any = None) -> Any:
    """Find the blur of one picture or stack, as a PSF that is ready for `restore`.

    In a star field or a stack of beads, it is the mean of the isolated, unsaturated points. In
    any other picture it is the camera shake or defocus, and a single point if there is none.

    Args:
        image: An array or a tensor with two spatial axes, or three for beads, in any units.
        channel_axis: The axis of the colours, if there is one. They share one PSF.
        mask: False at the pixels to ignore, as NaN pixels are. It may lack the channel axis.

    Returns:
        A centred PSF with odd sides and sum 1: a tensor on the device of a tensor, and otherwise
        an array. It is float64 for float64, and otherwise float32.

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
    psf = psf_of(channels).to(values)
    return psf if isinstance(image, Tensor) else psf.numpy()


def psf_of(channels: Tensor, saturation: float | None = None) -> Tensor:
    """Return the PSF of a `(channel, *spatial)` image, which is NaN at the pixels to ignore."""
    shape = tuple(channels.shape[1:])
    require(
        len(shape) in (2, 3),
        f"a PSF is found in one picture or one stack of beads, not in shape {shape}",
    )
    require(
        len(shape) == 2 or shape[-1] > 4,
        f"the image, of shape {shape}, looks like a picture in colour; pass channel_axis=-1",
    )
    require(min(shape[-2:]) >= _LEAST_SIDE, f"the image, of shape {shape}, is too small for a PSF")
    grey = channels.mean(0).cpu().numpy()
    require_detail(grey)
    if grey.ndim == 3:
        try:
            return torch.from_numpy(psf_from_beads(grey, saturation))
        except ValueError as error:
            raise ValueError(f"{error}. A stack without beads needs its optics' PSF") from None
    clipped = np.any([clipped_pixels(each, saturation) for each in channels.cpu().numpy()], 0)
    found = find_blur(Field.of(grey, clipped), None, channels.device)
    logger.info("found %s", found.words)
    return torch.from_numpy(found.psf)


def _mask_for(values: Tensor, mask: Tensor, channel_axis: int) -> Tensor:
    given, later = tuple(mask.shape), values.ndim - 1 - channel_axis % values.ndim
    if later < mask.ndim < values.ndim:
        mask = mask.unsqueeze(-later - 1)
    require(fits(mask, values), f"the mask has shape {given}, which does not fit the image")
    return mask
