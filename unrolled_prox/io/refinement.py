"""Metadata for a result on a finer grid than its source's."""

import copy
import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .image import Image

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_PIXEL_IS_POINT = [1025, 0, 1, 2]
# Cards outside the WCS that state a pixel's side (1) or its area (2).
_PIXEL_CARDS = {"PIXSCALE": 1, "SECPIX": 1, "XPIXSZ": 1, "YPIXSZ": 1, "PIXAR_SR": 2, "PIXAR_A2": 2}
_PER_PIXEL = re.compile(
    r"count|\bcts?\b|adu|\bdn|data ?number|electron|\be\b|\bph(ot\w*)?\b"
    r"|jy|jansky|magg|mgy|erg|\bw\b|pix"
)
_PER_ANGLE = re.compile(r"beam|\bsr|sterad|arcs|arcm|deg|\brad|\bmas|\bmag\b")


def is_per_pixel(image: Image) -> bool:
    """Whether FITS's BUNIT is light that a pixel collects, as opposed to a surface brightness."""
    primary = [unit.header for unit in image.header.get("fits_others", ())[:1]]
    headers = [image.header.get("fits", {}), *primary[: image.header.get("fits_index", 0)]]
    unit = next((str(each["BUNIT"]).lower() for each in headers if "BUNIT" in each), "")
    return bool(_PER_PIXEL.search(unit)) and not _PER_ANGLE.search(unit)


def refined(image: Image, factors: Mapping[str, int], *, centred: bool) -> Image:
    """Return the image with voxel sizes and world coordinates that suit its finer samples.

    Args:
        image: The finer samples, with the source's metadata.
        factors: How many times finer each axis is, by letter.
        centred: Whether source pixel m covers the fine ones from factor·m on. Otherwise it lies
            at the first of them.
    """
    if max(factors.values()) == 1:
        return image
    header = dict(image.header)
    # Where the centre of the first source pixel lies, in fine pixels.
    shifts = {axis: centred * (factor - 1) / 2 for axis, factor in factors.items()}
    if "geotiff" in header:
        header["geotiff"] = _refined_map(header["geotiff"], factors, shifts)
    if "ome_zarr" in header and centred:
        header["ome_zarr"] = _moved_level(header["ome_zarr"], image.axes, factors)
    if "fits" in header:
        # FITS counts axes from 1, starting with the fastest.
        numbered = {n: factors.get(axis, 1) for n, axis in enumerate(image.axes[::-1], start=1)}
        header["fits"] = _refined_wcs(header["fits"], numbered, centred)
        side = (factors.get("X", 1) * factors.get("Y", 1)) ** 0.5
        for key, power in _PIXEL_CARDS.items():
            if type(header["fits"].get(key)) in (int, float):
                header["fits"][key] /= side**power
    spacing = {axis: step / factors.get(axis, 1) for axis, step in image.spacing.items()}
    return dataclasses.replace(image, spacing=spacing, header=header)


def _refined_map(source: Any, factors: Mapping[str, int], shifts: Mapping[str, float]) -> Any:
    """Return GeoTIFF's tags for the fine grid, where a source's raster point u is at f·u + d."""
    tags = dict(source)
    keys = np.reshape(tags.get(_GEO_KEYS, (3, []))[1], (-1, 4)).tolist()
    centre = 0 if _PIXEL_IS_POINT in keys else 0.5
    f = np.array([factors["X"], factors["Y"], 1])
    d = np.array([shifts["X"], shifts["Y"], 0]) + centre * (1 - f)
    for code, width in ((_PIXEL_SCALE, 3), (_TIE_POINTS, 6), (_TRANSFORMATION, 4)):
        if code in tags:
            rows = np.reshape(tags[code][1], (-1, width)).astype(float)
            rows[:, :3] = rows[:, :3] * f + d if code == _TIE_POINTS else rows[:, :3] / f
            if code == _TRANSFORMATION:
                rows[:, 3] -= rows[:, :3] @ d
            tags[code] = (tags[code][0], rows.ravel().tolist())
    if _RPC in tags:  # Its offsets and scales of line and sample count from a pixel's centre.
        model = list(tags[_RPC][1])
        for i, axis in enumerate("YX"):
            model[2 + i] = model[2 + i] * factors[axis] + shifts[axis]
            model[7 + i] *= factors[axis]
        tags[_RPC] = (tags[_RPC][0], model)
    return tags


def _moved_level(source: Any, axes: str, factors: Mapping[str, int]) -> Any:
    """OME-Zarr's translation is the first pixel's centre, which moves when that pixel is split."""
    attributes = copy.deepcopy(source)
    level = attributes.get("ome", attributes)["multiscales"][0]["datasets"][0]
    steps = {each["type"]: each for each in level.get("coordinateTransformations", ())}
    if "scale" in steps:
        shares = np.array([1 - 1 / factors.get(axis, 1) for axis in axes]) / 2
        old = steps.get("translation", {}).get("translation", 0)
        moved = (old - shares * steps["scale"]["scale"]).tolist()
        level["coordinateTransformations"][1:] = [{"type": "translation", "translation": moved}]
    return attributes


def _refined_wcs(source: Any, factors: Mapping[int, int], centred: bool) -> Any:
    header = source.copy()
    for n in factors:
        # A missing card has a default, which the finer grid would not match.
        if f"CRVAL{n}" in header:
            header.setdefault(f"CRPIX{n}", 0.0)
            if not any(key.startswith(f"CD{n}_") for key in header):
                header.setdefault(f"CDELT{n}", 1.0)
    for key in list(header):
        found = re.fullmatch(r"(CRPIX|CDELT|CD|PC|[AB]P?_)(\d)(?:_(\d))?[A-Z]?", key)
        if not found or type(header[key]) not in (int, float):
            continue
        name, i, j = found[1], int(found[2]), int(found[3] or 0)
        f_i, f_j = factors.get(i, 1), factors.get(j, 1)
        if name == "CRPIX":
            header[key] = (header[key] - 1) * f_i + 1 + centred * (f_i - 1) / 2
        elif name in ("CDELT", "CD", "PC"):
            header[key] *= {"CDELT": 1 / f_i, "CD": 1 / f_j, "PC": f_i / f_j}[name]
        else:  # SIP distortion: the term in uⁱvʲ of a shift along u (A) or v (B), all in pixels.
            along = factors[1 if name[0] == "A" else 2]
            header[key] *= along / (factors[1] ** i * factors[2] ** j)
    if any(key.startswith(("CPDIS", "D2IM")) for key in header):
        warnings.warn("the distortion tables still describe the coarse grid", stacklevel=3)
    return header
