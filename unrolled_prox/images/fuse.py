"""From several `Image`s of one scene, or one with frames, to one `Image`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.image import Image
from ..restoration.fuse import fuse
from .arrangement import Arrangement, named
from .corrections import corrected
from .psf_sources import PsfSources

_OF_EACH_FRAME = ("observed", "psf", "mask", "variance")


def fuse_images(
    images: Sequence[Image], psfs: Sequence[PsfSources], upscale: Any = 1, **options: Any
) -> Image:
    """Return one image with the first one's metadata. Each channel that is no colour is apart.

    Args:
        images: The frames, or one image whose T or N axis holds them.
        psfs: One for all the frames, or one for each.
        upscale: As in `fuse`.
        options: Likewise.
    """
    frames = [corrected(named(image, psfs[0]), options.get("noise", "auto")) for image in images]
    frames = _split(frames[0]) if len(frames) == 1 else frames
    if len(psfs) not in (1, len(frames)):
        raise ValueError(
            f"there are {len(psfs)} PSFs for {len(frames)} frames; give one, or one each"
        )
    for index, frame in enumerate(frames):
        if frame.mosaic:
            raise ValueError(
                "these are Bayer mosaics, whose colours a shift would mix; demosaic them"
            )
        if (frame.axes, frame.data.shape) != (frames[0].axes, frames[0].data.shape):
            one, first = (f"{f.axes} {describe_shape(f.data.shape)}" for f in (frame, frames[0]))
            raise ValueError(
                f"the frames differ in size: frame {index} is {one}, and the first {first}"
            )
    arranged = [Arrangement.of(f, psfs[i % len(psfs)], upscale, None) for i, f in enumerate(frames)]
    each = [arrangement.arguments() for arrangement in arranged]
    shared = {key: value for key, value in each[0].items() if key not in _OF_EACH_FRAME} | options
    batch = each[0]["observed"].shape[: -len(arranged[0].spatial) - arranged[0].is_colour]
    results = []
    for place in np.ndindex(batch):
        observed, psf, mask, variance = ([_part(a, k, place) for a in each] for k in _OF_EACH_FRAME)
        blurs = None if psf[0] is None else psf
        results.append(fuse(observed, blurs, mask=mask, variance=variance, **shared))
    return arranged[0].result(np.reshape(results, (*batch, *results[0].shape)), None)


def _part(arguments: dict[str, Any], key: str, index: tuple[int, ...]) -> Any:
    value = arguments.get(key)
    if key == "psf":
        return value[index[0]] if isinstance(value, list) else value
    return None if value is None else value[index]


def _split(image: Image) -> list[Image]:
    """Return each frame, with an axis of length 1 where the frames were."""
    lengths = zip(image.axes, image.data.shape, strict=True)
    axes = [index for index, (axis, length) in enumerate(lengths) if axis in "TN" and length > 1]
    if not axes:
        raise ValueError(
            f"one image of axes {image.axes} holds no frames; give several files, or name the"
            " frames' axis T with --axes"
        )
    planes = {name: getattr(image, name) for name in ("data", "mask", "variance")}
    spans = [(*[slice(None)] * axes[0], slice(i, i + 1)) for i in range(image.data.shape[axes[0]])]
    return [
        dataclasses.replace(image, **{k: v[span] for k, v in planes.items() if v is not None})
        for span in spans
    ]
