"""From a result's floats to the whole numbers of a file, with the scale that leads back."""

import dataclasses
import logging
import math
import re
import warnings

import numpy as np

from .image import Image

logger = logging.getLogger("unrolled_prox")

SCALE_NOTE = re.compile(r"value = (-?\d[\d.e+-]*) \+ (\d[\d.e+-]*) \* stored")
_TOP = 2**16 - 1
_SAMPLES_AT_ONCE = 1 << 17
# Sharpened highlights and shadows always overshoot a little. Beyond this share of the picture's
# contrast, or of its light, whole numbers no longer show the result.
_HARMLESS = 0.05


def in_16_bits(image: Image, scale: float | None, *, can_state: bool) -> Image:
    """Return the samples as uint16, with `header["scale"]` as (offset, scale) if they measure.

    A picture's values are shares of white, and a file that cannot state a scale holds a picture.
    """
    data = np.asarray(image.data)
    if gaps := data.size - np.count_nonzero(np.isfinite(data)):
        warnings.warn(f"16 bits cannot hold NaN, so {gaps} values became 0", stacklevel=3)
        data = np.where(np.isfinite(data), data, 0)
    header = {key: value for key, value in image.header.items() if key != "nodata"}
    is_picture = image.encoding != "linear" or ("S" in image.axes and image.stored == np.uint8)
    if scale is None and (is_picture or not can_state):
        offset, scale = 0.0, white_of(image) / _TOP
        logger.info("16 bits, in which the white of %g is %d", white_of(image), _TOP)
    else:
        is_counted = (data.dtype if image.stored is None else image.stored).kind in "bui"
        offset, scale = (0.0, scale) if scale else _fitting(data, least=float(is_counted))
        header["scale"] = (offset, scale)
        logger.info("16 bits, in which %s", _note(offset, scale))
    stored = rounded(data, 16, offset=offset, scale=scale)
    return dataclasses.replace(image, data=stored, stored=stored.dtype, header=header)


def scale_note(image: Image) -> str:
    """Return the words that state the scale, or none if the stored numbers are the values."""
    line = image.header.get("scale", (0, 1))
    return "" if line == (0, 1) else _note(*line)


def _note(offset: float, scale: float) -> str:
    return f"value = {offset:.17g} + {scale:.17g} * stored"


def _fitting(data: np.ndarray, least: float) -> tuple[float, float]:
    """Return an offset, and the finest power of two from `least` on, with which nothing clips."""
    lowest, peak = min(float(data.min()), 0), max(float(data.max()), 0)
    # The offset is a whole number of steps, which can take half a step of the range.
    needed = max((peak - lowest) / (_TOP - 0.5 * (lowest < 0)), least) or 1
    scale = 2.0 ** math.ceil(math.log2(needed))
    return round(lowest / scale) * scale, scale


def rounded(data: np.ndarray, bits: int, *, scale: float, offset: float = 0) -> np.ndarray:
    """Return (data − offset) / scale in whole numbers. Warn if that loses what the data shows."""
    top, result = 2**bits - 1, np.empty(data.shape, f"uint{bits}")
    count, sums = 0, np.zeros(4)
    # A few rows at a time stay in the cache, and need no second copy of a large picture.
    step = max(_SAMPLES_AT_ONCE // math.prod(data.shape[1:]), 1)
    for start in range(0, len(data), step):
        exact = (data[start : start + step].astype(np.float64) - offset) / scale
        whole = np.rint(exact)
        result[start : start + step] = kept = whole.clip(0, top)
        count += int(np.count_nonzero(kept != whole))
        sums += [exact.sum(), np.square(exact).sum(), np.square(kept - whole).sum(), whole.sum()]
    light, squares, cut, whole_light = sums
    if count:
        is_harmful = cut > _HARMLESS**2 * (squares - light**2 / data.size)
        text = (
            f"{count} of {data.size} values, from {data.min():.5g} to {data.max():.5g}, were "
            f"clipped to {offset:g} to {offset + top * scale:g}; floats in TIFF or FITS keep them"
        )
        if is_harmful:
            warnings.warn(text, stacklevel=3)
        else:
            logger.info("%s", text)
    if data.min() >= offset and abs(whole_light - light) > _HARMLESS * light:
        warnings.warn(
            f"steps of {scale:g} are too coarse for these faint values, and change their sum by "
            f"{whole_light / light - 1:+.0%}; write floats, or give a smaller --scale",
            stacklevel=3,
        )
    return result


def white_of(image: Image) -> float:
    """Return the top of the file's type, or for floats the nearest usual one."""
    kind = image.data.dtype if image.stored is None else image.stored
    if kind.kind in "ui":
        return float(np.iinfo(kind).max)
    return likely_white(float(np.nanmax(image.data)))


def likely_white(peak: float) -> int:
    """Floats have no stated range. The margins leave room for noise and overshoot."""
    return 1 if peak <= 2 else 255 if peak < 512 else 65535
