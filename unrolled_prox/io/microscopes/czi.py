"""Zeiss's CZI, by Zeiss's pylibCZIrw. Each scene is a series, with its tiles put together."""

import functools
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from ..image import Image, Optics, positive
from .series import Series, read_series

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_TYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with czi.open_czi(str(path.absolute())) as file:
        root = ElementTree.fromstring(file.raw_metadata)
        about = "Metadata/Information/Image/"
        kinds = set(file.pixel_types.values())
        colours = {3 if kind.startswith("Bgr") else 1 for kind in kinds}
        if len(colours) > 1 or not kinds <= set(_TYPES):
            raise NotImplementedError(f"pixels of type {' and '.join(sorted(kinds))}")
        dtype = np.result_type(*(_TYPES[kind] for kind in kinds))
        box = file.total_bounding_box
        others = sorted(box.keys() - {"X", "Y"}, key="TCZ".find)
        planes = {axis: box[axis][1] for axis in others}
        metres = {d.get("Id", ""): d.findtext("Value") for d in root.iterfind(".//Items/Distance")}
        steps = {axis: ((positive(step) or 0) * 1e6, "um") for axis, step in metres.items()}
        interval = root.findtext(about + "Dimensions/T/Positions/Interval/Increment")
        names = {s.get("Index"): s.get("Name", "") for s in root.iterfind(about + "/Scenes/Scene")}
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        found = [
            Series(
                names.get(str(scene), ""),
                planes | {"Y": area.h, "X": area.w, "S": max(colours)},
                dtype,
                functools.partial(_samples, file, scene, area, planes, dtype, max(colours)),
                steps | {"T": (interval, "s")},
                optics_of(root),
                int(root.findtext(about + "ComponentBitCount") or 0),
            )
            for scene, area in scenes.items()
        ]
        return read_series(found, series, max_bytes)


def _samples(
    file: Any, scene: int | None, area: Any, planes: dict[str, int], dtype: Any, colours: int
) -> np.ndarray:
    data = np.empty((*planes.values(), area.h, area.w, colours), dtype)
    for index in np.ndindex(*planes.values()):
        plane = file.read(roi=area, plane=dict(zip(planes, index, strict=True)), scene=scene)
        data[index] = plane[..., ::-1]  # Colour is stored as blue, green, red.
    return data


def optics_of(root: Element) -> list[Optics]:
    """Return each channel's optics from a file's XML."""
    about = "Metadata/Information/Image/"
    used = next((ref.get("Id") for ref in root.iterfind(about + "ObjectiveSettings/*[@Id]")), None)
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    lenses = [lens for lens in lenses if lens.get("Id") == used] or lenses
    lens = lenses[0] if len(lenses) == 1 else Element("Objective")
    index = root.findtext(about + "ObjectiveSettings/RefractiveIndex")
    return [
        Optics.stated(
            channel.get("Name"),
            medium=lens.findtext("Immersion"),
            na=lens.findtext("LensNA"),
            index=index or lens.findtext("ImmersionRefractiveIndex"),
            wavelength=channel.findtext("EmissionWavelength"),
            excitation=channel.findtext("ExcitationWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
        )
        for channel in root.iterfind(about + "Dimensions/Channels/Channel")
    ]
