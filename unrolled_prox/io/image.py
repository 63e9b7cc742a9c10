"""An image with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

AXES = {
    "X": "width",
    "Y": "height",
    "Z": "depth",
    "S": "colour samples",
    "C": "independent channels",
    "T": "time",
    "N": "other batch",
}
UNKNOWN = "Q"

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "inch": 0.0254}
_UNIT_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "s": "second",
    "ms": "millisecond",
    "min": "minute",
    "h": "hour",
}
_UNIT_SYMBOLS = {name: symbol for symbol, name in _UNIT_NAMES.items()} | {
    **dict.fromkeys(["µm", "μm", "\\u00B5m", "micron", "microns"], "um"),
    **dict.fromkeys(["pixel", "pixels"], ""),
    "sec": "s",
}


@dataclass(frozen=True)
class Optics:
    """What a file says of how one channel was imaged. None stands for unknown.

    Attributes:
        name: The channel's name.
        na: The objective's numerical aperture.
        index: The refractive index of the immersion medium.
        wavelength: That of the emitted light, in nm.
        excitation: That of the exciting light, in nm.
        pinhole: A confocal pinhole's diameter at the specimen, in Airy units.
    """

    name: str | None = None
    na: float | None = None
    index: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    pinhole: float | None = None


@dataclass(frozen=True, eq=False)
class Image:
    """Samples in the file's own units, with their axes and metadata.

    To save a result with its source's metadata, write `dataclasses.replace(source, data=result)`.

    Attributes:
        data: A NumPy array in native byte order, or an array that loads when it is indexed.
        axes: A letter of `AXES` per axis, or Q where the file does not say. S holds red, green and
            blue, or grey, and then alpha if its length is even.
        spacing: The distance between samples, by axis letter, where known.
        units: The unit of each spacing, such as "um", where known.
        stored: The type of the samples in the source file. It sets the depth of a PNG.
        saturation: The value at which the detector or the file clips, if known.
        header: What only one format understands, under that format's own keys.
        optics: One for each channel, if the file describes them.
    """

    data: Any
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    stored: np.dtype | None = None
    saturation: float | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    optics: tuple[Optics, ...] = ()

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim:
            raise ValueError(
                f"the axes {self.axes!r} do not fit the shape {tuple(self.data.shape)}: "
                "give one letter per axis"
            )

    def length(self, axis: str) -> int:
        """Return the number of samples along `axis`: 1 if there is no such axis."""
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    def voxel_size(self, axes: str) -> tuple[float, ...] | None:
        """Return the spacings along `axes`, in metres where the unit is known, or None."""
        if any(axis not in self.spacing for axis in axes):
            return None
        units = [self.units.get(axis, "") for axis in axes]
        if len(set(units)) > 1 and not set(units) <= set(_METRES):
            return None
        return tuple(
            self.spacing[axis] * _METRES.get(unit, 1.0)
            for axis, unit in zip(axes, units, strict=True)
        )


def spatial_axes(image: Image) -> str:
    """Return the letters of the axes that a PSF blurs."""
    return "".join(a for a in "ZYX" if a in image.axes and (a != "Z" or image.length(a) > 1))


def unlabelled_axes(shape: tuple[int, ...]) -> str:
    """Return the axes of a bare array. Beyond two, nothing says which are the spatial ones."""
    extended = [n > 1 for n in shape]
    if len(shape) <= 2:
        return "YX"[2 - len(shape) :]
    if sum(extended) != 2:
        return UNKNOWN * len(shape)
    plane = iter("YX")
    return "".join(next(plane) if long else "N" for long in extended)


def check_axes(axes: str) -> str:
    """Return a user's axis letters in capitals, or raise if they cannot describe an image."""
    axes = axes.upper()
    if not set(axes) <= set(AXES):
        meanings = ", ".join(f"{letter} ({meaning})" for letter, meaning in AXES.items())
        raise ValueError(f"the axes {axes!r} may use only {meanings}")
    if any(axes.count(axis) > 1 for axis in set(axes) - {"N"}):
        raise ValueError(f"the axes {axes!r} repeat a letter; only N may appear twice")
    if "X" not in axes or ("Z" in axes and "Y" not in axes):
        raise ValueError(f"the axes {axes!r} need X, and a volume needs Y too")
    return axes


def calibration(steps: Mapping[str, tuple[Any, Any]]) -> dict[str, Any]:
    """Turn a header's (step, unit) per axis into `Image`'s spacing and units, if they are sane."""
    spacing, units = {}, {}
    for axis, (step, unit) in steps.items():
        try:
            step = abs(float(step))
        except (TypeError, ValueError):
            continue
        if axis in "TZYX" and 0 < step < np.inf:
            spacing[axis] = step
            if symbol := _UNIT_SYMBOLS.get(str(unit), str(unit or "")):
                units[axis] = symbol
    return {"spacing": spacing, "units": units}


def unit_name(symbol: str) -> str:
    """Return a unit spelled out, as OME-Zarr wants it."""
    return _UNIT_NAMES.get(symbol, symbol)


def convert_length(value: float, unit: str, to: str) -> float:
    """Return `value` in another unit of length, or unchanged if either unit is unknown."""
    return value * _METRES[unit] / _METRES[to] if {unit, to} <= set(_METRES) else value
