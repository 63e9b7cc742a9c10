"""ImageJ's dialect, a description of `key=value` lines, and Micro-Manager's additions to it."""

import re
from typing import Any

from ..depth import scale_note
from ..image import Image, Optics, convert_length, positive

# These describe the layout and the stored numbers, so they are made afresh for each file.
_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "axes"}
_VALUES = {"cf", "c0", "c1", "c2", "c3", "c4"}
_STEPS = {"yunit", "zunit", "spacing", "finterval"}


def steps(settings: dict[str, Any], plane: dict[str, tuple[float, str]]) -> dict[str, Any]:
    """Return each axis's (step, unit), given those that the resolution tags state."""
    found = {"T": (settings.get("finterval"), settings.get("tunit", "s"))}
    if unit := settings.get("unit"):
        for axis, (step, tagged) in plane.items():
            own = settings.get(f"{axis.lower()}unit", unit)
            # The tags count pixels per ImageJ's unit, but Micro-Manager's count them per cm.
            found[axis] = (convert_length(step, "cm", own) if tagged == "cm" else step, own)
        # ImageJ leaves the spacing out when it is 1.
        found["Z"] = (settings.get("spacing", 1), settings.get("zunit", unit))
    elif "spacing" in settings:
        found |= plane | {"Z": (settings["spacing"], "")}
    return found


def micromanager(file: Any) -> tuple[dict[str, Any], tuple[Optics, ...]]:
    """Return the steps and the channels that Micro-Manager recorded. A size of 0 is unknown."""
    summary = (file.micromanager_metadata or {}).get("Summary", {})
    first = file.pages.first.tags.valueof("MicroManagerMetadata", {})
    pixel = first.get("PixelSizeUm", summary.get("PixelSize_um"))
    found = {} if pixel is None else dict.fromkeys("YX", (pixel, "um"))
    if depth := positive(summary.get("z-step_um")):
        found["Z"] = (depth, "um")
    return found, tuple(Optics.stated(name) for name in summary.get("ChNames", ()))


def suits(image: Image) -> bool:
    """Whether Fiji gains by its own dialect, and the dialect can hold this image."""
    data, axes = image.data, image.axes
    calibrated = image.units.get("X", "inch") not in ("inch", "cm")
    return (
        ("imagej" in image.header or data.ndim > 2 or calibrated)
        and re.fullmatch("T?Z?C?YX", axes) is not None
        and data.dtype.char in "BHf"
        and min(data.shape) > 1
        # With a unit and no spacing, ImageJ would read a step of 1 along Z.
        and ("Z" not in axes or "Z" in image.spacing or "X" not in image.units)
    )


def settings_of(image: Image) -> dict[str, Any]:
    """Return the description to write: the source's, with the image's own layout and steps."""
    dropped = _LAYOUT | _VALUES | _STEPS
    settings = {k: v for k, v in image.header.get("imagej", {}).items() if k not in dropped}
    if unit := image.units.get("X", ""):
        settings["unit"] = unit
    if "Z" in image.spacing:
        settings["spacing"] = convert_length(image.spacing["Z"], image.units.get("Z", ""), unit)
    if "T" in image.spacing:
        settings["finterval"] = image.spacing["T"]
        if image.units.get("T", "s") != "s":
            settings["tunit"] = image.units["T"]
    if scale_note(image):
        offset, scale = image.header["scale"]
        settings |= {"cf": 0, "c0": offset, "c1": scale}
        settings.setdefault("vunit", "value")  # Without a unit, ImageJ does not calibrate.
    # The description is lines of ASCII. Info and Labels are stored apart, as UTF-16.
    return {"axes": image.axes} | {
        key: re.sub("[^ -~]", lambda match: f"\\u{ord(match[0]):04X}", value)
        if isinstance(value, str) and key not in ("Info", "Labels")
        else value
        for key, value in settings.items()
        if key.isascii()
    }
