"""What a FITS header says of its axes: their meaning, from CTYPE, and their steps."""

import math
import re
from typing import Any

from ..image import UNKNOWN, positive, unlabelled_axes

TYPES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "S": "RGB", "C": "CHANNEL", "N": "INDEX"}
_SPECTRAL = "WAVE AWAV FREQ ENER WAVN VRAD VOPT ZOPT VELO FELO BETA LAMBDA WAVELENGTH VELOCITY BAND"
_LETTERS = (
    {name: letter for letter, name in TYPES.items()}
    | dict.fromkeys(_SPECTRAL.split(), "C")
    | dict.fromkeys(["UTC", "TAI", "TT", "TDB", "TCB", "TCG", "UT1", "GPS", "MJD", "JD"], "T")
    | dict.fromkeys(["", "LINEAR", "PIXEL", "PIXELS"], UNKNOWN)
    | {"STOKES": "N"}
)
_CELESTIAL = re.compile(r"(RA|DEC|.LON|.LAT|..LN|..LT)(-|$)")


def numbered(axes: str) -> list[tuple[int, str]]:
    """FITS counts axes from 1, starting with the fastest."""
    return list(enumerate(reversed(axes), start=1))


def axes_of(header: Any, shape: tuple[int, ...]) -> str:
    """Return a letter per axis. The plane is the sky's, or the fastest that is not a spectrum's."""
    types = [_type(header, n) for n in range(len(shape), 0, -1)]
    letters = [_LETTERS.get(name.split("-")[0]) for name in types]
    if "X" in letters and {"Y", "Z"} & set(letters):
        return "".join(letter or "N" for letter in letters)
    if len(shape) <= 2:
        return unlabelled_axes(shape)
    everything = range(len(shape))
    sky = [i for i in everything if _CELESTIAL.match(types[i])]
    unclaimed = [i for i in everything if letters[i] in (None, UNKNOWN, "X", "Y")]
    plane = next(each[-2:] for each in (sky, unclaimed, everything) if len(each) > 1)
    # Programs for colour cameras save red, green and blue as three planes, and seldom say so.
    if shape[:-2] == (3,) and not types[0]:
        letters[0] = "S"
    axes = ""
    for i, letter in enumerate(letters):
        if i in plane:
            axes += "YX"[i == plane[1]]
        else:
            is_taken = letter is None or letter in "YX" or letter in axes.replace(UNKNOWN, "")
            axes += "N" if shape[i] == 1 or is_taken else letter or "N"
    return axes


def steps_of(header: Any, axes: str) -> dict[str, tuple[Any, Any]]:
    """Return each axis's (step, unit): its column's length in CD, or else in CDELT times PC."""
    has_cd = any(re.fullmatch(r"CD\d_\d", key) for key in header)

    def element(i: int, j: int) -> float:
        if has_cd:
            return positive(header.get(f"CD{i}_{j}")) or 0
        rotation = positive(header.get(f"PC{i}_{j}", i == j)) or 0
        return rotation * (positive(header.get(f"CDELT{i}", f"PC{i}_{j}" in header)) or 0)

    plane = [n for n, axis in numbered(axes) if axis in "YX"]
    return {
        axis: (
            math.hypot(*(element(i, n) for i in (plane if n in plane else [n]))),
            header.get(f"CUNIT{n}") or ("deg" if _CELESTIAL.match(_type(header, n)) else ""),
        )
        for n, axis in numbered(axes)
    }


def _type(header: Any, n: int) -> str:
    return str(header.get(f"CTYPE{n}", "")).strip().upper()
