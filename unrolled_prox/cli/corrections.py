"""What the command's options say about an image, over and above what its file says."""

import argparse
import dataclasses
import functools
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.files import read_image
from ..io.image import Image, spatial_axes

NONE = "none"


class Corrections:
    """The mask, the saturation and the mosaic. Files are read once, for all of a run's images."""

    def __init__(
        self, args: argparse.Namespace, settings: dict[str, Any], max_bytes: float
    ) -> None:
        self.args = args
        self.mask = (
            None if args.mask in (None, NONE) else read_image(args.mask, max_bytes=max_bytes)
        )

    def applied(self, image: Image) -> Image:
        """Return the image, whose axes are named, as the options and its own alpha describe it."""
        changes: dict[str, Any] = {"mask": self._valid(image), "variance": None}
        if self.args.saturation is not None:
            changes["saturation"] = self.args.saturation
        if self.args.no_mosaic:
            changes["mosaic"] = None
        return dataclasses.replace(image, **changes)

    def _valid(self, image: Image) -> Any:
        """Return where no flag, no mask and no transparency rules a sample out, or None for all."""
        masks = [] if image.mask is None or self.args.mask == NONE else [image.mask]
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


def _spread(values: np.ndarray, image: Image, name: str) -> np.ndarray:
    """Return a view in the image's shape, of values for all of it or for one volume or plane."""
    shape = image.data.shape
    for covered in (image.axes, spatial_axes(image), "YX"):
        wanted = [n if axis in covered else 1 for axis, n in zip(image.axes, shape, strict=True)]
        if [n for n in wanted if n > 1] == [n for n in values.shape if n > 1]:
            return np.broadcast_to(values.reshape(wanted), shape)
    raise ValueError(
        f"the {name} is {describe_shape(values.shape)}, which does not fit the image's "
        f"{describe_shape(shape)}"
    )
