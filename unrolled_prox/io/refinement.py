"""Metadata for a result on a finer grid than its source's."""

import copy
import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import exif
from .image import Image

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_PIXEL_IS_POINT = [1025, 0, 1, 2]
# Cards outside the WCS that state a pixel's side (1) or its area (2).
_PIXEL_CARDS = dict.fromkeys(["PIXSCALE", "PIXELSCL", "SECPIX", "XPIXSZ", "YPIXSZ"], 1)
_PIXEL_CARDS |= {"PIXAR_SR": 2, "PIXAR_A2": 2}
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
    if "mrc" in header and centred:
        header["mrc"] = _moved_origin(header["mrc"], image, factors)
    if "imagej" in header:
        header["imagej"] = _refined_imagej(header["imagej"], factors, shifts)
    if "ome" in header and (bare := header["ome"].without_regions()):
        header["ome"] = bare
        _warn_of_loss("OME's regions of interest")
    if "exif" in header and (block := exif.without_places(header["exif"])):
        header["exif"] = block
        _warn_of_loss("EXIF's place of the subject")
    if "fits" in header:
        from .fits.coordinates import refined_units

        # FITS counts axes from 1, starting with the fastest.
        numbered = {n: factors.get(axis, 1) for n, axis in enumerate(image.axes[::-1], start=1)}
        header, lost = refined_units(header, numbered, centred)
        if lost:
            _warn_of_loss(", ".join(lost))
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


def _refined_imagej(
    source: Any, factors: Mapping[str, int], shifts: Mapping[str, float]
) -> dict[str, Any]:
    """ImageJ's origin is in pixels from the first one's corner, and so are its drawn regions."""
    settings = {key: value for key, value in source.items() if key not in ("ROI", "Overlays")}
    if len(settings) < len(source):
        _warn_of_loss("ImageJ's selection and overlays")
    for axis, factor in factors.items():
        if isinstance(origin := settings.get(key := f"{axis.lower()}origin"), int | float):
            settings[key] = (origin - 0.5) * factor + 0.5 + shifts[axis]
    return settings


def _moved_origin(source: Any, image: Image, factors: Mapping[str, int]) -> Any:
    """MRC's origin is the first voxel's place in ångströms, which moves when that is split."""
    from .mrc import cell_axes

    header = source.copy()
    for axis, along in cell_axes(header).items():
        (metres,) = image.voxel_size(axis) or (0,)
        header.origin[along] -= metres * 1e10 * (1 - 1 / factors.get(axis, 1)) / 2
    return header


def _warn_of_loss(what: str) -> None:
    warnings.warn(f"left out, as they describe the coarse grid: {what}", stacklevel=4)
