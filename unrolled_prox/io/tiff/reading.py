"""Open a TIFF, choose its series, and gather what its dialect says about it."""

import dataclasses
import glob
import json
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile

from .. import exif
from ..checks import BadFile, check_header, choose_series
from ..depth import SCALE_NOTE
from ..formats import CAMERA_RAW
from ..image import Image, Optics, calibration, stated_saturation
from . import imagej, lsm, ome, samples, tags

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_DAMAGE = re.compile(
    r"invalid (page )?offset|invalid offset to|missing \d|missing data|are missing|corrupted"
    r"|TiffTag 270 .*invalid value offset"
    r"|failed to (read|reshape)|series (metadata )?(invalid|does not match|cannot)"
)


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with _refusing_damage(), _open(path, max_bytes) as file:
        index = _choose(file.series, series)
        chosen = file.series[index]
        page = chosen.keyframe
        samples.check_readable(page)
        check_header(chosen.shape, chosen.dtype, max_bytes)
        check_header(page.chunks, chosen.dtype, max(max_bytes, 1 << 26))
        _check_complete(chosen)
        header = tags.header_of(page)
        header["white_is_zero"] = samples.is_shown_inverted(page)
        dialect, steps, optics = _dialect(file, index)
        stored, axes = samples.decoded(chosen), samples.axes_of(chosen)
        if "C" not in axes and _holds_dyes(dialect, optics, page.samplesperpixel):
            axes = axes.replace("S", "C")
        gaps = _no_data(stored, page, header)
        is_measured = bool({"ome", "imagej"} & set(dialect)) or file.is_lsm
        data, axes, bits = samples.intensities(stored, axes, chosen, is_measured=is_measured)
        if page.samplesperpixel > 1 and "S" not in axes and not is_measured:
            header["tiff_samples"] = (page.photometric, page.extrasamples)
        mask = _mask(file.series, axes, data.shape)
        detector_bits = lsm.bits(file.lsm_metadata or {})

    header |= dialect
    bits = ("ome" in header and header["ome"].significant_bits()) or detector_bits or bits
    kind, saturation = data.dtype, stated_saturation(data, bits)
    if gaps is not None:
        data = data.astype(np.result_type(data, np.float32))
        data[gaps] = np.nan
    if line := _straight_line(header.get("imagej", {}), page.software):
        offset, slope = line
        kind = kind if slope == 1 else np.dtype(np.float32)
        data = offset + slope * data.astype(np.float32)
        saturation = offset + slope * saturation if saturation and slope > 0 else None
    orientation = int(page.tags.valueof(tags.ORIENTATION, 1))
    if orientation != 1 and (is_measured or header["geotiff"]):
        # Fiji and GDAL ignore the tag, so their coordinates need the samples as they are stored.
        header["tiff_tags"][tags.ORIENTATION], orientation = (3, [orientation]), 1
    image = Image(
        data,
        axes,
        stored=kind,
        saturation=saturation,
        header={key: value for key, value in header.items() if value or key == "nodata"},
        mask=mask,
        encoding=exif.encoding_of(header, is_jpeg=page.compression in (6, 7)),
        mosaic=None if "S" in axes else _mosaic(page),
        **calibration({axis: step for axis, step in steps.items() if axis in axes}),
    )
    if len(optics) == image.length("C") and any(each != Optics() for each in optics):
        image = dataclasses.replace(image, optics=optics)
    return exif.upright(image, orientation)


def companions(path: Path) -> set[Path]:
    """Return the other files of the set that this one belongs to, from its first page alone."""
    files: set[Path] = set()
    if found := re.match("(.*(_MMStack|NDTiffStack))", path.name):
        files = set(path.parent.glob(f"{glob.escape(found[1])}*.tif"))
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        xml = file.ome_metadata
    return files | (ome.whole_xml(xml, path.parent)[1] if xml else set())


def _open(path: Path, max_bytes: float) -> tifffile.TiffFile:
    options: dict[str, Any] = {}
    with tifffile.TiffFile(path) as file:
        if file.is_dng:
            raise BadFile(f"is {CAMERA_RAW}")
        if file.is_ome:
            try:
                xml, files = ome.whole_xml(file.ome_metadata or "", path.parent)
            except ParseError as error:
                warnings.warn(f"its OME-XML is malformed ({error}), and is ignored", stacklevel=2)
                return tifffile.TiffFile(path, is_ome=False)
            room = sum(each.stat().st_size for each in {path, *files} if each.is_file())
            ome.check_claims(xml, room, max_bytes)
            options = {"omexml": xml}
        # A stack that tifffile saved plane by plane is marked as that many separate images.
        elif file.is_shaped and (_is_outdated(file) or len(file.series) == len(file.pages) > 1):
            options = {"is_shaped": False}
    return tifffile.TiffFile(path, **options)


