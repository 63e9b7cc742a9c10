"""The attributes of an OME-Zarr image, as versions 0.1 to 0.5 of OME-NGFF have them."""

import copy
import dataclasses
import math
from typing import Any

from ..image import Image, Optics, calibration, unit_name
from .plain import letters

_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_OPTICS = [field.name for field in dataclasses.fields(Optics) if field.name != "name"]


def levels(attributes: Any) -> list[str]:
    """Return the paths of a group's resolutions, finest first. A plain group has none."""
    multiscales = _ome(attributes).get("multiscales")
    return [level["path"] for level in multiscales[0]["datasets"]] if multiscales else []


def described(group: Any, level: str) -> Image:
    attributes = copy.deepcopy(dict(group.attrs))
    array, ome = group[level], _ome(attributes)
    multiscale = ome["multiscales"][0]
    ome["multiscales"] = [multiscale]
    multiscale["datasets"] = [each for each in multiscale["datasets"] if each["path"] == level]
    named = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    axes = letters([_name(axis) for axis in named], array.shape)
    # A step is the level's own scale times the one that all levels share.
    scales = [s for s in (_scale(multiscale["datasets"][0]), _scale(multiscale)) if s]
    steps = zip(axes, map(math.prod, zip(*scales, strict=True)), named, strict=False)
    image = Image(
        array,
        axes,
        header={"ome_zarr": attributes, "zarr_format": group.metadata.zarr_format},
        **calibration({letter: (step, axis.get("unit")) for letter, step, axis in steps}),
    )
    optics = tuple(
        Optics.stated(channel.get("label"), **{key: channel.get(key) for key in _OPTICS})
        for channel in ome.get("omero", {}).get("channels", ())
    )
    return dataclasses.replace(image, optics=optics if len(optics) == image.length("C") else ())


def attributes_of(image: Image) -> dict[str, Any]:
    """Return the source's attributes or new ones, for one level with the image's own axes."""
    attributes = copy.deepcopy(image.header.get("ome_zarr")) or _fresh(image)
    multiscale = _ome(attributes)["multiscales"][0]
    level = multiscale["datasets"][0]
    level["path"] = "0"
    if scale := _scale(level):
        shared = _scale(multiscale) or [1] * len(scale)
        for i, axis in enumerate(image.axes):
            scale[i] = image.spacing[axis] / shared[i] if axis in image.spacing else scale[i]
        multiscale["axes"] = [
            {"name": axis.lower()}
            | ({"type": _TYPES[axis]} if axis in _TYPES else {})
            | ({"unit": unit_name(image.units[axis])} if axis in image.units else {})
            for axis in image.axes
        ]
    return attributes


def holds(axes: str) -> bool:
    """Whether these are space, time, and at most one more axis."""
    others = [axis for axis in axes if axis not in "TZYX"]
    return {"Y", "X"} <= set(axes) and len(others) <= 1


def _fresh(image: Image) -> dict[str, Any]:
    scale = {"type": "scale", "scale": [1.0] * len(image.axes)}
    ome: dict[str, Any] = {"multiscales": [{"datasets": [{"coordinateTransformations": [scale]}]}]}
    if image.optics:
        top = image.saturation or 1
        shown = {"color": "FFFFFF", "window": {"min": 0, "start": 0, "max": top, "end": top}}
        # The specification has no place for optics, and lets a channel have keys of its own.
        channels = [
            shown | {"label": each.name or ""} | {k: v for k in _OPTICS if (v := getattr(each, k))}
            for each in image.optics
        ]
        ome["omero"] = {"channels": channels}
    if image.header.get("zarr_format") == 2:
        ome["multiscales"][0]["version"] = "0.4"
        return ome
    return {"ome": {"version": "0.5", **ome}}


def _name(axis: dict[str, Any]) -> str:
    """Names are free, so the type counts first. We call colour "s"."""
    is_typed = axis.get("type") in ("time", "channel") and axis["name"] != "s"
    return axis["type"] if is_typed else axis["name"]


def _ome(attributes: Any) -> Any:
    """OME-Zarr 0.5 nests its keys under "ome". Earlier versions do not."""
    return attributes.get("ome", attributes)


def _scale(holder: dict[str, Any]) -> list[float]:
    """Return a level's or an image's own list of steps, to read or to change."""
    transforms = holder.get("coordinateTransformations", [])
    return next((each["scale"] for each in transforms if "scale" in each), [])
