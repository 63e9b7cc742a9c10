"""The distance between an image's samples, in units that can be compared between files."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from .image import Image, calibration, convert_length, positive

# Inches and centimetres are left out: files state them for printing, not for the specimen.
_LENGTHS = ("m", "mm", "um", "nm")
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


class Step(NamedTuple):
    """A length in "um", or an angle in "arcsec"."""

    size: float
    unit: str

    def finer(self, factor: int) -> "Step":
        return Step(self.size / factor, self.unit)


def steps_of(image: Image) -> dict[str, Step]:
    """Return the step along each of Z, Y and X for which the file states one."""
    # Programs that model a telescope's PSF state its scale in these cards.
    cards = image.header.get("fits", {})
    scale = positive(cards.get("PIXELSCL")) or positive(cards.get("PIXSCALE"))
    steps = dict.fromkeys("YX", Step(scale, "arcsec")) if scale else {}
    for axis, size in image.spacing.items():
        unit = image.units.get(axis, "")
        if unit in _LENGTHS:
            steps[axis] = Step(convert_length(size, unit, "um"), "um")
        elif unit in _ARCSECONDS:
            steps[axis] = Step(size * _ARCSECONDS[unit], "arcsec")
    return {axis: steps[axis] for axis in "ZYX" if axis in steps and axis in image.axes}


def with_steps(image: Image, steps: Mapping[str, Step]) -> Image:
    """Return the image with these steps in place of its own."""
    return dataclasses.replace(image, **calibration(steps))


def describe_steps(steps: Mapping[str, Step]) -> str:
    units = "/".join(dict.fromkeys(step.unit for step in steps.values()))
    return f"{' x '.join(f'{step.size:.4g}' for step in steps.values())} {units}"
