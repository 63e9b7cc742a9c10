"""One file's way through the `restore` command: read, arrange, restore, write."""

import argparse
import dataclasses
import math
import shutil
from contextlib import ExitStack
from importlib.metadata import version
from typing import Any

from ..io.checks import MAX_BYTES, describe_bytes, describe_shape
from ..io.files import check_target, read_image, write_image
from ..io.formats import FITS, ZARR, format_of
from ..io.image import Image, transposed
from ..restoration.restore import restore
from .arrangement import Arrangement, named
from .batch import Job
from .cluster import one_piece_at_a_time, streamed
from .corrections import Corrections
from .messages import PROGRAM, logger, recorded_log, warnings_about
from .mosaic import check_mosaic, restore_by_colour
from .options import device_named
from .preset import Preset
from .psf_sources import PsfSources


class Pipeline:
    """What all the files of a run share: the options, the PSFs, the mask and the variance.

    Args:
        args: The parsed command line.
        preset: How to restore, from the config and the options.
    """

    def __init__(self, args: argparse.Namespace, preset: Preset, *, shows_progress: bool) -> None:
        self.args = args
        self.settings = preset.arguments(device_named(args.device))
        self.settings |= {"memory": args.memory, "progress": shows_progress}
        self.max_bytes = args.max_size or MAX_BYTES
        self.psfs = PsfSources(args.psf, self.max_bytes, args.spacing)
        self.corrections = Corrections(args, preset, self.max_bytes)

    def process(self, job: Job) -> None:
        """Restore one file. Names are checked first, so that no work is lost to a bad one."""
        job.source.stat()
        format_of(job.source)
        for path in filter(None, (job.target, job.report)):
            check_target(path, overwrite=self.args.force)
        with warnings_about(job.source), ExitStack() as stack:
            image = self.corrections.applied(named(self._read(job), self.psfs))
            if image.mosaic:
                check_mosaic(image, self.args.upscale)
            if hasattr(image.data, "dask") and not self.args.scheduler:
                stack.enter_context(one_piece_at_a_time(progress=self.settings["progress"]))
            arrangement = Arrangement.of(image, self.psfs, self.args.upscale)
            check_target(job.target, overwrite=self.args.force, like=arrangement.image)
            arguments = self._arguments(arrangement)
            if job.report:
                from .report import Convergence, write_report

                arguments["callback"] = Convergence()
            with recorded_log() as choices:
                logger.info("%s: %s", job.source, _summary(arrangement))
                if image.mosaic:
                    logger.info("a Bayer mosaic, so each of its colours is restored by itself")
                    restored = restore_by_colour(restore, arguments)
                else:
                    restored = restore(**arguments)
            result = self._described(arrangement.result(restored), job)
            write_image(job.target, result, overwrite=self.args.force)
            logger.info("wrote %s", job.target)
            if job.report:
                write_report(job.report, arguments, restored, choices[:4])
                logger.info("wrote %s", job.report)

    def _read(self, job: Job) -> Image:
        """Load the image, unless it goes from Zarr to Zarr on a cluster or is too large."""
        options = {"axes": self.args.axes, "series": self.args.series, "max_bytes": self.max_bytes}
        if format_of(job.source) is format_of(job.target) is ZARR and not job.report:
            image = read_image(job.source, lazy=True, **options)
            # The samples and a float32 result should take a small part of the budget.
            fits = 4 * image.data.size <= min(self.max_bytes, (self.args.memory or math.inf) / 4)
            if self.args.scheduler or not fits or image.data.nbytes > self.max_bytes:
                _check_room(job, image)
                return streamed(image)
        return read_image(job.source, **options)

    def _arguments(self, arrangement: Arrangement) -> dict[str, Any]:
        arguments = arrangement.arguments() | self.settings
        if self.args.spacing:
            if len(self.args.spacing) != len(arrangement.spatial):
                raise ValueError(f"--spacing needs one size for each of {arrangement.spatial}")
            arguments["spacing"] = self.args.spacing
        return arguments

    def _described(self, result: Image, job: Job) -> Image:
        if format_of(job.target) is FITS and "fits" not in result.header:
            result = transposed(result, "YX")  # Viewers take the two fastest axes for the picture.
        history = f"Restored by {PROGRAM} {version(PROGRAM)}; PSF {' '.join(self.args.psf) or None}"
        return dataclasses.replace(result, header={**result.header, "history": history})


def _check_room(job: Job, image: Image) -> None:
    """Refuse a result that the disk cannot hold. Restored floats never compress by half."""
    folder = next(parent for parent in job.target.absolute().parents if parent.exists())
    needed, free = 4 * math.prod(image.data.shape), shutil.disk_usage(folder).free
    if needed > 2 * free:
        raise ValueError(
            f"its header claims {describe_shape(image.data.shape)} samples, whose result takes "
            f"{describe_bytes(needed)}, and {folder} has {describe_bytes(free)} free"
        )


def _summary(arrangement: Arrangement) -> str:
    image, psfs = arrangement.image, arrangement.psfs
    shapes = ", ".join(dict.fromkeys(describe_shape(psf.data.shape) for psf in psfs))
    blur = f"{len(psfs)} PSFs of {shapes}" if len(psfs) > 1 else f"PSF {shapes}"
    gamma = "sRGB" if image.encoding == "srgb" else f"gamma {image.encoding}"
    encoding = "" if image.encoding == "linear" else f" in {gamma}"
    return (
        f"{image.axes} {describe_shape(image.data.shape)} {image.stored}{encoding}, "
        f"{blur if psfs else 'no PSF, so only noise is removed'}"
    )
