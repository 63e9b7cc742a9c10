"""What Zeiss's LSM files say of a scan, as tifffile parses it.

The pinhole is left out: it is in µm behind lenses that differ between models, and are not stated.
"""

import re
from typing import Any

from ..image import Optics, positive
from ..microscopes.series import exciting_line

_TWELVE_BITS = 2  # The DataType of 16-bit samples, which only the channels tell from 12-bit ones.


def steps(info: dict[str, Any]) -> dict[str, tuple[Any, str]]:
    sizes = {axis: (info.get(f"VoxelSize{axis}", 0) * 1e6, "um") for axis in "ZYX"}
    return sizes | {"T": (info.get("TimeIntervall"), "s")}


def bits(info: dict[str, Any]) -> int:
    """Return how many bits the detectors fill, or 0 if that is unknown."""
    channels = [each for track in _tracks(info) for each in _used(track, "DataChannels")]
    stated = max((int(each.get("BitsPerSample", 0)) for each in channels), default=0)
    return stated or 12 * (info.get("DataType") == _TWELVE_BITS)


def optics(info: dict[str, Any]) -> tuple[Optics, ...]:
    """Return each channel's. If the detectors do not add up, any of the lasers may be its own."""
    # The objective has only a name, such as "C-Apochromat 40x/1.20 W Korr".
    objective = str(info.get("ScanInformation", {}).get("Objective", ""))
    found = re.search(r"x\s*/\s*(\d[.,]\d+)(.*)", objective)
    na, medium = (found[1].replace(",", "."), found[2]) if found else (None, "")
    medium = re.sub(r"\bW\b", "water", medium)

    count = int(info.get("DimensionChannels", 1))
    detectors = [
        (detector, [line.get("Wavelength") for line in _used(track, "IlluminationChannels")])
        for track in _tracks(info)
        for detector in _used(track, "DetectionChannels")
    ]
    if len(detectors) != count:
        detectors = [({}, [line for _, lines in detectors for line in lines])] * count
    names = dict(enumerate(info.get("ChannelColors", {}).get("ColorNames", ())))
    bands = dict(enumerate(info.get("ChannelWavelength", ())))
    channels = []
    for index, (detector, lasers) in enumerate(detectors):
        ends = [detector.get(f"SpiWavelength{end}") for end in ("Start", "Stop")]
        middle = _middle([1e9 * metres for metres in bands.get(index, ())]) or _middle(ends)
        name = detector.get("DyeName") or names.get(index)
        excitation = exciting_line(lasers, middle)
        channels.append(
            Optics.stated(name, medium, na=na, wavelength=middle, excitation=excitation)
        )
    return tuple(channels)


def _middle(band: list[Any]) -> float | None:
    return sum(band) / 2 if len(band) == 2 and all(map(positive, band)) else None


def _tracks(info: dict[str, Any]) -> list[dict[str, Any]]:
    tracks = _used(info.get("ScanInformation", {}), "Tracks")
    return [track for track in tracks if not track.get("IsBleachTrack")]


def _used(holder: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return the entries that are switched on. The format spells that key in two ways."""
    return [each for each in holder.get(key, ()) if each.get("Acquire", each.get("Aquire", 1))]
