"""Which files a run reads, where each result goes, and the loop that no bad one stops."""

import glob
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..io.checks import some_of
from ..io.files import is_folder, list_images
from ..io.formats import result_suffix, split_name
from .messages import report_error
from .protected import Protected, identity

Paths = TypeVar("Paths", bound=Sequence[Path | None])


class Job(NamedTuple):
    source: Path
    target: Path
    report: Path | None


def count_failures(
    jobs: Sequence[Paths], process: Callable[[Paths], None], *, debug: bool, progress: bool = False
) -> int:
    """Process each job. One that fails gets a line, under the first of its paths."""
    from tqdm import tqdm

    failures, is_shown = 0, progress and len(jobs) > 1
    for job in tqdm(jobs, unit="file", leave=False, file=sys.stderr, disable=not is_shown):
        try:
            process(job)
        except Exception as error:
            if debug or isinstance(error, BrokenPipeError):
                raise
            report_error(error, about=job)
            failures += 1
    return failures


def plan_jobs(
    inputs: Sequence[Path],
    output: str,
    *,
    suffix: str | None,
    report: Path | None,
    others: Sequence[str],
) -> tuple[list[Job], Protected]:
    """Pair each input with its outputs, or raise if one would land on another or on an input.

    Args:
        inputs: Files, folders whose images are taken, and patterns that no shell has expanded.
        output: A file name, or the folder for results under their sources' names.
        suffix: The format of results in a folder; by default their sources'.
        report: The report's name. In a batch, each result's name is added to it.
        others: The PSFs and the like, which may lie in an input folder without being inputs.
    """
    inputs = [match for path in inputs for match in _matches(path)]
    sources = sources_of(inputs, [*others, output])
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
            target = Path(output, stem + (suffix or result_suffix(own).removesuffix(".fz")))
            named = report and report.with_name(f"{report.stem}-{target.name}.png")
            jobs.append(Job(source, target, named if is_batch else report))
    protected = Protected([*others, *sources])
    _check_distinct(jobs, protected)
    return jobs, protected


def sources_of(inputs: Sequence[Path], others: Sequence[str | Path]) -> list[Path]:
    """Return the files that paths, patterns and folders name. A folder's `others` are none."""
    ignored: set[object] = {identity(other) for other in others}
    return [each for path in inputs for one in _matches(path) for each in _images(one, ignored)]


def _matches(path: Path) -> list[Path]:
    """Expand * and ?, which Windows' shells leave to the program. Brackets are part of a name."""
    if os.path.lexists(path) or not set("*?") & set(str(path)):
        return [path]
    pattern = str(path).replace("[", "[[]")
    return sorted(map(Path, glob.glob(pattern))) or [path]  # noqa: PTH207 (it may be absolute)


def _images(path: Path, ignored: set[object]) -> list[Path]:
    """Return a folder's images. Anything else stands for itself, and fails in its turn if bad."""
    if not is_folder(path):
        return [path]
    try:
        found = [each for each in list_images(path) if identity(each) not in ignored]
        inner = [each for each in sorted(path.iterdir()) if is_folder(each)]
    except OSError:
        return [path]
    if names := [p.name for p in inner if p.name[0] != "." and identity(p) not in ignored]:
        warnings.warn(f"{path}: skipped, as they are folders: {some_of(names)}", stacklevel=2)
    return found or [path]


def _check_distinct(jobs: Sequence[Job], protected: Protected) -> None:
    written: dict[object, Path] = {}
    for job in jobs:
        # An entry that is no image has no result.
        for path in filter(None, (job.target, job.report) if not is_folder(job.source) else ()):
            protected.check(path)
            if (place := identity(path)) in written:
                raise ValueError(
                    f"{path}: would be written twice, for {written[place]} and for {job.source}"
                )
            written[place] = job.source
