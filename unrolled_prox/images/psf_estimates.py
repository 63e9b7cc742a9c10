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
from ..io.steps import Step, with_steps
from ..noise.encoding import Encoding
from ..psf.estimate import psf_of
from ..psf.resampling import resampled


def estimated(image: Image, factors: Mapping[str, int], pixels: Mapping[str, Step]) -> list[Image]:
    """Return a PSF for each channel, or else for each frame. Red, green and blue share one."""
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
            found[position] = _psf_of_light(_first_seen(part, "".join(factors)), image)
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
    psfs = []
    for position in range(len(parts)):
        nearest = found[min(found, key=lambda other: abs(other - position))]
        fine = resampled(nearest, ratios, [1] * len(factors))
        psfs.append(with_steps(Image(fine, "".join(factors)), steps))
    return psfs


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


def _psf_of_light(channels: Tensor, image: Image) -> np.ndarray:
    """Undo the image's tone curve first, as `restore` will: under it a blur looks wider."""
    saturation = ceiling(image)
    if curve := Encoding.read(image.encoding, likely_white(float(channels.nan_to_num().max()))):
        channels = curve.decode(channels)
        saturation = saturation and float(curve.decode(channels.new_tensor(saturation)))
    return psf_of(channels, saturation).double().numpy()
