"""The attributes of a bare Zarr array: its axes' names and its voxel size, as programs put them."""

from typing import Any

from ..image import AXES, UNKNOWN, Image, calibration, unlabelled_axes

_AXIS_NAMES = {"time": "T", "channel": "C", "band": "C", "rgb": "S", "q": UNKNOWN}
_AXIS_NAMES |= {axis.lower(): axis for axis in AXES}
# Where other programs keep a voxel size, and the unit that the key implies.
_SIZE_KEYS = {"voxel_size": "", "resolution": "", "element_size_um": "um"}


def letters(names: Any, shape: tuple[int, ...]) -> str:
    """Return the axes that these names stand for. A caret marks one that is not spatial."""
    axes = "".join(_AXIS_NAMES.get(str(n).lower().rstrip("^"), UNKNOWN) for n in names or ())
    return axes if len(axes) == len(shape) and "X" in axes else unlabelled_axes(shape)


def described(array: Any) -> Image:
    attributes: dict[str, Any] = dict(array.attrs)
    names = attributes.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    axes = letters(names or attributes.get("axis_names"), array.shape)
    steps = attributes.pop("voxel_size") if _is_ours(attributes.get("voxel_size")) else {}
    for key in (key for key in _SIZE_KEYS if key in attributes and not steps):
        sizes = attributes[key]
        if set(axes) == {UNKNOWN} and isinstance(sizes, list) and len(sizes) == 3:
            axes = axes[:-3] + "ZYX"
        units = _by_axis(attributes.get("units", attributes.get("unit")), axes)
        steps = {a: (s, _SIZE_KEYS[key] or units.get(a)) for a, s in _by_axis(sizes, axes).items()}
    header = {"zarr": attributes, "zarr_format": array.metadata.zarr_format}
    return Image(array, axes, header=header, **calibration(steps))


def attributes_of(image: Image) -> dict[str, Any]:
    """Return the source's attributes with the image's voxel size, in the source's own form."""
    attributes = dict(image.header.get("zarr", {}))
    for key in _SIZE_KEYS.keys() & attributes.keys():
        old = _by_axis(attributes[key], image.axes)
        new = {axis: image.spacing.get(axis, step) for axis, step in old.items()}
        if new != old and isinstance(attributes[key], dict):
            attributes[key] = {k: new.get(k.upper(), v) for k, v in attributes[key].items()}
        elif new != old:
            attributes[key] = list(new.values())
    if image.spacing and "voxel_size" not in attributes:
        steps = {axis: [step, image.units.get(axis, "")] for axis, step in image.spacing.items()}
        attributes["voxel_size"] = steps
    return attributes


def _is_ours(sizes: Any) -> bool:
    """We write {"X": [0.1, "um"], ...}."""
    return isinstance(sizes, dict) and all(
        axis in AXES and isinstance(step, list) and len(step) == 2 for axis, step in sizes.items()
    )


def _by_axis(values: Any, axes: str) -> dict[str, Any]:
    """Match axes with one value for all of space, values by name, or a list in their order."""
    space = [axis for axis in axes if axis in "ZYX"]
    if isinstance(values, dict):
        return {name.upper(): value for name, value in values.items() if name.upper() in [*axes]}
    if not isinstance(values, list):
        return dict.fromkeys(space, values)
    covered = next((each for each in (space, [*axes]) if len(each) == len(values)), [])
    return dict(zip(covered, values, strict=False))
