"""Write an image in its source's place among the source's extensions."""

import gzip
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..._atomic import open_checked
from ..depth import scale_note
from ..image import Image
from . import planes
from .axes import TYPES, numbered

# These describe the stored numbers, which a result replaces.
_STALE = ["BSCALE", "BZERO", "BSOFTEN", "BOFFSET", "BLANK", "DATAMIN", "DATAMAX"]
_STALE += ["CHECKSUM", "DATASUM"]


def write(path: Path, image: Image) -> None:
    # astropy would write scattered samples one by one.
    data = np.ascontiguousarray(image.data, np.uint8 if image.data.dtype == bool else None)
    index, units = image.header.get("fits_index", 0), list(image.header.get("fits_others", []))
    header = without_stale_cards(image.header["fits"]) if "fits" in image.header else _header(image)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyUserWarning)
        if history := image.header.get("history"):
            header.add_history(_printable(history))
            for i in image.header.get("fits_planes", ()):
                units[i] = units[i].copy()
                units[i].header[planes.INHERITED] = (True, "describes the input, not the result")
        units.insert(index, _unit(fits.ImageHDU if index else fits.PrimaryHDU, data, header, image))
        if path.name.lower().endswith(".fz"):
            units = [fits.PrimaryHDU()] * (units[0].data is not None) + [*map(_packed, units)]
        with ExitStack() as stack:
            file: Any = stack.enter_context(open_checked(path))
            if path.name.lower().endswith(".gz"):
                file = stack.enter_context(gzip.GzipFile("", "wb", fileobj=file))
            fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")


def without_stale_cards(header: Any) -> Any:
    header = header.copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    return header


def _unit(kind: Any, data: np.ndarray, header: Any, image: Image) -> Any:
    if not scale_note(image):
        return kind(data, header)
    # FITS's 16 bits are signed.
    unit = kind((data ^ np.uint16(1 << 15)).view(np.int16), header)
    offset, scale = image.header["scale"]
    unit.header["BSCALE"], unit.header["BZERO"] = scale, offset + scale * (1 << 15)
    return unit


def _header(image: Image) -> Any:
    header = fits.Header()
    for n, axis in numbered(image.axes):
        # Three planes without a type would be read as colour.
        header[f"CTYPE{n}"] = TYPES.get(axis, "PIXEL")
        if axis in image.spacing:
            header[f"CDELT{n}"] = image.spacing[axis]
            header[f"CUNIT{n}"] = _printable(image.units.get(axis, ""))
    if image.mosaic:
        header["BAYERPAT"] = image.mosaic
    return header


def _packed(unit: Any) -> Any:
    """Compress tile by tile without loss. By default, floats would be rounded."""
    if not unit.is_image or unit.data is None:
        return unit
    packed = fits.CompImageHDU(unit.data, unit.header, compression_type="GZIP_2", quantize_level=0)
    if unit.data.dtype.kind == "i":  # astropy drops the cards that scale whole numbers.
        packed.header.update({k: unit.header[k] for k in ("BSCALE", "BZERO") if k in unit.header})
    return packed


def _printable(text: str) -> str:
    return re.sub("[^ -~]", lambda match: ascii(match[0])[1:-1], text)
