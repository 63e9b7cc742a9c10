"""Which files a run reads, and where each result goes."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..io.files import files_of, is_folder, list_images
from ..io.formats import FORMATS, is_store, split_name


class Job(NamedTuple):
    source: Path
    target: Path
    report: Path | None


def plan_jobs(
    inputs: Sequence[Path],
    output: str,
    *,
    suffix: str | None,
    report: Path | None,
    others: Sequence[str],
) -> list[Job]:
    """Pair each input with its outputs, or raise if one would land on another or on an input.

    Args:
        inputs: Files, and folders whose images are taken.
        output: A file name, or the folder for results under their sources' names.
        suffix: The format of results in a folder; by default their sources'.
        report: The report's name. In a batch, each result's name is added to it.
        others: The PSFs and the like, which may lie in an input folder without being inputs.
    """
    helpers = {Path(other).resolve() for other in others}
    sources = []
    for path in inputs:
        if not is_folder(path):
            sources.append(path)
        elif found := [each for each in list_images(path) if each.resolve() not in helpers]:
            sources += found
        else:
            raise ValueError(f"{path}: holds no image in a format that is read")
    is_batch = sources != list(inputs) or len(sources) > 1
    if report and report.suffix.lower() != ".png":
        raise ValueError(f"{report}: the name of a report must end in .png")

    names_file = bool(split_name(output)[1]) or (bool(Path(output).suffix) and not is_batch)
    if output.endswith(("/", os.sep)) and not output.rstrip("/" + os.sep).endswith(".zarr"):
        names_file = False
    if names_file and not is_folder(output):
        if is_batch:
            raise ValueError(f"{output}: several inputs need a folder as the output, not a file")
        if suffix:
            raise ValueError(f"--format is for an output folder; {output} names its own format")
        jobs = [Job(sources[0], Path(output), report)]
    else:
        jobs = []
        for source in sources:
            stem, own = split_name(source)
            target = Path(output, stem + (suffix or writable(own).removesuffix(".fz")))
            named = report and report.with_name(f"{report.stem}-{target.name}.png")
            jobs.append(Job(source, target, named if is_batch else report))
    _check_distinct(jobs, helpers)
    return jobs


def writable(suffix: str) -> str:
    """Return a source's suffix for its result, or OME-TIFF's if its format is only read."""
    is_closed = any(suffix.lower() in kind.suffixes for kind in FORMATS if not kind.is_writable)
    return ".ome.tif" if is_closed else suffix


class Protected:
    """The places that no output may take: the inputs' files, and their stores, whole or in part."""

    def __init__(self, inputs: Iterable[str | Path]) -> None:
        self.files = {file.resolve() for path in inputs for file in files_of(path)}
        self.folders = {folder for file in self.files for folder in file.parents}

    def __contains__(self, path: Path) -> bool:
        place = path.resolve()
        is_part = place.exists() and any(p in self.files and is_store(p) for p in place.parents)
        return is_part or place in self.files or place in self.folders


def _check_distinct(jobs: Sequence[Job], helpers: set[Path]) -> None:
    read = Protected([*helpers, *(job.source for job in jobs)])
    written: dict[Path, Path] = {}
    for job in jobs:
        for path in filter(None, (job.target, job.report)):
            place = path.resolve()
            if place in read:
                raise ValueError(f"{path}: is an input or part of one, and is never replaced")
            if place in written:
                raise ValueError(
                    f"{path}: would be written twice, for {written[place]} and for {job.source}"
                )
            written[place] = job.source
