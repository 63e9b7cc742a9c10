"""NumPy's .npy: a bare array, without axes or units."""

from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from .._atomic import open_checked
from .checks import BadFile, check_header
from .image import Image, unlabelled_axes


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with path.open("rb") as file:
        if npy_format.read_magic(file) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(file)
        size, present = check_header(shape, dtype, max_bytes), path.stat().st_size - file.tell()
    if present < size:
        raise BadFile(f"is truncated: it has {present} of {size} bytes of samples")
    return Image(np.load(path, allow_pickle=False), unlabelled_axes(shape))


def write(path: Path, image: Image) -> None:
    with open_checked(path) as file:
        np.save(file, image.data, allow_pickle=False)
