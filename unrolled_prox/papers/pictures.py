"""The test image of a reproduction: the user's, or one that PyWavelets ships."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..io.files import read_image

TINY_SIZE = 32

# The side, mean and standard deviation of the usual 8-bit copies, to recognise them by.
_STANDARD_IMAGES = {
    "Cameraman": (256, 118.7, 62.3),
    "Peppers": (256, 123.1, 53.2),
    "Barbara": (512, 117.4, 54.6),
    "Boat": (512, 129.7, 46.7),
}


@dataclass(frozen=True)
class Picture:
    """A grey test image.

    Attributes:
        pixels: Float32 from 0 to 255, of shape `(1, 1, height, width)`.
        is_papers: Whether it is the paper's image, whole, so that the values compare.
        note: A sentence for the report that names the image and says so.
    """

    pixels: Tensor
    is_papers: bool
    note: str


def load_picture(
    image: Path | None,
    *,
    paper: str,
    default: str = "camera",
    size: int = 256,
    multiple: int = 16,
    tiny: bool = False,
) -> Picture:
    """Return the user's image, or else a picture of `pywt.data`.

    Args:
        image: The user's file. Colour is averaged, and the centre is cropped to a `multiple`.
        paper: The name of the paper's image, such as "Cameraman".
        default: "camera", "ascent" or "aero". That camera is not the classic Cameraman.
        size: The side to which the default is reduced from 512.
        multiple: What each side must be a multiple of.
        tiny: Reduce either image to `TINY_SIZE`.
    """
    if image is None:
        import pywt.data

        name = f"pywt.data.{default}"
        pixels = torch.tensor(getattr(pywt.data, default)(), dtype=torch.float32)[None, None]
        pixels = functional.adaptive_avg_pool2d(pixels, size)
    else:
        name, pixels = image.name, _centre(_grey(image), multiple, image)
    if tiny:
        pixels = functional.adaptive_avg_pool2d(pixels, TINY_SIZE)
    is_papers = _is_standard(pixels, paper)
    verdict = f"It is the paper's {paper}."
    if not is_papers:
        verdict = f"It is not the paper's {paper}, so only the ordering compares."
    height, width = pixels.shape[2:]
    return Picture(pixels, is_papers, f"Image: {name}, {width}×{height}. {verdict}")


def _grey(path: Path) -> Tensor:
    """Read one plane. Values that are not already 8-bit levels are scaled to a peak of 255."""
    image = read_image(path)
    data = np.asarray(image.data, dtype=np.float32)
    if "S" in image.axes:
        samples = np.moveaxis(data, image.axes.index("S"), 0)
        data = samples[: 3 if len(samples) >= 3 else 1].mean(0)
    data = data.squeeze()
    if data.ndim != 2:
        raise ValueError(f"{path}: has shape {image.data.shape}; pass one two-dimensional image")
    if not np.isfinite(data).all() or data.min() < 0 or data.min() == data.max():
        raise ValueError(f"{path}: a test image must be finite, not negative and not constant")
    if not 2 < data.max() <= 255:
        data = data * (255 / data.max())
    return torch.tensor(data)[None, None]


def _centre(pixels: Tensor, multiple: int, path: Path) -> Tensor:
    least = max(multiple, TINY_SIZE)
    if min(pixels.shape[2:]) < least:
        raise ValueError(f"{path}: is too small; a test image needs {least} pixels on each side")
    for axis in (2, 3):
        excess = pixels.shape[axis] % multiple
        pixels = pixels.narrow(axis, excess // 2, pixels.shape[axis] - excess)
    return pixels.contiguous()


def _is_standard(pixels: Tensor, name: str) -> bool:
    if name not in _STANDARD_IMAGES:
        return False
    side, mean, deviation = _STANDARD_IMAGES[name]
    return (
        pixels.shape[2:] == (side, side)
        and math.isclose(pixels.mean(), mean, abs_tol=0.2)
        and math.isclose(pixels.std(), deviation, abs_tol=0.2)
    )
