"""Compute a PSF from the optics, measure it on beads or stars, or estimate a photograph's.

Prints its size and widths, and can write it with its voxel size and draw its sections.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .messages import logger
from .options import counts, positive_numbers, size_in_bytes

if TYPE_CHECKING:
    from ..io.image import Image


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="a stack of beads, a star field, a blurred photograph, a PSF's file, or a spec such "
        "as widefield:na=1.4,wavelength=520 or gaussian:1.5",
    )
    add("-o", "--output", type=Path, metavar="OUT", help="the PSF's file, such as psf.tif")
    add("--figure", type=Path, metavar="FILE.png", help="draw the PSF's sections")
    add("-f", "--force", action="store_true", help="replace existing outputs")
    add("--image", type=Path, help="the image to restore, whose grid and optics the PSF takes")
    add("--axes", help="of that image, such as ZYX")
    add("--spacing", type=positive_numbers, metavar="Z,Y,X", help="the voxel size wanted, in um")
    add("--upscale", type=counts, default=1, metavar="N", help="sample N times finer than that")
    add("--max-size", type=size_in_bytes, metavar="SIZE", help="of a file to load (default: 4G)")


def run(args: argparse.Namespace) -> None:
    from ..io.files import check_target, write_image
    from .protected import Protected
    from .psf_summary import as_one_image, describe, draw

    inputs = Protected([args.source, args.image])
    if args.figure and args.figure.suffix.lower() != ".png":
        raise ValueError(f"{args.figure}: the figure's name must end in .png")
    if args.output and args.output.suffix.lower() in (".png", ".jpg", ".jpeg"):
        raise ValueError(
            f"{args.output}: would round the PSF; write .tif, or draw it with --figure"
        )
    for path in filter(None, [args.output, args.figure]):
        inputs.check(path)
        check_target(path, overwrite=args.force)
    psfs = _psfs(args)
    for number, psf in enumerate(psfs, start=1):
        print(f"PSF {number}: " * (len(psfs) > 1) + describe(psf))
    if args.output:
        write_image(args.output, as_one_image(psfs), overwrite=args.force)
        logger.info("wrote %s", args.output)
    if args.figure:
        draw(args.figure, psfs, args.source)
        logger.info("wrote %s", args.figure)


def _psfs(args: argparse.Namespace) -> list["Image"]:
    """Return what `restore` would use for the image, or for an unbounded one if there is none."""
    import numpy as np

    from ..images.arrangement import factors_of, named
    from ..images.psf_hints import AUTO, is_auto
    from ..images.psf_sources import PsfSources
    from ..io.checks import MAX_BYTES
    from ..io.files import read_image
    from ..io.image import Image
    from ..io.psf import is_optics, is_spec, optical_psf, read_psf_image

    source, max_bytes = args.source, args.max_size or MAX_BYTES
    if is_auto(source) and not args.image:
        raise ValueError("auto needs the image to look at; name that in its place, or with --image")
    if is_optics(source) and not (args.image or args.spacing):
        return [optical_psf(source, {}, args.upscale)]
    path = args.image
    if not (path or is_spec(source)) and _is_picture(read_psf_image(source, max_bytes=max_bytes)):
        source, path = AUTO, source
    sources = PsfSources([source], max_bytes, args.spacing)
    if path:
        image = named(read_image(path, axes=args.axes, max_bytes=max_bytes), sources)
    else:
        ndim = len(args.spacing) if args.spacing else sources.dimensions or 2
        image = Image(np.broadcast_to(0, [1 << 16] * ndim), "ZYX"[-ndim:])
    factors = factors_of(image, args.upscale)
    if args.spacing and len(args.spacing) != len(factors):
        raise ValueError(f"--spacing needs one number for each of {''.join(factors)}")
    return sources.for_image(image, factors)


def _is_picture(image: "Image") -> bool:
    """Whether a file shows a scene: one that is large, and has light all over, unlike a PSF."""
    import numpy as np

    from ..psf.beads import is_raw

    if "Z" in image.axes or "NN" in image.axes or min(image.length("Y"), image.length("X")) < 64:
        return False
    values = np.moveaxis(image.data, [image.axes.index(axis) for axis in "YX"], [0, 1])
    plane = values.reshape(*values.shape[:2], -1).mean(-1)
    inside = plane[len(plane) // 8 : -len(plane) // 8, plane.shape[1] // 8 : -plane.shape[1] // 8]
    return bool(not inside.sum() > 0.9 * plane.sum() or is_raw(plane))
