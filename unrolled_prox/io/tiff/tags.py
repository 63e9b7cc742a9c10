"""The tags that a result inherits: authorship, EXIF and GPS, and a GeoTIFF's place on the map."""

import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL.ExifTags import IFD
from PIL.Image import Exif
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from .. import exif
from ..image import Image

ORIENTATION, NO_DATA = 274, 42113
# Document, maker, model, page, date, artist and copyright, which EXIF shares with TIFF.
_TEXT = (269, 271, 272, 285, 306, 315, 33432)
_XMP, _IPTC, _GDAL = 700, 33723, 42112
# Pixel scale, tie points, transformation, the keys with their numbers and text, and RPC.
_GEO = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_ASCII, _LONG = 2, 4

Tags = dict[int, tuple[int, Any]]  # By code, the type and the value.


def header_of(page: Any) -> dict[str, Any]:
    """Return what a page says beyond its samples, under `Image.header`'s keys."""
    notes = _stored(page, (_XMP, _IPTC, _GDAL))
    # A result has neither the source's orientation nor its statistics.
    stale = rb'tiff:Orientation="\d"|<tiff:Orientation>.*?</tiff:Orientation>'
    stale += rb'|<Item name="STATISTICS_.*?</Item>'
    for code in notes.keys() & {_XMP, _GDAL}:
        notes[code] = (notes[code][0], re.sub(stale, b"", notes[code][1]))
    has_exif = any(code in page.tags for code in (*_TEXT, IFD.Exif, IFD.GPSInfo))
    return {
        "tiff_tags": notes,
        "geotiff": _stored(page, _GEO),
        "icc_profile": page.tags.valueof(34675),
        "exif": exif.load(lambda: _exif(page))[0] if has_exif else b"",
    }


def _stored(page: Any, codes: Iterable[int]) -> Tags:
    """Return tags as the file has them. tifffile's own values are parsed, or stripped."""
    file, found = page.parent, {}
    for tag in filter(None, map(page.tags.get, codes)):
        file.filehandle.seek(tag.valueoffset)
        value: Any = file.filehandle.read(tag.valuebytecount)
        if tag.code == _IPTC:  # Bytes, though often declared as longs.
            found[tag.code] = (7, value)
            continue
        if tag.valuebytecount != tag.count:
            value = np.frombuffer(value, file.byteorder + tag.dataformat[-1]).tolist()
        found[tag.code] = (int(tag.dtype), value)
    return found


def _exif(page: Any) -> Exif:
    file, source, kept = page.parent, Exif(), Exif()
    with Path(file.filehandle.path).open("rb") as handle:
        source.endian, source.bigtiff = file.byteorder, file.is_bigtiff
        source.load_from_fp(handle, page.offset)
        kept.update({code: source[code] for code in _TEXT if code in source})
        kept.update(_directories(source))
    return exif.parsed(exif.packed(kept))


def _directories(block: Exif) -> dict[int, dict[int, Any]]:
    found = {int(code): dict(block.get_ifd(code)) for code in (IFD.Exif, IFD.GPSInfo)}
    if IFD.Interop in found[IFD.Exif]:
        found[IFD.Exif][IFD.Interop] = block.get_ifd(IFD.Interop)
    return {code: entries for code, entries in found.items() if entries}


def to_write(image: Image) -> list[tuple[Any, ...]]:
    """Return tifffile's `extratags`. `link_exif` completes the file."""
    tags: Tags = image.header.get("tiff_tags", {}) | image.header.get("geotiff", {})
    block = exif.parsed(exif.to_write(image))
    for code in set(_TEXT) & set(block):
        # Pillow gives each byte as a character, whatever the text's encoding is.
        tags[code] = (_ASCII, str(block[code]).encode("latin-1", "replace"))
    if "nodata" in image.header:
        tags[NO_DATA] = (_ASCII, f"{image.header['nodata']:.17g}")
    # tifffile refuses pointers to directories, so each is held by the unused code below its own.
    tags |= {code - 1: (_LONG, [0]) for code in _directories(block)}
    return [(code, kind, len(value), value, True) for code, (kind, value) in tags.items()]


def link_exif(path: Path, image: Image) -> None:
    """Append the EXIF and GPS directories, and point the first page at them."""
    directories = _directories(exif.parsed(exif.to_write(image)))
    if not directories:
        return
    with tifffile.TiffFile(path) as file:
        places = {code: file.pages.first.tags[code - 1].offset for code in directories}
        order, is_big = file.byteorder, file.is_bigtiff
    with path.open("rb+") as handle:
        start = handle.read(16 if is_big else 8)
        for code, entries in directories.items():
            directory = ImageFileDirectory_v2(start, group=code)
            directory.update(entries)
            end = handle.seek(0, 2)
            end += handle.write(bytes(end % 2))
            handle.write(directory.tobytes(end))
            handle.seek(places[code])
            layout, kind = ("HHQQ", 16) if is_big else ("HHII", _LONG)
            handle.write(struct.pack(order + layout, code, kind, 1, end))
