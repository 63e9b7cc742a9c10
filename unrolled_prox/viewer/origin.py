"""The file behind a layer, which knows what a layer cannot: the optics, the flags, the encoding."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..io.files import read_image
from ..io.image import Image

KEY = "unrolled-prox"  # In a layer's metadata.


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a layer's samples lie in a file.

    Attributes:
        image: The layer's samples, with the file's metadata.
        axes: Those of the file.
        places: The position among them of each of the layer's axes.
        channel: The one that the layer shows, of `channels`; or None if it has them all.
    """

    path: Path
    series: str | None
    image: Image
    axes: str
    places: tuple[int, ...]
    channel: int | None = None
    channels: int = 1

    def file_axes(self, letters: str) -> str:
        """Return the file's axes, given new letters for the layer's."""
        renamed = dict(zip(self.places, letters, strict=True))
        return "".join(renamed.get(place, axis) for place, axis in enumerate(self.axes))


def origin_of(layer: Any) -> Origin | None:
    """Return the origin of a layer that still holds its file's samples, whoever opened it."""
    if not isinstance(layer.data, np.ndarray):
        return None
    origin = layer.metadata[KEY] if KEY in layer.metadata else _read(layer.source.path)
    if origin is not None and origin.image.data is not layer.data:
        if np.array_equal(origin.image.data, layer.data, equal_nan=True):
            image = dataclasses.replace(origin.image, data=layer.data)
            origin = dataclasses.replace(origin, image=image)
        else:
            origin = None
    layer.metadata[KEY] = origin
    return origin


def _read(path: str | None) -> Origin | None:
    if not path:
        return None
    try:
        image = read_image(path)
    except (ValueError, OSError, ImportError):  # Another reader knows formats that we do not.
        return None
    return Origin(Path(path), None, image, image.axes, tuple(range(len(image.axes))))
