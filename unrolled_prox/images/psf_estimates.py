"""The PSFs that an image's own stars, beads or edges show."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from .._tensors import as_real, as_tensor
from ..io.checks import some_of
from ..io.depth import likely_white
from ..io.image import Image, ceiling, cropped
from ..io.psf_grid import at_each_node, psf_image
from ..io.steps import Step, with_steps
from ..noise.encoding import Encoding
from ..psf.estimate import psfs_of
from ..psf.resampling import resampled
from .psf_hints import Auto


def estimated(
    image: Image, factors: Mapping[str, int], pixels: Mapping[str, Step], auto: Auto
) -> list[Image]:
    """Return a PSF or a grid for each channel, or else each frame, or else each colour or all."""
    if image.mosaic:
        raise ValueError("--psf auto cannot read a Bayer mosaic; use a demosaiced copy's PSF")
    varying = next((a for a in "CSTN" if image.length(a) > (2 if a == "S" else 1)), "S")
    parts = [image]
    if varying != "S":
        axis, count = image.axes.index(varying), image.length(varying)
        parts = [cropped(image, {axis: slice(i, i + 1)}) for i in range(count)]
    found, failures = {}, {}
    for position, part in enumerate(parts):
        try:
            found[position] = _psfs_of_light(
                _first_seen(part, "".join(factors)), image, auto, len(parts) > 1
            )
        except ValueError as error:
            failures[position] = error
    if not found:
        raise failures[0]
    if failures:
        warnings.warn(
            f"no PSF is found at {some_of([*failures])} along {varying}, so the nearest one found "
            f"serves there ({next(iter(failures.values()))})",
            stacklevel=2,
        )
    steps = {a: step.finer(factors[a]) for a, step in pixels.items() if a in factors}
    ratios = [1 / factor for factor in factors.values()]

    def finer(psf: Image) -> Image:
        return with_steps(
            Image(resampled(psf.data, ratios, [1] * len(ratios)), "".join(factors)), steps
        )

    nearest = [min(found, key=lambda other: abs(other - place)) for place in range(len(parts))]
    return [at_each_node(psf_image(psf), finer) for place in nearest for psf in found[place]]


def _first_seen(image: Image, spatial: str) -> Tensor:
    """Return `(colour, *spatial)` values of the first item that is not blank, or of the last."""
    own = {"S": slice(3 if image.length("S") > 2 else 1)} | dict.fromkeys(spatial, slice(None))
    kept = [axis for axis in image.axes if axis in own]
    lengths = [1 if a in own else n for a, n in zip(image.axes, image.data.shape, strict=True)]
    for place in np.ndindex(*lengths):
        index = tuple(own.get(axis, i) for axis, i in zip(image.axes, place, strict=True))
        values = as_real("the image", np.array(image.data[index]))
        if image.mask is not None:
            values[~as_tensor(np.array(image.mask[index]))] = math.nan
        if values.nan_to_num().any():
            break
    values = values.permute([kept.index(axis) for axis in "S" + spatial if axis in kept])
    return values if "S" in kept else values[None]


def _psfs_of_light(channels: Tensor, image: Image, auto: Auto, is_one: bool) -> list[np.ndarray]:
    """Undo the image's tone curve first, as `restore` will: under it a blur looks wider."""
    saturation = ceiling(image)
    if curve := Encoding.read(image.encoding, likely_white(float(channels.nan_to_num().max()))):
        channels = curve.decode(channels)
        saturation = saturation and float(curve.decode(channels.new_tensor(saturation)))
    hints = auto.hints
    if auto.region:
        top, left, height, width = auto.region
        if top + height > channels.shape[-2] or left + width > channels.shape[-1]:
            raise ValueError(f"the region reaches outside the image's {tuple(channels.shape[-2:])}")
        channels = channels[..., top : top + height, left : left + width]
        hints = hints._replace(at=hints.at and (hints.at[0] - top, hints.at[1] - left))
    # Where each frame has its own PSF, its colours share that.
    hints = hints._replace(varying=hints.varying and not (is_one and len(channels) > 1))
    return [psf.astype(float) for psf in psfs_of(channels, saturation, hints)]
