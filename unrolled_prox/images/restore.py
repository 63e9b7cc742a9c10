"""The one call from an `Image` to an `Image`, which the command and the viewer make too."""

import dataclasses
import functools
import inspect
import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import require
from ..io.checks import describe_shape
from ..io.image import Image
from ..io.psf_grid import nearest_node
from ..restoration.restore import restore
from .arrangement import Arrangement, named
from .blanks import restore_around_blanks
from .channels import chosen_channels
from .corrections import CORRECTED, corrected, sets_aside
from .mosaic import check_mosaic, restore_by_colour
from .psf_grids import restore_by_grid
from .psf_sources import PsfSources

logger = logging.getLogger("unrolled_prox")


def restore_image(
    image: Image,
    psf: Any = None,
    *,
    channels: Sequence[int | str] | None = None,
    along_time: bool = False,
    observer: Callable[[dict[str, Any], Any], Any] | None = None,
    **options: Any,
) -> Image:
    """Restore an image as the command does, with all that its file says about it.

    Its axes say what is blurred, what is colour and what is restored by itself. Its voxel size,
    optics, encoding, saturation, variance and mask are used. A plane or volume without a valid
    sample passes through, and so does alpha.

    Args:
        image: As `read_image` returns it, or an `Image` of your own array.
        psf: What `--psf` takes: a file, a spec such as `"widefield"`, or `"auto"`. Or an `Image`
            of a PSF or of raw beads, an array on the result's grid, or a `VaryingBlur`. Or a list
            of these, one for each channel. None only removes noise.
        channels: The indices or names of those to restore. The others pass through.
        along_time: Whether to denoise each frame with the help of those before and after it, as a
            stack's planes are with their neighbours'. It takes no PSF.
        observer: Called with the keyword arguments that `restore` got, and with what it returned.
        **options: Those of `restore`, which outrank the image's metadata. `mask` and `variance`
            have the shape of the image, of one volume or of one plane, and `"none"` sets aside the
            image's own. `spacing` is in µm if a PSF is computed or resampled for it.

    Returns:
        A new image with the same axes and metadata, in floats. Under `upscale`, the voxel size and
        the coordinates are those of the finer grid.
    """
    if not isinstance(image, Image):
        raise TypeError("image must be an Image, as from read_image; for an array, use restore")
    if "channel_axis" in options:
        raise TypeError("the image's axes say which is colour, so there is no channel_axis")
    inspect.signature(restore).bind_partial(**options)  # A misspelt option costs no work.
    if not hasattr(image.data, "dask"):
        image = dataclasses.replace(image, data=np.asarray(image.data))
    spacing, upscale = options.pop("spacing", None), options.pop("upscale", 1)
    spacing = None if spacing is None else tuple(np.ravel(spacing).tolist())
    sources = psf if isinstance(psf, PsfSources) else PsfSources.of(psf, spacing)
    image = named(image, sources)
    if along_time:
        require(
            not sources.sources and spacing is None and max(np.ravel(upscale).tolist()) == 1,
            "--along-time only removes noise, so it takes no PSF, spacing or upscaling",
        )
        options |= {"channels": channels, "observer": observer}
        result = restore_image(_time_as_depth(image), **options)
        return dataclasses.replace(result, axes=image.axes, spacing=image.spacing)
    is_gap_kept = "has_gaps" in image.header and not sets_aside(options.get("mask"))
    imaged = image.mask if is_gap_kept else None
    stated = {key: options.pop(key) for key in CORRECTED if key in options}
    image = corrected(image, options.get("noise", "auto"), **stated)
    if image.mosaic:
        check_mosaic(image, upscale)

    arrangement = Arrangement.of(image, sources, upscale, chosen_channels(image, channels))
    if sources.is_microscope and options.get("boundary") == "periodic":
        # A stack that wraps round has no first plane, so the PSF of its middle depth serves.
        psfs = tuple(map(nearest_node, arrangement.psfs))
        arrangement = dataclasses.replace(arrangement, psfs=psfs)
    arrangement.check_sizes(spacing, options.get("resolution"))
    arguments = arrangement.arguments() | options | ({"spacing": spacing} if spacing else {})
    logger.info("%s", _describe_blur(arrangement.psfs))
    compute: Callable[..., Any] = restore
    if image.mosaic:
        logger.info("a Bayer mosaic, so each of its colours is restored by itself")
        compute = functools.partial(restore_by_colour, restore)

    def observed(**given: Any) -> Any:
        restored = restore_by_grid(compute, **given)
        if observer is not None:
            observer(given, restored)
        return restored

    return arrangement.result(restore_around_blanks(observed, arguments), imaged)


def _time_as_depth(image: Image) -> Image:
    """Return a time series as a stack. The planes of its own stacks become separate items."""
    require(
        image.length("T") > 1,
        f"--along-time needs frames, but the axes are {image.axes}; name one T with --axes",
    )
    spacing = {axis: step for axis, step in image.spacing.items() if axis not in "TZ"}
    axes = image.axes.translate(str.maketrans("TZ", "ZT"))
    return dataclasses.replace(image, axes=axes, spacing=spacing)


def _describe_blur(psfs: Sequence[Image]) -> str:
    shapes = ", ".join(dict.fromkeys(describe_shape(psf.data.shape) for psf in psfs))
    if not psfs:
        return "no PSF, so only noise is removed"
    return f"{len(psfs)} PSFs of {shapes}" if len(psfs) > 1 else f"PSF {shapes}"
