"""What a caller says about an image, over and above what its file says."""

import dataclasses
import functools
import logging
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.image import Image, spatial_axes

logger = logging.getLogger("unrolled_prox")

CORRECTED = ("mask", "variance", "encoding", "saturation")


def sets_aside(option: Any) -> bool:
    """Whether a mask or a variance is the word that turns the file's own off."""
    return isinstance(option, str) and option == "none"


def corrected(
    image: Image, noise: Any, mask: Any = None, variance: Any = None, **stated: Any
) -> Image:
    """Return the image, whose axes are named, as the options and its own alpha describe it."""
    changes = {key: value for key, value in stated.items() if value is not None}
    changes["mask"] = None if sets_aside(mask) else _valid(image, mask)
    if variance is not None and not sets_aside(variance):
        changes["variance"] = _spread(variance, image, "variance")
    elif sets_aside(variance) or noise != "auto":
        changes["variance"] = None
    elif image.variance is not None:
        logger.info("the noise is taken from the file's own error or weight plane")
    return dataclasses.replace(image, **changes)


def _valid(image: Image, mask: Any) -> Any:
    """Return where no flag, no mask and no transparency rules a sample out, or None for all."""
    masks = [] if image.mask is None else [image.mask]
    if masks:
        logger.info("the file marks %s values as bad", masks[0].size - masks[0].sum())
    if isinstance(mask, Image):
        valid = np.nan_to_num(mask.data) != 0
        if "S" in mask.axes and valid.shape != image.data.shape:
            valid = np.moveaxis(valid, mask.axes.index("S"), 0)[:3].all(0)
        masks.append(_spread(valid, image, "mask"))
    elif mask is not None:
        masks.append(np.nan_to_num(_spread(mask, image, "mask")) != 0)
    if image.length("S") % 2 == 0:
        visible = np.take(image.data, [-1], image.axes.index("S")) != 0
        # Some programs leave a spare byte at 0, and call it alpha.
        if visible.any() and not visible.all():
            masks.append(np.broadcast_to(visible, image.data.shape))
    return functools.reduce(np.logical_and, masks) if masks else None


def _spread(given: Any, image: Image, name: str) -> np.ndarray:
    """Return a view in the image's shape, of values for all of it or for one volume or plane."""
    shape, values = image.data.shape, np.asarray(given)
    if values.dtype.kind not in "buif":
        raise TypeError(f'the {name} is {given!r}; give an array, or "none"')
    for covered in (image.axes, spatial_axes(image), "YX", ""):
        wanted = [n if axis in covered else 1 for axis, n in zip(image.axes, shape, strict=True)]
        if [n for n in wanted if n > 1] == [n for n in values.shape if n > 1]:
            return np.broadcast_to(values.reshape(wanted), shape)
    raise ValueError(
        f"the {name} is {describe_shape(values.shape)}, which does not fit the image's "
        f"{describe_shape(shape)}"
    )
