"""One file's way through the `restore` command: check, read, restore, write."""

import argparse
import dataclasses
import math
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..images.arrangement import factors_of, named
from ..images.psf_sources import PsfSources
from ..images.restore import restore_image
from ..io.checks import MAX_BYTES, describe_bytes, describe_shape
from ..io.files import check_target, is_folder, read_image, write_image
from ..io.formats import FITS, ZARR, format_of
from ..io.image import Image, transposed
from .batch import Job
from .cluster import one_piece_at_a_time, streamed
from .messages import PROGRAM, logger, recorded_log, warnings_about
from .options import device_named
from .planes import read_mask, read_variance
from .preset import Preset
from .protected import Protected


class Pipeline:
    """What all the files of a run share: the options, the PSFs, the mask and the variance.

    Args:
        args: The parsed command line.
        preset: How to restore, from the config and the options.
        protected: The files that no result may replace.
    """

    def __init__(
        self, args: argparse.Namespace, preset: Preset, protected: Protected, *, progress: bool
    ) -> None:
        self.args, self.protected, self.max_bytes = args, protected, args.max_size or MAX_BYTES
        self.options = preset.arguments(device_named(args.device))
        self.psfs = PsfSources(args.psf, self.max_bytes, args.spacing)
        self.options |= {
            "progress": progress,
            "mask": read_mask(args.mask, self.max_bytes),
            "variance": read_variance(args.variance, self.max_bytes),
            "along_time": args.along_time,
            **{key: getattr(args, key) for key in ("channels", "memory", "spacing", "upscale")},
        }
        stated = {"saturation": args.saturation, "encoding": preset.encoding}
        self.stated = {key: value for key, value in stated.items() if value not in (None, "auto")}
        self.stated |= {"mosaic": None} if args.no_mosaic else {}
        self.output = {"overwrite": args.force, "bits": args.bits, "scale": args.scale}

    def process(self, job: Job) -> None:
        """Restore one file. Names are checked first, so that no work is lost to a bad one."""
        job.source.stat()
        if is_folder(job.source):
            next(job.source.iterdir(), None)  # It may be one that cannot be opened.
            raise ValueError(f"{job.source}: holds no image in a format that is read")
        format_of(job.source)
        self.protected.check(job.target)
        check_target(job.target, **self.output)
        options = dict(self.options)
        calls: list[tuple[dict[str, Any], Any]] = []
        if job.report:
            from .report import Convergence, write_report

            check_target(job.report, overwrite=self.args.force)
            options |= {"callback": Convergence(), "observer": lambda *call: calls.append(call)}
        with warnings_about(job.source), ExitStack() as stack:
            image = dataclasses.replace(named(self._read(job), self.psfs), **self.stated)
            check_target(job.target, like=image, **self.output)
            self._check_size(image)
            if hasattr(image.data, "dask") and not self.args.scheduler:
                stack.enter_context(one_piece_at_a_time(progress=options["progress"]))
            with recorded_log() as choices:
                logger.info("%s: %s", job.source, _summary(image))
                result = restore_image(image, self.psfs, **options)
            write_image(job.target, described(result, job.target, self.args.psf), **self.output)
            self._note_written(job.target)
            if job.report:
                self.protected.check(job.report)
                write_report(job.report, *calls[0], choices[:5])
                self._note_written(job.report)

    def _note_written(self, path: Path) -> None:
        self.protected.note_written(path)
        logger.info("wrote %s", path)

    def _check_size(self, image: Image) -> None:
        """Hold a finer grid in memory to the limit that a file has."""
        parts = math.prod(factors_of(image, self.args.upscale).values())
        size = 4 * parts * image.data.size
        if parts > 1 and size > self.max_bytes and not hasattr(image.data, "dask"):
            raise ValueError(
                f"--upscale would make a result of {describe_bytes(size)}, over the limit of "
                f"{describe_bytes(self.max_bytes)}; if that is wanted, raise it (--max-size)"
            )

    def _read(self, job: Job) -> Image:
        """Load the image, unless it goes from Zarr to Zarr on a cluster or is too large."""
        options = {"axes": self.args.axes, "series": self.args.series, "max_bytes": self.max_bytes}
        if format_of(job.source) is format_of(job.target) is ZARR and not job.report:
            image = read_image(job.source, lazy=True, **options)
            # The samples and a float32 result should take a small part of the budget.
            parts = math.prod(factors_of(named(image, self.psfs), self.args.upscale).values())
            budget = min(self.max_bytes, (self.args.memory or math.inf) / 4)
            fits = 4 * parts * image.data.size <= budget
            if self.args.scheduler or not fits or image.data.nbytes > self.max_bytes:
                _check_room(job, image, parts)
                return streamed(image)
        return read_image(job.source, **options)


def described(result: Image, target: Path, psfs: Sequence[str]) -> Image:
    """Return a result as it is to be written, with its history."""
    if format_of(target) is FITS and "fits" not in result.header:
        result = transposed(result, "YX")  # Viewers take the two fastest axes for the picture.
    history = f"Restored by {PROGRAM} {version(PROGRAM)}; PSF {' '.join(psfs) or None}"
    return dataclasses.replace(result, header={**result.header, "history": history})


def _check_room(job: Job, image: Image, parts: int) -> None:
    """Refuse a result that the disk cannot hold. Restored floats never compress by half."""
    folder = next(parent for parent in job.target.absolute().parents if parent.exists())
    needed, free = 4 * parts * math.prod(image.data.shape), shutil.disk_usage(folder).free
    if needed > 2 * free:
        raise ValueError(
            f"its header claims {describe_shape(image.data.shape)} samples, whose result takes "
            f"{describe_bytes(needed)}, and {folder} has {describe_bytes(free)} free"
        )


def _summary(image: Image) -> str:
    gamma = "sRGB" if image.encoding == "srgb" else f"gamma {image.encoding}"
    encoding = "" if image.encoding == "linear" else f" in {gamma}"
    return f"{image.axes} {describe_shape(image.data.shape)} {image.stored}{encoding}"
