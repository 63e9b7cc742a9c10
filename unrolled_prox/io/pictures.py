"""What PNG and JPEG share: one grey or colour plane of whole numbers."""

import warnings

import numpy as np

from .checks import BadFile, describe_shape
from .image import UNKNOWN, Image

_ROWS_AT_ONCE = 64


def plane(image: Image) -> np.ndarray:
    """Return a view of the samples as (Y, X) or (Y, X, S), or raise if they are more than that."""
    kept = [i for i, n in enumerate(image.data.shape) if n > 1 or image.axes[i] in "YX"]
    data = image.data.reshape([image.data.shape[i] for i in kept])
    axes = "".join(image.axes[i] for i in kept)
    if axes == UNKNOWN * 3 and data.shape[2] <= 4:
        axes = "YXS"
    if sorted(axes) not in (["X", "Y"], ["S", "X", "Y"]):
        raise BadFile(
            f"PNG and JPEG hold one grey or colour plane, not {describe_shape(data.shape)} "
            f"({axes}); write a TIFF"
        )
    return data.transpose([axes.index(axis) for axis in "YXS" if axis in axes])


def whole_numbers(image: Image, deepest: int) -> np.ndarray:
    """Round the plane to 8 or 16 bits, as deep as the source. Warn of any greater change."""
    data = plane(image)
    if data.dtype.kind == "b":
        return np.ascontiguousarray(data * np.uint8(255))
    data = np.nan_to_num(data) if "nodata" in image.header else data
    lowest, peak = float(data.min()), float(data.max())
    if not np.isfinite([lowest, peak]).all():
        raise BadFile("PNG and JPEG cannot hold NaN or infinity; write a TIFF")
    source, scale = data.dtype if image.stored is None else image.stored, 1.0
    if source.kind in "ui":
        bits = 8 if source.itemsize == 1 else 16
    else:
        white = likely_white(peak)
        bits = 16 if white > 255 else 8
        if white == 1 and peak > 0:
            warnings.warn("values from 0 to 1 were scaled to 0 to 255", stacklevel=2)
            scale = 255.0
    if bits > deepest:
        warnings.warn("JPEG has 8 bits, so the values were divided by 257", stacklevel=2)
        scale, bits = 1 / 257, 8

    # A few rows at a time stay in the cache, and need no second copy of a large picture.
    top, clipped, result = 2**bits - 1, 0, np.empty(data.shape, f"uint{bits}")
    for start in range(0, len(data), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        rounded = np.rint(np.multiply(data[rows], scale, dtype=np.float32))
        result[rows] = kept = rounded.clip(0, top)
        clipped += int(np.count_nonzero(kept != rounded))
    if clipped:
        warnings.warn(
            f"{clipped} of {data.size} values, from {lowest * scale:.5g} to {peak * scale:.5g}, "
            f"were clipped to the format's 0 to {top}; TIFF, FITS and .npy keep them",
            stacklevel=2,
        )
    return result


def likely_white(peak: float) -> int:
    """Floats have no stated range. The margins leave room for noise and overshoot."""
    return 1 if peak <= 2 else 255 if peak < 512 else 65535


def dots_per_inch(image: Image) -> list[float] | None:
    """Return a print resolution along X and Y. A specimen's pixel size is none."""
    is_printed = all(image.units.get(axis) == "inch" for axis in "XY")
    dots = [1 / image.spacing[axis] for axis in "XY"] if is_printed else [0.0]
    return dots if 1 <= min(dots) <= max(dots) < 2**16 else None
