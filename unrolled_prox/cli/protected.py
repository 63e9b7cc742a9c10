"""The files that a run must not replace, under whatever name they are reached."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

from ..io.files import files_of
from ..io.formats import is_store


def identity(path: str | Path) -> Hashable:
    """Return what is equal for two names of one file, through links or a disk that ignores case."""
    try:
        found = Path(path).stat()
        if found.st_ino:  # Some network drives number no file.
            return found.st_dev, found.st_ino
    except (OSError, ValueError):
        pass
    return os.path.normcase(os.path.realpath(path))


class Protected:
    """The places that no output may take: the inputs' files, and their stores, whole or in part."""

    def __init__(self, inputs: Iterable[str | Path | None]) -> None:
        files = {_real(file) for path in inputs if path for file in files_of(path)}
        self._files = set(map(identity, files))
        self._folders = set(map(identity, {folder for file in files for folder in file.parents}))
        self._written: set[Hashable] = set()

    def check(self, path: Path) -> None:
        """Raise if writing there would replace an input, or an earlier result of this run."""
        place = identity(path)
        stores = (p for p in _real(path).parents if identity(p) in self._files and is_store(p))
        if (
            place in self._files
            or place in self._folders
            or (os.path.lexists(path) and any(stores))
        ):
            raise ValueError(f"{path}: is an input or part of one, and is never replaced")
        if place in self._written:
            raise ValueError(f"{path}: is an earlier result's name on this disk, and stays that")

    def note_written(self, path: Path) -> None:
        self._written.add(identity(path))


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not fail on a link that loops."""
    return Path(os.path.realpath(path))
