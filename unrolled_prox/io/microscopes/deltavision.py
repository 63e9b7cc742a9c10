"""DeltaVision's variant of MRC, which has channels and time, by the library mrc."""

import math
from pathlib import Path

import mrc
from mrc.lenses import D as LENSES

from ..checks import BadFile
from ..image import Image, Optics
from .series import Series, exciting_line, read_series

# Each plane's record in the extended header has at least the wavelengths if it is this long.
_INTEGERS, _FLOATS = 8, 14


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with mrc.DVFile(path) as file:
        header = file.hdr
        if math.prod(file.shape[:-2]) != header.n_sections:
            raise BadFile(f"is truncated: its {header.n_sections} planes do not fill its stacks")
        steps = {axis: (step, "um") for axis, step in zip("XYZ", file.voxel_size, strict=True)}
        optics = [_optics(file, channel) for channel in range(header.nc)]
        found = Series("", file.sizes, file.dtype, file.asarray, steps, optics)
        return read_series([found], series, max_bytes)


def _optics(file: mrc.DVFile, channel: int) -> Optics:
    header, lens = file.hdr, LENSES.get(file.hdr.lens_num, {})
    emission, excitations = getattr(header, f"wave{channel + 1}", None), []
    if file.ext_hdr and header.n_ints == _INTEGERS and header.n_floats >= _FLOATS:
        planes_between = math.prod(file.shape[file.axes.index("C") + 1 : -2])
        first = file.ext_hdr.frame(channel * planes_between)
        emission, excitations = emission or first.emWavelen, [first.exWavelen]
    # Transmitted light is given a negative wavelength.
    emission = max(emission or 0, 0)
    return Optics.stated(
        medium=lens.get("immersion"),
        na=lens.get("lensNA"),
        wavelength=emission,
        excitation=exciting_line(excitations, emission),
    )
