"""The attributes of an OME-Zarr image, as versions 0.1 to 0.5 of OME-NGFF have them."""

import copy
import dataclasses
import logging
import math
import re
from typing import Any

from ..image import UNKNOWN, Image, Optics, calibration, ceiling, unit_name
from .plain import letters

logger = logging.getLogger("unrolled_prox")

_ORDER = "TCSNQZYX"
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
    named = _axes(multiscale)
    axes = _letters(named, array.shape)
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


def holds(image: Image) -> bool:
    """Whether OME can describe the image: in its source's terms, or else under its own axes."""
    return "ome_zarr" in image.header or _fits(image.axes)


def stored(image: Image) -> tuple[Image, dict[str, Any], list[str]]:
    """Return the image in the specification's order, its attributes, and its axes' names.

    The attributes are the source's or new ones, for one level.
    """
    attributes = copy.deepcopy(image.header.get("ome_zarr")) or _fresh(image)
    multiscale = _ome(attributes)["multiscales"][0]
    level = multiscale["datasets"][0]
    level["path"] = "0"
    named = _axes(multiscale) if "ome_zarr" in image.header else []
    source = _letters(named, image.data.shape) if named else ""
    if not (scale := _scale(level)):  # Versions before 0.4 have a fixed order, and no steps.
        return image, attributes, [axis["name"] for axis in named]
    axes = image.axes
    if named and not (_fits(axes) and _is_ordered(axes)):
        # Calling depth time, to restore plane by plane, does not make it time.
        if axes.replace(UNKNOWN, "N") != source.replace(UNKNOWN, "N"):
            logger.info("OME-Zarr cannot have the axes %s, so the result keeps %s", axes, source)
        axes = source
    shared, entries = _scale(multiscale) or [1] * len(scale), []
    for i, axis in enumerate(axes):
        is_same = bool(named) and source[i] in (axis, UNKNOWN if axis == "N" else axis)
        entry = dict(named[i]) if is_same else {"name": axis.lower()}
        entry |= {"type": _TYPES[axis]} if axis in _TYPES else {}
        if axis == image.axes[i] and axis in image.spacing:
            scale[i] = image.spacing[axis] / shared[i]
            entry |= {"unit": unit_name(image.units[axis])} if axis in image.units else {}
        elif not is_same:
            scale[i] = 1 / shared[i]
        entries.append(entry)
    if len({entry["name"] for entry in entries}) < len(entries):
        entries = [entry | {"name": a.lower()} for entry, a in zip(entries, axes, strict=True)]

    # A source in the right order keeps the order of its space, as its other attributes assume.
    rank = (lambda _: 0) if named and _is_ordered(axes) else _ORDER.find
    order = sorted(range(len(axes)), key=lambda i: rank(axes[i]))
    multiscale["axes"] = [entries[i] for i in order]
    for holder in (level, multiscale):
        for step in holder.get("coordinateTransformations", ()):
            if step["type"] in step:
                step[step["type"]] = [step[step["type"]][i] for i in order]
    ordered = Image(image.data.transpose(order), "".join(axes[i] for i in order))
    return ordered, attributes, [entry["name"] for entry in multiscale["axes"]]


def _fits(axes: str) -> bool:
    """Whether these are two or three of space, time, and at most one more axis."""
    return sum(a in "ZYX" for a in axes) > 1 and sum(a not in "TZYX" for a in axes) <= 1


def _is_ordered(axes: str) -> bool:
    """Time must come first, then a channel or another axis, and then space."""
    return re.fullmatch("T?[^TZYX]?[ZYX]*", axes) is not None


def _fresh(image: Image) -> dict[str, Any]:
    scale = {"type": "scale", "scale": [1.0] * len(image.axes)}
    ome: dict[str, Any] = {"multiscales": [{"datasets": [{"coordinateTransformations": [scale]}]}]}
    if image.optics:
        top = ceiling(image) or 1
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


def _axes(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    return [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]


def _letters(axes: list[dict[str, Any]], shape: tuple[int, ...]) -> str:
    """Names are free, so the type counts first. We call colour "s"."""
    names = [str(axis["name"]).lower() for axis in axes]
    space = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    for i, axis in enumerate(axes):
        if axis.get("type") in ("time", "channel") and names[i] != "s":
            names[i] = axis["type"]
        elif axis.get("type") not in (None, "space", "channel") or (
            len(space) > 1 and i not in space and names[i] in ("z", "y", "x")
        ):
            names[i] = "n"
    if len(space) <= 3 and not {names[i] for i in space} <= set("zyx"):
        for i, name in zip(space, "zyx"[-len(space) :], strict=True):
            names[i] = name
    return letters(names, shape)


def _ome(attributes: Any) -> Any:
    """OME-Zarr 0.5 nests its keys under "ome". Earlier versions do not."""
    return attributes.get("ome", attributes)


def _scale(holder: dict[str, Any]) -> list[float]:
    """Return a level's or an image's own list of steps, to read or to change."""
    transforms = holder.get("coordinateTransformations", [])
    return next((each["scale"] for each in transforms if "scale" in each), [])
