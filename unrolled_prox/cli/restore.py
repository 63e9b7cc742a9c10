"""Remove blur and noise from image files. The noise and the strength are chosen from the data."""

import argparse
import dataclasses
import sys
from pathlib import Path

from .messages import say
from .options import add_device, counts, number_or, positive_numbers, size_in_bytes, widths

_FORMATS = ("tif", "ome.tif", "fits", "npy", "zarr", "png", "jpg", "ome.zarr", "fits.fz", "mrc")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN [IN ...] -o OUT [--psf PSF] [options]"
    add = parser.add_argument
    add(
        "inputs", nargs="+", type=Path, metavar="IN", help="images, folders, or patterns like *.tif"
    )
    add("-o", "--output", required=True, metavar="OUT", help="a file, or a folder for a batch")
    add(
        "--psf",
        action="append",
        default=[],
        help="a file (a PSF, a grid of them, or raw beads); auto, to find it in the image, or "
        "auto:KIND, auto:at=ROWxCOLUMN or auto:region=TOPxLEFTxHEIGHTxWIDTH; widefield, confocal, "
        "lightsheet, spinningdisk, twophoton or sted, "
        "with :na=...,wavelength=... where the file does not say; or gaussian:SIGMA, "
        "box:WIDTH, disk:RADIUS, motion:LENGTH,DEGREES, moffat:FWHM,BETA or airy:RADIUS, in "
        "pixels. Repeat it for each channel. Without it, only noise is removed",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        help="auto (the default), learned, classical, calibrated, fitted, linear, richardson-lucy, "
        "a solver such as ppxa+, or a weights file",
    )
    add(
        "--noise",
        help="auto (the default); gaussian, poisson or laplace to estimate only the level; or "
        "gaussian:SIGMA, poisson:GAIN[,BACKGROUND,READ_NOISE,OFFSET] or laplace:SCALE in data "
        "units; or speckle:SPREAD",
    )
    add(
        "--along-time",
        action="store_true",
        help="denoise each frame of a time series with the help of its neighbours",
    )
    add("--strength", type=float, help="above 1 is smoother, below 1 sharper and noisier")
    add(
        "--resolution",
        type=widths,
        metavar="FWHM",
        help="the width of a point in the result, in its pixels; one number, or one per axis",
    )
    add(
        "--floor",
        type=number_or("auto", "none"),
        metavar="VALUE",
        help="the level that nothing falls below: auto (the default), a number, or none",
    )
    add("--boundary", choices=["open", "periodic"], help="whether the scene goes on or wraps")
    add("--iterations", type=int, metavar="N", help="the solver's count; with --tol, its limit")
    add("--tol", type=float, help="the tolerance at which the solver stops")
    add(
        "--upscale",
        type=counts,
        default=1,
        metavar="N",
        help="restore on a grid N times finer, on which the PSF is then given",
    )
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="a YAML preset, or ppxa-plus, douglas-rachford or msist; other options override it",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a key of the preset, such as solver.relaxation=1.2",
    )

    add = parser.add_argument_group("input").add_argument
    add("--axes", help="such as ZYX: Z depth, T time, C channels, S colour, N other")
    add("--series", help="the index or name of one image in a file that holds several")
    add(
        "--channels",
        type=lambda text: text.split(","),
        metavar="LIST",
        help="those to restore, by name or by index from 0, as in 0,2; the others pass through",
    )
    add("--spacing", type=positive_numbers, metavar="Z,Y,X", help="the voxel size, in any unit")
    add("--mask", metavar="FILE", help="an image that is 0 at the pixels to ignore; or none")
    add(
        "--variance",
        metavar="FILE",
        help="the noise's variance: an image or a number; or none, to ignore the file's own",
    )
    add(
        "--keep-bad-pixels",
        dest="bad_pixels",
        action="store_const",
        const=False,
        help="fit hot and dead pixels, cosmic rays and blank margins like any others",
    )
    add(
        "--encoding",
        type=number_or("auto", "linear", "srgb"),
        help="how values relate to light: auto (as the file says), linear, srgb, or a gamma",
    )
    add("--no-mosaic", action="store_true", help="ignore a header's Bayer pattern")
    add("--saturation", type=float, metavar="VALUE", help="where the detector clips; inf for never")
    add(
        "--max-size",
        type=size_in_bytes,
        metavar="SIZE",
        help="refuse to load a file with more samples than this (default: 4G)",
    )

    add = parser.add_argument_group("output").add_argument
    add("-f", "--force", action="store_true", help="replace existing outputs")
    add("--format", choices=_FORMATS, help="of results in a folder (default: each input's)")
    add("--bits", type=int, choices=[16], help="write whole numbers, and state their scale")
    add("--scale", type=float, metavar="STEP", help="with --bits, the value of one step")
    add("--report", type=Path, metavar="FILE.png", help="draw result, residual and convergence")

    resources = parser.add_argument_group("resources")
    add_device(resources)
    add = resources.add_argument
    add(
        "--memory",
        type=size_in_bytes,
        metavar="SIZE",
        help="the working memory, kept to by tiling (default: about 2G)",
    )
    add("--scheduler", metavar="ADDRESS", help="restore Zarr to Zarr on this Dask cluster")


def run(args: argparse.Namespace) -> int:
    from .._config import load_config
    from .batch import count_failures, plan_jobs
    from .preset import Preset

    keys = [field.name for field in dataclasses.fields(Preset)]
    given = {key: getattr(args, key) for key in keys if getattr(args, key, None) is not None}
    preset = dataclasses.replace(load_config(args.config, Preset, args.set), **given)
    jobs, protected = plan_jobs(
        args.inputs,
        args.output,
        suffix=args.format and f".{args.format}",
        report=args.report,
        others=[*args.psf, *filter(None, [args.mask, args.variance, args.config, preset.method])],
    )

    from .cluster import connected
    from .pipeline import Pipeline

    # What is wrong for every file is reported once, before the first.
    progress = sys.stderr.isatty() and not args.quiet
    pipeline = Pipeline(args, preset, protected, progress=progress)
    with connected(args.scheduler, jobs):
        failures = count_failures(jobs, pipeline.process, debug=args.debug, progress=progress)
    if len(jobs) > 1 and (failures or not args.quiet):
        say(f"restored {len(jobs) - failures} of {len(jobs)} files")
    return int(failures > 0)
