"""Nikon's ND2, by the library nd2. Each stage position is a series."""

import functools
import math
import re
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..checks import BadFile
from ..image import Image, Optics
from .series import Series, exciting_line, read_series


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with nd2.ND2File(path) as file:
        if not file.is_legacy and not file.attributes.sequenceCount:
            raise BadFile("is truncated or holds no image")
        channels = getattr(file.metadata, "channels", None) or []
        loops: dict[str, Any] = {loop.type: loop.parameters for loop in file.experiment}
        steps = {"T": (getattr(loops.get("TimeLoop"), "periodMs", 0) / 1000, "s")}
        for volume in (channel.volume for channel in channels[:1]):
            known = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
            steps |= {axis: (step, "um") for axis, step, is_known in known if is_known}
        names = [point.name or "" for point in getattr(loops.get("XYPosLoop"), "points", [])]
        notes = " ".join(map(str, getattr(file, "text_info", {}).values()))
        lasers = re.findall(r"Laser Wavelength\}?:\s*([\d.]+)", notes)
        found = [
            Series(
                names[position] if position < len(names) else "",
                {axis: n for axis, n in file.sizes.items() if axis != "P"},
                file.dtype,
                functools.partial(_samples, file, position),
                steps,
                [_optics(channel, lasers) for channel in channels],
                file.attributes.bitsPerComponentSignificant,
            )
            for position in range(file.sizes.get("P", 1))
        ]
        return read_series(found, series, max_bytes)


def _samples(file: Any, position: int) -> np.ndarray:
    data = file.asarray(position if "P" in file.sizes else None)
    # Colour is stored as blue, green, red, but for the JPEG 2000 of old files.
    return data[..., ::-1] if file.sizes.get("S") == 3 and not file.is_legacy else data


def _optics(channel: Any, lasers: list[str]) -> Optics:
    scope, emission = channel.microscope, channel.channel.emissionLambdaNm
    na = scope.objectiveNumericalAperture
    # This zoom is the lens after the objective, not the scanner's, so it enlarges the Airy disk.
    magnification = (scope.objectiveMagnification or 0) * (scope.zoomMagnification or 1)
    # The stated excitation may be a dye's peak, or the first laser for every channel.
    stated = [channel.channel.excitationLambdaNm]
    pinhole = None
    if na and magnification and emission and scope.pinholeDiameterUm:
        pinhole = scope.pinholeDiameterUm / (magnification * 1.22e-3 * emission / na)
    return Optics.stated(
        channel.channel.name,
        na=na,
        index=scope.immersionRefractiveIndex,
        wavelength=emission,
        excitation=exciting_line(lasers, emission) or exciting_line(stated, emission or math.inf),
        pinhole=pinhole,
    )
