"""Zeiss's CZI, by Zeiss's pylibCZIrw. Each scene is a series, with its tiles put together."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from ..image import Image, Optics, positive
from .series import Series, read_series

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_TYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_ORDER = "BHIRVTCZ"


class _Tile(NamedTuple):
    """A rectangle of one plane, as the file's directory lists it."""

    plane: dict[str, int]
    area: czi.Rectangle
    kind: str


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with czi.open_czi(str(path.absolute())) as file:
        root = ElementTree.fromstring(file.raw_metadata)
        scenes: dict[int | None, list[_Tile]] = {}

        def note(_: int, block: Any) -> bool:
            plane, box = block.coordinate.to_dict(), block.logicalRect
            tile = _Tile(plane, czi.Rectangle(box.x, box.y, box.w, box.h), block.pixelType.name)
            scenes.setdefault(plane.pop("S", None), []).append(tile)
            return True

        # The file's overall bounds say neither where indices start nor which a scene has.
        file.enumerate_subblocks_subset(note, only_layer0=True)
        ordered = sorted(scenes, key=lambda number: number or 0)
        found = [_Scene(file, number, scenes[number]).series(root) for number in ordered]
        return read_series(found, series, max_bytes)


class _Scene:
    """The planes that one scene has, within the rectangle that its tiles cover."""

    def __init__(self, file: Any, number: int | None, tiles: list[_Tile]) -> None:
        self.file, self.number, self.tiles = file, number, tiles
        kinds = {tile.kind for tile in tiles}
        if len({kind.startswith("Bgr") for kind in kinds}) > 1 or not kinds <= set(_TYPES):
            raise NotImplementedError(f"pixels of type {' and '.join(sorted(kinds))}")
        self.dtype = np.result_type(*(_TYPES[kind] for kind in kinds))
        self.indices: dict[str, Sequence[int]] = {}
        for axis in sorted({axis for tile in tiles for axis in tile.plane}, key=_ORDER.find):
            used = sorted({tile.plane.get(axis, 0) for tile in tiles})
            # Depth and time have a step, so a missing plane keeps its place.
            self.indices[axis] = range(used[0], used[-1] + 1) if axis in "ZT" else used
        x, y, w, h = np.array([tile.area for tile in tiles], np.int64).T
        corners = x.min(), y.min(), (x + w).max() - x.min(), (y + h).max() - y.min()
        self.area = czi.Rectangle(*map(int, corners))
        self.sizes = {axis: len(indices) for axis, indices in self.indices.items()}
        self.sizes |= {"Y": self.area.h, "X": self.area.w, "S": 1 + 2 * ("Bgr" in tiles[0].kind)}

    def series(self, root: Element) -> Series:
        about = "Metadata/Information/Image/"
        metres = {d.get("Id", ""): d.findtext("Value") for d in root.iterfind(".//Items/Distance")}
        steps = {axis: ((positive(step) or 0) * 1e6, "um") for axis, step in metres.items()}
        interval = root.findtext(about + "Dimensions/T/Positions/Interval/Increment")
        names = {s.get("Index"): s.get("Name", "") for s in root.iterfind(about + "/Scenes/Scene")}
        optics, channels = optics_of(root), self.indices.get("C", [0])
        if min(channels) >= 0 and max(channels) < len(optics):
            optics = [optics[channel] for channel in channels]
        return Series(
            names.get(str(self.number), ""),
            self.sizes,
            self.dtype,
            self._samples,
            steps | {"T": (interval, "s")},
            optics,
            int(root.findtext(about + "ComponentBitCount") or 0),
            self._imaged,
        )

    def _samples(self) -> np.ndarray:
        data = np.zeros([*self.sizes.values()], self.dtype)
        for place, tile in {self._place(tile): tile for tile in self.tiles}.items():
            plane = self.file.read(self.area, tile.plane, self.number, pixel_type=tile.kind)
            data[place] = plane[..., ::-1]  # Colour is stored as blue, green, red.
        return data

    def _imaged(self) -> np.ndarray | None:
        imaged = np.zeros([*self.sizes.values()], bool)
        for tile in self.tiles:
            x, y = tile.area.x - self.area.x, tile.area.y - self.area.y
            imaged[self._place(tile)][y : y + tile.area.h, x : x + tile.area.w] = True
        return None if imaged.all() else imaged

    def _place(self, tile: _Tile) -> tuple[int, ...]:
        return tuple(each.index(tile.plane.get(axis, 0)) for axis, each in self.indices.items())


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
