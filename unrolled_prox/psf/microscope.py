"""What a fluorescence microscope's PSF depends on, from a spec such as `widefield:na=1.4`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._checks import require
from .._text import suggestion

# Each key's meaning, its unit, and the range outside which it must be a mistake.
_KEYS = {
    "na": ("the numerical aperture", "", 0.01, 2),
    "wavelength": ("that of the emitted light", "nm", 150, 3000),
    "index": ("the immersion's refractive index", "", 1, 2.5),
    "sample": ("the sample's refractive index", "", 1, 2.5),
    "depth": ("the distance from the coverslip", "um", -2000, 2000),
    "first": ("the first plane's distance from the coverslip", "um", -2000, 2000),
    "voxel": ("the voxel size, as ZxYxX", "um", 0.001, 1000),
    "excitation": ("the exciting light's wavelength", "nm", 150, 3000),
    "pinhole": ("its diameter in Airy units", "", 0, 10),
    "sheet": ("the light sheet's full width at half maximum", "um", 0.1, 200),
    "pitch": ("the distance between the disk's holes, in Airy units", "", 1, 20),
    "depletion": ("the depleting light's wavelength", "nm", 150, 3000),
    "saturation": ("the doughnut's crest over the intensity that halves the glow", "", 0, 300),
}
_COMMON = ("na", "wavelength", "index", "sample", "depth", "first", "voxel")
KINDS = {
    "widefield": _COMMON,
    "confocal": (*_COMMON, "excitation", "pinhole"),
    "lightsheet": (*_COMMON, "sheet"),
    "spinningdisk": (*_COMMON, "excitation", "pinhole", "pitch"),
    "twophoton": ("na", "excitation", *_COMMON[2:]),
    "sted": (*_COMMON, "excitation", "pinhole", "depletion", "saturation"),
}
# The keys that have no usual value, with one for an example.
_NEEDED = {"na": 1.4, "wavelength": 520, "sheet": 3, "depletion": 592, "saturation": 10}
# Air, water and oil, each with the largest aperture that is usual in it.
_IMMERSIONS = ((0.99, 1.0), (1.27, 1.333), (math.inf, 1.515))
_STOKES_RATIO = 0.93  # Excitation over emission, for common dyes.
_HOLES_APART = 5  # In their diameters: 50 µm holes, 250 µm apart, on the common disks.


@dataclass(frozen=True)
class Microscope:
    """One channel's optics. The attributes are the keys of a spec, in the same units.

    With `first`, the depth follows the planes of a stack. It is None if one depth was given.
    """

    kind: str
    na: float
    wavelength: float
    index: float
    sample: float
    depth: float
    voxel: tuple[float, ...]
    excitation: float
    pinhole: float
    sheet: float
    pitch: float
    depletion: float
    saturation: float
    assumed: tuple[str, ...] = ()
    first: float | None = None

    @classmethod
    def of(cls, kind: str, known: Mapping[str, Any]) -> "Microscope":
        """Complete what is known with usual values, or raise a message that names what is not."""
        given = {key: known[key] for key in KINDS[kind] if known.get(key) is not None}
        examples = {key: value for key, value in _NEEDED.items() if key in KINDS[kind]}
        examples |= {} if "wavelength" in examples else {"excitation": 920}
        if missing := [key for key in (*examples, "voxel") if key not in given]:
            wanted = ", ".join(f"{key}= ({_meaning(key)})" for key in missing)
            wanted += " or --spacing" * ("voxel" in missing)
            example = "".join(f"{key}={value}," for key, value in examples.items())
            raise ValueError(
                f"the {kind} PSF needs {wanted}, which neither its spec nor the image states; a "
                f"whole spec reads {kind}:{example}voxel=0.25x0.1x0.1"
            )
        for key, value in given.items():
            _check(key, value)
        index = given.get("index", next(n for most, n in _IMMERSIONS if given["na"] <= most))
        require(
            given["na"] < index,
            f"the numerical aperture {given['na']:g} must be below the immersion's refractive "
            f"index, {index:g}; give index= (air 1, water 1.333, oil 1.515)",
        )
        for key in ("depth", "first"):
            require(
                "sample" in given or not given.get(key),
                f"{key}= matters only with sample=, the sample's refractive index; give that too",
            )
        require(
            not {"depth", "first"} <= given.keys(),
            "give depth= for one PSF, or first= for one that follows the planes, not both",
        )
        # Two photons reach the band of one of half their wavelength.
        wavelength = given.get("wavelength") or given["excitation"] / 2
        usual = {"index": index, "excitation": _STOKES_RATIO * wavelength, "pinhole": 1.0}
        usual["pitch"] = _HOLES_APART * given.get("pinhole", 1.0)
        require(
            kind != "spinningdisk" or 0 < given.get("pinhole", 1) < given.get("pitch", math.inf),
            "a spinning disk's pinhole= must be above 0, and under its pitch=",
        )
        assumed = tuple(key for key in usual if key in KINDS[kind] and key not in given)
        ideal = {"sample": index, "sheet": math.inf, "wavelength": wavelength}
        ideal |= {"depletion": math.inf, "saturation": 0.0, "depth": given.get("first", 0.0)}
        ideal |= {} if "depth" in given else {"first": 0.0}
        return cls(kind, **(usual | ideal | given), assumed=assumed)

    def __str__(self) -> str:
        unused = ("voxel", "first" if self.first is None else "depth")
        keys = [key for key in KINDS[self.kind] if key not in unused]
        if self.sample == self.index:
            keys = [key for key in keys if key not in ("sample", "depth", "first")]
        listed = ",".join(f"{key}={getattr(self, key):.4g}" for key in keys)
        return f"{self.kind}:{listed}" + f" ({', '.join(self.assumed)} assumed)" * any(self.assumed)


def settings_of(kind: str, text: str) -> dict[str, Any]:
    """Parse the `key=value,...` that follows the colon of a spec."""
    settings: dict[str, Any] = {}
    # A comma that is not followed by a name lies inside a voxel size.
    for part in filter(str.strip, re.split(r",(?!\s*[\d.])", text.lower().replace("µ", "u"))):
        key, equals, value = (word.strip() for word in part.partition("="))
        require(
            bool(equals), f"the {kind} PSF takes named values, as in {kind}:na=1.4; not {part!r}"
        )
        require(key in KINDS[kind], f"a {kind} PSF has no {key!r}; {suggestion(key, KINDS[kind])}")
        require(key not in settings, f"the {kind} PSF gives {key}= twice")
        try:
            numbers = tuple(map(float, re.split("[x,]", value.removesuffix(_KEYS[key][1]))))
        except ValueError:
            numbers = ()
        require(
            len(numbers) in ((2, 3) if key == "voxel" else (1,)),
            f"cannot read {key}={value}; it is {_meaning(key)}",
        )
        settings[key] = numbers if key == "voxel" else numbers[0]
        _check(key, settings[key])
    return settings


def _meaning(key: str) -> str:
    meaning, unit = _KEYS[key][:2]
    return f"{meaning}, in {unit}" if unit else meaning


def _check(key: str, value: float | tuple[float, ...]) -> None:
    low, high = _KEYS[key][2:]
    for number in value if isinstance(value, tuple) else [value]:
        require(
            low <= number <= high,
            f"{key}= is {_meaning(key)}, from {low:g} to {high:g}; not {number:g}",
        )
