"""What PNG and JPEG share: one grey or colour plane of whole numbers."""

import warnings

import numpy as np

from .checks import BadFile, describe_shape
from .depth import likely_white, rounded
from .image import UNKNOWN, Image, spatial_axes


def plane(image: Image) -> np.ndarray:
    """Return a view of the samples as (Y, X) or (Y, X, S), or raise if they are more than that."""
    space = spatial_axes(image)
    kept = [i for i, n in enumerate(image.data.shape) if n > 1 or image.axes[i] in space]
    data = image.data.reshape([image.data.shape[i] for i in kept])
    axes = "".join(image.axes[i] for i in kept)
    if space in ("ZX", "ZY"):  # A section is shown with depth downwards.
        axes = axes.translate(str.maketrans(space, "YX"))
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

    return rounded(data, bits, scale=1 / scale)


def dots_per_inch(image: Image) -> list[float] | None:
    """Return a print resolution along X and Y. A specimen's pixel size is none."""
    is_printed = all(image.units.get(axis) == "inch" for axis in "XY")
    dots = [1 / image.spacing[axis] for axis in "XY"] if is_printed else [0.0]
    return dots if 1 <= min(dots) <= max(dots) < 2**16 else None
