"""A table with one sample in each row, such as x, y and value."""

import re

import numpy as np

from .checks import BadFile
from .image import Image, calibration

_AXES = {"x": "X", "col": "X", "column": "X", "y": "Y", "row": "Y", "z": "Z", "plane": "Z"}
_AXES |= {"r": "R", "radius": "R"}
_COORDINATE = re.compile(rf"d?({'|'.join(_AXES)})(?:pos|pix)?(?:[\W_]+([^\W\d_]*).*)?", re.I)
_VALUE = re.compile("val|int|psf|flux|count|weight", re.I)
_MAX_SAMPLES = 1 << 24


def on_grid(heading: list[str], numbers: np.ndarray) -> Image | None:
    """Return the image that the rows describe, or None if the table is a plain grid of values.

    Samples that are not listed are 0. If the coordinates go below 0, their origin is the centre.
    """
    # Where spaces separate the cells, a unit in brackets has become a cell of its own.
    names = re.sub(r"\0(?=[(\[])", " ", "\0".join(heading)).split("\0")[-numbers.shape[1] :]
    found = {i: match for i, name in enumerate(names) if (match := _COORDINATE.fullmatch(name))}
    if len(found) == numbers.shape[1]:
        found.popitem()  # In "x, y, z" the last is the value.
    columns = {_AXES[match[1].lower()]: i for i, match in found.items()}
    axes = "".join(axis for axis in "ZYXR" if axis in columns)
    is_named = len(names) == numbers.shape[1] and len(columns) == len(found)
    if not (is_named and ("YX" in axes or (axes and len(names) == 2))):
        _refuse_unnamed_grid(names, numbers)
        return None

    listed = f"has the columns {', '.join(names)}"
    others = [i for i in range(len(names)) if i not in found]
    values = others if len(others) == 1 else [i for i in others if _VALUE.match(names[i])]
    if len(values) != 1 or axes not in ("X", "YX", "ZYX"):
        raise BadFile(f"{listed}; a list of samples needs x, y, perhaps z, and one named value")
    try:
        indices, lengths, steps = zip(
            *(_indices(numbers[:, columns[a]]) for a in axes), strict=True
        )
    except BadFile as error:
        raise BadFile(f"{listed}, but {error}") from None
    if np.prod(lengths, dtype=float) > _MAX_SAMPLES:
        raise BadFile(f"{listed}, whose coordinates span an enormous grid")
    if np.unique(indices, axis=1).shape[1] < len(numbers):
        raise BadFile(f"{listed}, and lists a position twice")
    data = np.zeros(lengths)
    data[indices] = numbers[:, values[0]]
    units = {a: (step, found[columns[a]][2]) for a, step in zip(axes, steps, strict=True)}
    return Image(data, axes, **calibration({a: pair for a, pair in units.items() if pair[1]}))


def _indices(coordinates: np.ndarray) -> tuple[np.ndarray, int, float]:
    """Return each coordinate's index on an even grid, the grid's length, and its step."""
    if not np.isfinite(coordinates).all():
        raise BadFile("a coordinate is not finite")
    low, span = coordinates.min(), np.ptp(coordinates)
    if span == 0:
        return np.zeros(len(coordinates), int), 1, 0.0
    gaps = np.diff(np.unique(coordinates))
    # Printed coordinates are rounded, so the step is taken from the whole span.
    step = span / np.rint(gaps / gaps.min()).sum()
    places = (coordinates - low) / step
    if np.abs(places - np.rint(places)).max() > 0.1 or places.max() > 10 * len(gaps) + 100:
        raise BadFile("the coordinates are not evenly spaced")
    length, origin = round(places.max()) + 1, round(-low / step)
    if not 0 < origin < length or origin == length // 2 or abs(origin + low / step) > 0.1:
        return np.rint(places).astype(int), length, step
    reach = max(origin, length - 1 - origin)
    return np.rint(places).astype(int) + reach - origin, 2 * reach + 1, step


def _refuse_unnamed_grid(names: list[str], numbers: np.ndarray) -> None:
    """Raise if the first columns are plainly coordinates: nothing says which of them is x."""
    for count in range(2, min(4, numbers.shape[1])):
        coordinates = numbers[:, :count]
        lengths = [len(np.unique(column)) for column in coordinates.T]
        positions = len(np.unique(coordinates, axis=0))
        if min(lengths) > 2 and positions == len(numbers) > max(8, np.prod(lengths) / 2):
            shown = f" ({', '.join(names[:count])})" * (len(names) == numbers.shape[1])
            raise BadFile(
                f"its first {count} columns{shown} look like coordinates; name the columns in a "
                f"first line, such as {','.join('xyz'[:count])},value"
            )
