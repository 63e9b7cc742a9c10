"""Simulate an observation: blur an image or a folder of them, and add noise.

TIFF, FITS, .npy and Zarr keep the result as it is. PNG and JPEG round and clip it.
"""

import argparse
import dataclasses
import logging
from pathlib import Path

from .options import noise_from_spec

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clean", type=Path, help="an image, or a folder of images")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a file, or a folder")
    add_degradation_arguments(parser)
    parser.add_argument("--format", help="of a folder's results, such as tif (default: unchanged)")
    parser.add_argument("-f", "--force", action="store_true", help="replace existing results")


def add_degradation_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--psf", help="a file, or a spec such as gaussian:1.5, box:9 or disk:4")
    parser.add_argument(
        "--noise", help="with its level in the image's units, such as gaussian:5 or poisson:2"
    )
    parser.add_argument(
        "--boundary",
        choices=["open", "periodic"],
        default="open",
        help="whether the scene goes on past the border, or wraps (default: open)",
    )
    parser.add_argument("--axes", help="letters that replace the file's own, such as ZYX")
    parser.add_argument("--seed", type=int, default=0, help="for the noise (default: 0)")


def run(args: argparse.Namespace) -> int:
    from ..io.files import check_target, is_folder, write_image
    from ..io.formats import result_suffix, split_name
    from ..io.psf import read_psf_image
    from ..training.evaluation import clean_paths, degraded
    from .batch import count_failures
    from .protected import Protected

    if args.psf is None and args.noise is None:
        raise ValueError("there is nothing to simulate: give --psf, --noise or both")
    noise = None if args.noise is None else noise_from_spec(args.noise)
    if isinstance(noise, str):
        raise ValueError(f"to simulate noise, give its level, as in gaussian:SIGMA; not {noise!r}")
    to_folder = is_folder(args.clean) or is_folder(args.output)
    if args.format and not to_folder:
        raise ValueError(f"--format is for an output folder; {args.output} names its own format")
    sources = clean_paths(args.clean)
    inputs, targets = Protected([*sources, args.psf]), {}
    for source in sources:
        target = args.output
        if to_folder:
            stem, suffix = split_name(source)
            inner = source.parent.relative_to(args.clean) if is_folder(args.clean) else ""
            suffix = f".{args.format.lstrip('.')}" if args.format else result_suffix(suffix)
            target = target / inner / (stem + suffix)
        inputs.check(target)
        if target in targets:
            raise ValueError(f"{target}: would replace another result")
        check_target(target, overwrite=args.force)
        targets[target] = source
    if args.psf:
        read_psf_image(args.psf)  # What is wrong for every file is reported once.
    settings = {"boundary": args.boundary, "axes": args.axes, "seed": args.seed}

    def simulate(paths: tuple[Path, Path]) -> None:
        source, target = paths
        inputs.check(target)
        observed = degraded(source, args.psf, noise, **settings).observed
        if args.psf and observed.encoding != "linear":
            # With them, `restore` would look for the blur in linear light.
            logger.info("%s: its stored values are blurred, so colour tags are left out", source)
            tags = ("icc_profile", "exif", "png")
            header = {key: value for key, value in observed.header.items() if key not in tags}
            observed = dataclasses.replace(observed, header=header, encoding="linear")
        write_image(target, observed, overwrite=args.force)
        inputs.note_written(target)
        logger.info("wrote %s", target)

    jobs = [(source, target) for target, source in targets.items()]
    return int(count_failures(jobs, simulate, debug=args.debug) > 0)
