"""An image with what its file says about it."""

import dataclasses
from collections.abc import Callable, Mapping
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

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12}
_METRES |= {"angstrom": 1e-10, "inch": 0.0254}
# The refractive index of each immersion medium, for files that only name it.
_MEDIA = {"air": 1.0, "dry": 1.0, "water": 1.333, "glyc": 1.47, "sil": 1.406, "oil": 1.518}
_UNIT_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "pm": "picometer",
    "s": "second",
    "ms": "millisecond",
    "min": "minute",
    "h": "hour",
}
_UNIT_SYMBOLS = {name: symbol for symbol, name in _UNIT_NAMES.items()} | {
    **dict.fromkeys(["µm", "μm", "\\u00B5m", "\\u00b5m", "micron", "microns"], "um"),
    **dict.fromkeys(["Å", "Å", "\\u00C5", "Angstrom"], "angstrom"),
    **dict.fromkeys(["pixel", "pixels", "reference frame"], ""),
    "in": "inch",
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
        pinhole: A confocal pinhole's diameter at the specimen, in Airy units of the emitted light.
    """

    name: str | None = None
    na: float | None = None
    index: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    pinhole: float | None = None

    @classmethod
    def stated(cls, name: Any = None, medium: Any = None, **numbers: Any) -> "Optics":
        """Take a header's values, where 0 or nonsense means unknown. `medium` implies an index."""
        known = {key: positive(value) for key, value in numbers.items()}
        implied = (index for word, index in _MEDIA.items() if word in str(medium).lower())
        known["index"] = known.get("index") or next(implied, None)
        return cls(str(name) if name else None, **known)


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
        saturation: The value at which the detector clips, if the file states it. The largest
            value of the samples' type is no such statement.
        header: What only one format understands, under that format's own keys.
        optics: One for each channel, if the file describes them.
        variance: That of each sample's noise, in the data's units squared, if the file has it.
        mask: True where the file calls a sample valid, if it flags any. It has the data's shape.
        encoding: How the values relate to light: "linear", "srgb", or a gamma such as 2.2.
        mosaic: The pattern, such as "RGGB", if neighbouring pixels lie under different filters.
    """

    data: Any
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    stored: np.dtype | None = None
    saturation: float | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    optics: tuple[Optics, ...] = ()
    variance: Any = None
    mask: Any = None
    encoding: str | float = "linear"
    mosaic: str | None = None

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


def transposed(image: Image, order: str) -> Image:
    """Return a view with the axes in `order` last, and any others before them as they were."""
    moved = sorted(range(len(image.axes)), key=lambda i: order.find(image.axes[i]))
    return _with_arrays(image, "".join(image.axes[i] for i in moved), lambda a: a.transpose(moved))


def relabelled(image: Image, axes: str) -> Image:
    """Return the image under other letters. Those of axes of length 1 may be left out."""
    shape = image.data.shape
    if len(axes) != len(shape) and len(axes) == sum(n > 1 for n in shape):
        letters = iter(axes)
        axes = "".join(next(letters) if n > 1 else "N" for n in shape)
    kept = {old for old, new in zip(image.axes, axes, strict=False) if old == new}
    image = dataclasses.replace(
        image,
        axes=axes,
        spacing={axis: step for axis, step in image.spacing.items() if axis in kept},
        units={axis: unit for axis, unit in image.units.items() if axis in kept},
    )
    if image.length("S") > 4:
        raise ValueError(f"S is for up to 4 colour samples, not {image.length('S')}; use C")
    return image


def spatial_axes(image: Image) -> str:
    """Return the letters of the axes that a PSF blurs. A scan of one line in depth has ZX."""
    if image.length("Z") == 1:
        return "".join(axis for axis in "YX" if axis in image.axes)
    return "".join(axis for axis in "ZYX" if image.length(axis) > 1)


def with_rows(image: Image) -> Image:
    """Return a line, or a section in depth, with a Y of length 1, for formats that store planes."""
    if "Y" in image.axes or "X" not in image.axes:
        return image
    index = (*[slice(None)] * image.axes.index("X"), None)
    return _with_arrays(image, image.axes.replace("X", "YX"), lambda array: array[index])


def cropped(image: Image, window: Mapping[int, slice]) -> Image:
    """Return a view of a part, given a slice for any of the axes' positions."""
    index = tuple(window.get(i, slice(None)) for i in range(len(image.axes)))
    optics = image.optics[index[image.axes.index("C")]] if "C" in image.axes else image.optics
    return dataclasses.replace(_with_arrays(image, image.axes, lambda a: a[index]), optics=optics)


def _with_arrays(image: Image, axes: str, change: Callable[[Any], Any]) -> Image:
    arrays = {name: getattr(image, name) for name in ("data", "variance", "mask")}
    arrays = {name: change(array) for name, array in arrays.items() if array is not None}
    return dataclasses.replace(image, axes=axes, **arrays)


def ceiling(image: Image) -> float | None:
    """Return the most that a sample could be: the stated saturation, or else its type's limit."""
    kind = np.dtype(image.data.dtype)
    return image.saturation or (float(np.iinfo(kind).max) if kind.kind in "ui" else None)


def stated_saturation(data: np.ndarray, bits: int) -> float | None:
    """Return where a detector of this many bits clips, if that says more than the type does."""
    is_short = data.dtype.kind == "u" and 0 < bits < 8 * data.itemsize
    return 2.0**bits - 1 if is_short and data.max() < 2**bits else None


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
    if "X" not in axes:
        raise ValueError(f"the axes {axes!r} need X")
    return axes


def positive(value: Any) -> float | None:
    """Return the size of a header's number, or None if it is 0, infinite or no number."""
    try:
        size = abs(float(value))
    except (TypeError, ValueError):
        return None
    return size if 0 < size < np.inf else None


def calibration(steps: Mapping[str, tuple[Any, Any]]) -> dict[str, Any]:
    """Turn a header's (step, unit) per axis into `Image`'s spacing and units, if they are sane."""
    spacing, units = {}, {}
    for axis, (step, unit) in steps.items():
        if axis in "TZYX" and (step := positive(step)):
            spacing[axis] = step
            if symbol := _UNIT_SYMBOLS.get(str(unit), str(unit or "")):
                units[axis] = symbol
    return {"spacing": spacing, "units": units}


def unit_name(symbol: str) -> str:
    """Return a unit spelled out, as OME-Zarr wants it."""
    return _UNIT_NAMES.get(symbol, symbol)


def convert_length(value: float, unit: str, to: str) -> float:
    """Return `value` in another unit of length, or unchanged if either unit is unknown."""
    unit = _UNIT_SYMBOLS.get(unit, unit)
    return value * _METRES[unit] / _METRES[to] if {unit, to} <= set(_METRES) else value