def _is_outdated(file: Any) -> bool:
    """Whether an editor kept tifffile's note of the shape, though it cropped or took one page."""
    page = file.pages.first
    if not page.shaped_description.startswith("{"):
        return False
    note = json.loads(page.shaped_description)
    noted, own = ([n for n in shape if n > 1] for shape in (note["shape"], page.shape))
    is_alone = len(file.pages) == 1 and not note.get("truncated")
    return own != (noted if is_alone else noted[len(noted) - len(own) :])


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with part of the stack. We stop."""
    damage: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        # Micro-Manager's comments and display settings are often missing, and never needed.
        if (found := _DAMAGE.search(record.getMessage())) and "read_micro" not in found.string:
            damage.append(record.getMessage()[found.start() :])
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(note)
        if damage:
            raise BadFile(f"is truncated or damaged ({damage[0]})")


def _choose(found: list[Any], series: str | None) -> int:
    # Instruments add thumbnails and masks, which are no candidates.
    pages = [each.keyframe for each in found]
    full = [i for i, page in enumerate(pages) if not (page.is_reduced or page.is_mask)]
    if series is None and len(full) == 1:
        return full[0]
    return choose_series([each.name for each in found], [each.shape for each in found], series)


def _check_complete(series: Any) -> None:
    for page in series.pages:
        if page is None:
            raise BadFile("is truncated, or a file of its series is missing")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends, default=0) > page.parent.filehandle.size:
            raise BadFile("is truncated: its samples run past the end of the file")


def _dialect(file: Any, index: int) -> tuple[dict[str, Any], dict[str, Any], tuple[Optics, ...]]:
    """Return the header's entries, each axis's (step, unit), and the optics."""
    kind, page = file.series[index].kind, file.series[index].keyframe
    header: dict[str, Any] = {}
    steps: dict[str, Any] = _resolution(page)
    optics: tuple[Optics, ...] = ()
    if file.is_imagej and kind != "ome":
        header["imagej"] = dict(file.imagej_metadata or {})
        steps = imagej.steps(header["imagej"], steps)
    if kind == "ome" or (kind == "mmstack" and "<Pixels" in (file.ome_metadata or "")):
        header["ome"] = described = ome.Description(file.ome_metadata, index)
        steps, optics = steps | described.steps(), described.optics()
    elif kind == "shaped":
        steps |= _own_steps(file.shaped_metadata[index].get("voxel_size"))
    elif kind == "lsm":
        info = file.lsm_metadata or {}
        steps, optics = lsm.steps(info), lsm.optics(info)
    if file.is_micromanager or kind in ("mmstack", "ndtiff"):
        recorded, channels = imagej.micromanager(file)
        steps, optics = steps | recorded, optics or channels
    # Another dialect's description would make readers expect that dialect's layout.
    is_plain = kind in ("generic", "uniform", "shaped") and not (header or page.is_ome)
    if is_plain and page.description != page.shaped_description:
        header["description"] = page.description
    return header, steps, optics


def _straight_line(settings: dict[str, Any], software: str) -> tuple[float, float] | None:
    """Return the offset and slope that make values of the stored numbers, if the file has them."""
    if settings.get("cf") == 0:  # ImageJ's calibration, which is also how it stores signed samples.
        return float(settings.get("c0", 0)), float(settings.get("c1", 1))
    found = SCALE_NOTE.fullmatch(software)
    return (float(found[1]), float(found[2])) if found else None


def _holds_dyes(dialect: dict[str, Any], optics: tuple[Optics, ...], samples: int) -> bool:
    """Whether the description has a channel for each sample of a pixel, which is then no colour."""
    channels = dialect.get("imagej", {}).get("channels") or len(optics)
    return channels == samples > 1


def _own_steps(entry: Any) -> dict[str, Any]:
    """Return what our writer puts under "voxel_size". Other programs put anything there."""
    entries = entry.items() if isinstance(entry, dict) else ()
    return {axis: step for axis, step in entries if isinstance(step, list) and len(step) == 2}


def _resolution(page: Any) -> dict[str, tuple[float, str]]:
    unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2), "")
    steps = {}
    for axis in "XY":
        value = page.tags.valueof(f"{axis}Resolution", (0, 0))
        pixels, length = value[:2] if isinstance(value, tuple) else (value, 1)
        if pixels and (unit or pixels != length or page.is_imagej):
            steps[axis] = (length / pixels, unit)
    return steps


def _no_data(stored: np.ndarray, page: Any, header: dict[str, Any]) -> np.ndarray | None:
    """Note GDAL's no-data value in the header, and return where the samples have it."""
    try:
        header["nodata"] = value = float(page.tags.valueof(tags.NO_DATA, "").replace(",", "."))
    except ValueError:
        return None
    if stored.dtype.kind != "f":
        gaps = stored == value
    elif abs(value) < 1e38:
        gaps = stored == stored.dtype.type(value)
    else:  # The text may have fewer digits than the type's last float needs.
        gaps = stored * np.sign(value) >= np.float64(abs(value)) * (1 - 1e-5)
    return gaps if gaps.any() else None


def _mask(found: list[Any], axes: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the page that marks the valid pixels, as GDAL writes one, in the image's shape."""
    plane = [n if axis in "YX" else 1 for axis, n in zip(axes, shape, strict=True)]
    for each in found:
        if each.keyframe.is_mask and list(each.shape) == [n for n in plane if n > 1]:
            return np.broadcast_to(each.asarray().reshape(plane) != 0, shape)
    return None


def _mosaic(page: Any) -> str | None:
    """Return the colour filters' pattern, from TIFF/EP's tag or from AstroTIFF's FITS cards."""
    if pattern := page.tags.valueof("CFAPattern"):
        return "".join("RGBCMYW"[colour % 7] for colour in pattern)
    found = re.search(r"BAYERPAT= *'([RGB]{4,})", page.description)
    return found[1] if found else None
