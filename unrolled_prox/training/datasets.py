"""Training images: folders, paired folders and torchvision datasets, split and cropped.

A dataset is a sequence of float32 images `(colour, height, width)` with white at 1. A paired one
has twice the colours: the clean image's, then its observation's. Any further axes of a file, such
as channels, time and last of all depth, come before the height.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from .._tensors import as_tensor
from ..io.files import is_folder, list_images, read_image, split_name
from .seeding import generator, seeded_torch

WHITE = 255.0
_CACHE_BYTES = 1 << 30


class Images(Sequence[Tensor]):
    """Images made by `load(index)` on first use. If `is_kept`, a gibibyte stays in memory."""

    def __init__(
        self, names: Sequence[str], load: Callable[[int], Tensor], *, is_kept: bool = True
    ) -> None:
        self.names, self._load = names, load
        self._cache: dict[int, Tensor] = {}
        self._cached_bytes = 0 if is_kept else _CACHE_BYTES

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:  # type: ignore[override]
        index = range(len(self))[index]
        if index in self._cache:
            return self._cache[index]
        image = self._load(index)
        if image.is_floating_point() and not image.isfinite().all():
            raise ValueError(f"{self.names[index]} has NaN or infinite pixels: leave it out")
        if self._cached_bytes + image.nbytes <= _CACHE_BYTES:
            self._cache[index] = image
            self._cached_bytes += image.nbytes
        return image

    def subset(self, indices: Sequence[int]) -> "Images":
        return Images([self.names[i] for i in indices], lambda i: self._load(indices[i]))


def from_folder(folder: str | os.PathLike[str], *, colour: bool = False) -> Images:
    """Every image in `folder` and below it, in the order of their names."""
    return scaled(stored(folder), colour=colour)


def stored(source: Any) -> Images:
    """The images of a folder, or of any indexable dataset, in their own type and units.

    A dataset holds PIL images, arrays or tensors. Of a tuple, such as (image, label), the first
    item is taken. Up to four colours come first, or in an array last; a longer axis is depth.
    """
    if isinstance(source, str | os.PathLike):
        paths = image_paths(source)
        return Images([str(path) for path in paths], lambda i: _read(paths[i]), is_kept=False)

    def load(index: int) -> Tensor:
        # A random transform of the dataset's own must give the same image after a resume.
        with seeded_torch(generator(index)):
            item = source[index]
        image = item[0] if isinstance(item, tuple | list) else item
        if isinstance(image, Image.Image) and image.mode in ("1", "P", "CMYK", "YCbCr"):
            image = image.convert("RGB")
        pixels = as_tensor(image).as_subclass(Tensor).detach().cpu()
        if pixels.ndim < 2:
            raise ValueError(
                f"item {index} has the shape {tuple(pixels.shape)}: give a sequence of images"
            )
        if pixels.ndim == 3 and not isinstance(image, Tensor) and pixels.shape[-1] <= 4:
            pixels = pixels.movedim(-1, 0)
        return pixels[None] if pixels.ndim == 2 or len(pixels) > 4 else pixels

    if len(source) == 0:
        raise ValueError("the dataset is empty")
    return Images([f"item {index}" for index in range(len(source))], load, is_kept=False)


def stored_pairs(clean: Any, observed: Any) -> tuple[Images, Images]:
    """Clean images and their observations: by name in two folders, and otherwise by position."""
    if isinstance(clean, str | os.PathLike) and isinstance(observed, str | os.PathLike):
        paths = list(zip(*paired_paths(clean, observed), strict=True))

        def side(own: Sequence[Path]) -> Images:
            return Images([str(path) for path in own], lambda i: _read(own[i]), is_kept=False)

        return side(paths[0]), side(paths[1])
    truths, observations = stored(clean), stored(observed)
    if len(truths) != len(observations):
        raise ValueError(f"there are {len(truths)} clean images and {len(observations)} observed")
    return truths, observations


def scaled(
    images: Images, observed: Images | None = None, *, colour: bool, white: float | None = None
) -> Images:
    """Divide `stored` images, with any observations of them, by `white` or each by its own."""

    def load(index: int) -> Tensor:
        own = [images[index], *([] if observed is None else [observed[index]])]
        if observed is not None and own[0].shape[1:] != own[1].shape[1:]:
            raise ValueError(f"{images.names[index]} and {observed.names[index]} differ in size")
        level = white or white_of(own[0])
        return torch.cat([_in_colours(image.float() / level, colour) for image in own])

    return Images(images.names, load)


def white_of(image: Tensor) -> float:
    """255 for 8 bits. Deeper and floating-point data seldom fill their range: their peak."""
    return 255.0 if image.dtype == torch.uint8 else image.double().abs().max().item() or 1.0


def split(images: Images, validation: float, seed: int = 0) -> tuple[Images, Images]:
    """Set aside a random share (below 1) or number (1 or more) of images: (training, the rest)."""
    count = round(validation) if validation >= 1 else max(1, round(validation * len(images)))
    if validation <= 0 or count >= len(images):
        raise ValueError(
            f"a validation split of {validation:g} out of {len(images)} images must leave at "
            "least one on each side"
        )
    order = generator(seed).permutation(len(images)).tolist()
    return images.subset(sorted(order[count:])), images.subset(sorted(order[:count]))


def random_crop(
    images: Images,
    rng: np.random.Generator,
    size: int | Sequence[int],
    *,
    augment: bool = True,
    may_shrink: bool = False,
) -> Tensor:
    """A crop of a random image, in a random one of its eight mirror images and quarter turns.

    `size` is the side of a square, (height, width), or (depth, height, width). Along any other
    axis of the image, one position is drawn. With `may_shrink`, a small image gives a smaller crop.
    """
    index, *turns = rng.integers([len(images), 2, 2, 2]).tolist()
    transpose, flip_rows, flip_columns = turns if augment else (0, 0, 0)
    size = (size, size) if isinstance(size, int) else tuple(size)
    whole = images[index]
    size = tuple(min(n, *whole.shape[-2:]) for n in size) if may_shrink else size
    fits_turned = whole.shape[-1] >= size[-2] and whole.shape[-2] >= size[-1]
    image = whole.mT if transpose and fits_turned else whole
    extents = np.array([1] * (image.ndim - 1 - len(size)) + list(size))
    if len(extents) >= image.ndim or (extents > image.shape[1:]).any():
        raise ValueError(
            f"{images.names[index]} is {' x '.join(map(str, whole.shape[1:]))}, too small for a "
            f"crop of {' x '.join(map(str, size))}: crop smaller or leave it out"
        )
    *planes, top, left = rng.integers(np.array(image.shape[1:]) - extents + 1).tolist()
    for axis, start in enumerate(planes):
        image = image.narrow(1 + axis, start, int(extents[axis]))
    crop = v2.functional.crop(image, top, left, *size[-2:]).reshape(-1, *size)
    crop = v2.functional.vertical_flip(crop) if flip_rows else crop
    crop = v2.functional.horizontal_flip(crop) if flip_columns else crop
    return crop.clone(memory_format=torch.contiguous_format)


def centre_crop(image: Tensor, size: Sequence[int]) -> Tensor:
    """The middle of an item, at most `size` large along its last axes and one plane of the rest."""
    while image.ndim > 1 + len(size):
        image = image[:, image.shape[1] // 2]
    for axis, most in enumerate(size, start=1):
        length = min(most, image.shape[axis])
        image = image.narrow(axis, (image.shape[axis] - length) // 2, length)
    return image.clone()


def image_paths(folder: str | os.PathLike[str]) -> list[Path]:
    """The images in `folder` and below it, sorted, without hidden files and folders."""
    if not is_folder(folder):
        raise ValueError(f"{folder} is not a folder")
    paths, pending = [], [Path(folder)]
    while pending:
        paths += list_images(current := pending.pop())
        pending += [p for p in current.iterdir() if is_folder(p) and not p.name.startswith(".")]
    if not paths:
        raise ValueError(f"{folder} holds no images (PNG, JPEG, TIFF, FITS, .npy or Zarr)")
    return sorted(paths)


def paired_paths(
    clean: str | os.PathLike[str], observed: str | os.PathLike[str]
) -> list[tuple[Path, Path]]:
    """Each clean image with the observation that has its name, whatever the suffix."""
    truths, observations = _by_name(Path(clean)), _by_name(Path(observed))
    if lonely := sorted(truths.keys() ^ observations.keys()):
        raise ValueError(
            f"{clean} and {observed} must hold the same names, but {len(lonely)} are in one only, "
            f"such as {lonely[0]!r}"
        )
    return [(truths[name], observations[name]) for name in truths]


def _by_name(folder: Path) -> dict[str, Path]:
    named: dict[str, Path] = {}
    for path in image_paths(folder):
        name = path.relative_to(folder).with_name(split_name(path)[0]).as_posix()
        if named.setdefault(name, path) != path:
            raise ValueError(f"{named[name]} and {path} have the same name: keep one")
    return named


def _read(path: Path) -> Tensor:
    """A file's samples as `(colour, *others, height, width)`, with depth last of the others."""
    image = read_image(path)
    place = {"S": 0, "Z": 2, "Y": 3, "X": 4}
    order = sorted(range(len(image.axes)), key=lambda i: place.get(image.axes[i], 1))
    data = image.data.transpose(order)
    data = data if "S" in image.axes else data[None]
    if data.ndim < 3:
        raise ValueError(f"{path} has one axis, and training needs images or volumes")
    shape = (len(data), *(n for n in data.shape[1:-2] if n > 1), *data.shape[-2:])
    return torch.tensor(np.ascontiguousarray(data).reshape(shape))


def _in_colours(image: Tensor, colour: bool) -> Tensor:
    """A `(colour, ...)` image without any alpha channel, as three colours or as luminance."""
    if len(image) < 3:
        return image[:1].expand(3 if colour else 1, *image.shape[1:])
    if colour:
        return image[:3]
    return v2.functional.rgb_to_grayscale(image[:3].movedim(0, -3)).movedim(-3, 0)
