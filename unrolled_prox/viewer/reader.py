"""Open a file as napari's layers: one for each channel of each series, at the specimen's scale."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.checks import MAX_BYTES, SeveralSeries
from ..io.files import read_image
from ..io.formats import split_name
from ..io.image import Image, cropped
from ..io.steps import steps_of
from .origin import KEY, Origin

LayerData = tuple[np.ndarray, dict[str, Any], str]

_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
# The colour in which a dye is shown, by the longest emitted wavelength, in nm, that gets it.
_BY_WAVELENGTH = ((490, "blue"), (560, "green"), (640, "red"), (np.inf, "magenta"))


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Answer napari's question of whether a path can be read. Stacks of files are left to it."""
    return read_layers if isinstance(path, str) and split_name(path)[1] else None


def read_layers(path: str) -> list[LayerData]:
    """Return the layers. Of several series, only the first is visible."""
    try:
        return _layers(Path(path), None, read_image(path))
    except SeveralSeries as several:
        choices = several.choices
    layers: list[LayerData] = []
    for series in choices:
        room = MAX_BYTES - sum(data.nbytes for data, _, _ in layers)
        for layer in _layers(Path(path), series, read_image(path, series=series, max_bytes=room)):
            layer[1]["visible"] = series == choices[0]
            layers.append(layer)
    return layers


def _layers(path: Path, series: str | None, image: Image) -> list[LayerData]:
    name = split_name(path)[0] + ("" if series is None else f" [{series}]")
    count, is_rgb = image.length("C"), image.length("S") > 2
    shown = "ZYX" + "S" * is_rgb
    places = [place for place, axis in enumerate(image.axes) if axis != "C"]
    places.sort(key=lambda place: shown.find(image.axes[place]))
    steps = steps_of(image)
    layers = []
    for channel in range(count):
        own = _channel(image, channel, places)
        axes = own.axes.removesuffix("S" * is_rgb)
        is_known = [axis in steps and steps[axis].unit == "um" for axis in axes]
        origin = Origin(
            path, series, own, image.axes, tuple(places), channel if count > 1 else None, count
        )
        look: dict[str, Any] = {
            "name": name,
            "rgb": is_rgb,
            "scale": [steps[a].size if k else 1 for a, k in zip(axes, is_known, strict=True)],
            "units": ["um" if known else "pixel" for known in is_known],
            "metadata": {KEY: origin},
        }
        if count > 1:
            optics = own.optics[0] if own.optics else None
            colour = _COLOURS[channel % len(_COLOURS)]
            if optics and optics.wavelength:
                colour = next(each for most, each in _BY_WAVELENGTH if optics.wavelength <= most)
            look["name"] = f"{name} {(optics and optics.name) or channel}"
            look |= {"colormap": colour, "blending": "additive"}
        layers.append((own.data, look, "image"))
    return layers


def _channel(image: Image, channel: int, places: list[int]) -> Image:
    """Return one channel, with the axes at `places` in that order."""
    idle = [place for place in range(len(image.axes)) if place not in places]
    one = cropped(image, dict.fromkeys(idle, slice(channel, channel + 1)))
    arrays: dict[str, Any] = {name: getattr(one, name) for name in ("data", "variance", "mask")}
    for name, array in arrays.items():
        arrays[name] = None if array is None else array.transpose(idle + places)[(0,) * len(idle)]
    return dataclasses.replace(one, axes="".join(image.axes[i] for i in places), **arrays)
