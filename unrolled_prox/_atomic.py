"""Write a file so that it is either whole or untouched."""

import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary sibling of `path`, with its suffix, that takes its place on success."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():  # A private file stays private.
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def open_checked(path: Path) -> BinaryIO:
    """Open a new file in which every failed write raises.

    Given a name or a descriptor, NumPy and Pillow write past Python, and overlook a last write
    that a full disk cuts short. This file has no descriptor to give them.
    """
    return cast(BinaryIO, _WithoutDescriptor(path))


class _WithoutDescriptor(io.BufferedIOBase):
    def __init__(self, path: Path) -> None:
        self._file, self.name = path.open("wb"), str(path)

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def close(self) -> None:
        super().close()
        self._file.close()
