"""What a reader checks in a header before it allocates memory."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import DTypeLike

MAX_BYTES = 4 << 30


class BadFile(ValueError):
    """A fault that a reader recognised. The message continues a sentence that names the file."""


class SeveralSeries(BadFile):
    """A file holds several images, and none was chosen. `choices` are the values of `series`."""

    def __init__(self, message: str, choices: Iterable[object] = ()) -> None:
        super().__init__(message)
        self.choices = [str(choice) for choice in choices]


def check_header(shape: Sequence[int], dtype: DTypeLike, max_bytes: float) -> int:
    """Return the size of the samples in bytes, or raise if they should not be loaded."""
    dtype = np.dtype(dtype)
    if dtype.kind == "O":
        raise BadFile("holds pickled Python objects, which are never loaded")
    if dtype.kind not in "buif":
        raise BadFile(f"holds values of type {dtype}, not real numbers")
    if not shape or min(shape) < 1:
        raise BadFile(f"holds no image: its shape is {tuple(shape)}")
    size = math.prod(int(n) for n in shape) * dtype.itemsize
    if size > max_bytes:
        raise BadFile(
            f"its header claims {describe_shape(shape)} samples ({describe_bytes(size)}), over "
            f"the limit of {describe_bytes(max_bytes)}; if that is right, raise the limit "
            "(--max-size), or go from Zarr to Zarr, which needs no loading"
        )
    return size


def choose_series(names: Sequence[str], shapes: Sequence[Sequence[int]], series: str | None) -> int:
    """Return the index of the image that `series` numbers or names, or of the only one."""
    if not names:
        raise BadFile("is truncated or holds no image")
    if series is None and len(names) == 1:
        return 0
    for labels in (map(str, range(len(names))), names):
        if len(found := [i for i, label in enumerate(labels) if label == series]) == 1:
            return found[0]
    shown = (f"{i} ({describe_shape(shape)})" for i, shape in enumerate(shapes))
    listed = ", ".join(itertools.islice(shown, 20))
    if any(names):
        listed += f"; or by name: {', '.join(names[:20])}"
    message = f"holds {len(names)} image series; choose one with --series: {listed}"
    raise SeveralSeries(message, range(len(names)))


def some_of(names: Sequence[object], most: int = 6) -> str:
    """Return the first few, and how many more there are."""
    rest = len(names) - most
    return ", ".join(map(str, names[:most])) + f" and {rest} more" * (rest > 0)


def describe_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def describe_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
