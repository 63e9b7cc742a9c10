"""What the command's options say about an image, over and above what its file says."""

import argparse
import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.files import read_image
from ..io.image import Image, spatial_axes
from .messages import logger
from .preset import Preset

NONE = "none"


class Corrections:
    """The mask, the variance and the like. Files are read once, for all of a run's images."""

    def __init__(self, args: argparse.Namespace, preset: Preset, max_bytes: float) -> None:
        self.args, self.preset = args, preset
        has_mask, has_variance = (name not in (None, NONE) for name in (args.mask, args.variance))
        self.mask = read_image(args.mask, max_bytes=max_bytes) if has_mask else None
        self.variance = _read_variance(args.variance, max_bytes) if has_variance else None

    def applied(self, image: Image) -> Image:
        """Return the image, whose axes are named, as the options and its own alpha describe it."""
        changes: dict[str, Any] = {"mask": self._valid(image)}
        if self.variance is not None:
            changes["variance"] = _spread(self.variance, image, "variance")
        elif self.args.variance == NONE or self.preset.noise != "auto":
            changes["variance"] = None
        elif image.variance is not None:
            logger.info("the noise is taken from the file's own error or weight plane")
        if self.preset.encoding != "auto":
            changes["encoding"] = self.preset.encoding
        if self.args.saturation is not None:
            changes["saturation"] = self.args.saturation
        if self.args.no_mosaic:
            changes["mosaic"] = None
        return dataclasses.replace(image, **changes)

    def _valid(self, image: Image) -> Any:
        """Return where no flag, no mask and no transparency rules a sample out, or None for all."""
        masks = [] if image.mask is None or self.args.mask == NONE else [image.mask]
        if masks:
            logger.info("the file marks %d values as bad", masks[0].size - masks[0].sum())
        if self.mask:
            valid = np.nan_to_num(self.mask.data) != 0
            if "S" in self.mask.axes and valid.shape != image.data.shape:
                valid = np.moveaxis(valid, self.mask.axes.index("S"), 0)[:3].all(0)
            masks.append(_spread(valid, image, "mask"))
        if image.length("S") % 2 == 0 and self.args.mask != NONE:
            visible = np.take(image.data, [-1], image.axes.index("S")) != 0
            # Some programs leave a spare byte at 0, and call it alpha.
            if visible.any() and not visible.all():
                masks.append(np.broadcast_to(visible, image.data.shape))
        return functools.reduce(np.logical_and, masks) if masks else None


def _read_variance(source: str, max_bytes: float) -> np.ndarray:
    """Return a number or an image. In FITS, an extension's name may say that it is an error."""
    if not Path(source).exists() and (number := re.fullmatch(r"[-+.\deE]+", source)):
        if not 0 < float(number[0]) < np.inf:
            raise ValueError(f"a variance must be above 0, not {source}")
        return np.array(float(number[0]))
    image = read_image(source, max_bytes=max_bytes)
    if "fits" not in image.header:
        return image.data
    from ..io.fits.planes import role_of, variance_from

    if image.variance is not None:
        return image.variance
    return variance_from(image.data, role_of(image.header["fits"]))


def _spread(values: np.ndarray, image: Image, name: str) -> np.ndarray:
    """Return a view in the image's shape, of values for all of it or for one volume or plane."""
    shape = image.data.shape
    for covered in (image.axes, spatial_axes(image), "YX", ""):
        wanted = [n if axis in covered else 1 for axis, n in zip(image.axes, shape, strict=True)]
        if [n for n in wanted if n > 1] == [n for n in values.shape if n > 1]:
            return np.broadcast_to(values.reshape(wanted), shape)
    raise ValueError(
        f"the {name} is {describe_shape(values.shape)}, which does not fit the image's "
        f"{describe_shape(shape)}"
    )
