"""Restore one scene from several frames: a burst, dithered exposures, or views of a stack."""

import argparse
import dataclasses
import sys
from pathlib import Path

from .messages import logger
from .options import add_device, counts, device_named, size_in_bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="IN",
        help="the frames, a folder of them, or one file whose T axis holds them",
    )
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="the result's file")
    add(
        "--psf",
        action="append",
        default=[],
        help="as in restore: one for all the frames, or repeated for each",
    )
    add("--align", action="store_true", help="find how far the scene has moved in each frame")
    add("--upscale", type=counts, default=1, metavar="N", help="restore on a grid N times finer")
    add("--method", default="auto", help="as in restore")
    add("--noise", default="auto", help="that of each frame, as in restore")
    add("--strength", type=float, default=1.0, help="above 1 is smoother, below 1 sharper")
    add("--axes", help="such as TYX: T frames, Z depth, C channels, S colour")
    add("--memory", type=size_in_bytes, metavar="SIZE", help="for restoring the merged frame")
    add("--max-size", type=size_in_bytes, metavar="SIZE", help="of a file's samples (default: 4G)")
    add("-f", "--force", action="store_true", help="replace an existing output")
    add_device(parser)


def run(args: argparse.Namespace) -> None:
    from ..images.fuse import fuse_images
    from ..images.psf_sources import PsfSources
    from ..io.checks import MAX_BYTES
    from ..io.files import check_target, read_image, write_image
    from .batch import sources_of
    from .pipeline import described
    from .preset import Preset
    from .protected import Protected

    others, limit = [*args.psf, args.method], args.max_size or MAX_BYTES
    sources = sources_of(args.inputs, [*others, args.output])
    Protected([*sources, *others]).check(args.output)
    check_target(args.output, overwrite=args.force)
    preset = dataclasses.replace(
        Preset(), method=args.method, noise=args.noise, strength=args.strength
    )
    options = preset.arguments(device_named(args.device))
    options |= {"memory": args.memory, "progress": sys.stderr.isatty() and not args.quiet}
    psfs = [PsfSources([psf], limit) for psf in args.psf] or [PsfSources([], limit)]
    images = [read_image(source, axes=args.axes, max_bytes=limit) for source in sources]
    for index, source in enumerate(sources if len(sources) > 1 else []):
        logger.info("frame %d is %s", index, source)
    result = fuse_images(images, psfs, args.upscale, align=args.align, **options)
    write_image(args.output, described(result, args.output, args.psf), overwrite=args.force)
    logger.info("wrote %s", args.output)
