"""EXIF, which JPEG, PNG and TIFF share: the camera's record, the orientation, the colour space."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL.ExifTags import IFD, Base
from PIL.Image import Exif

from .encoding import of_gamma, of_profile
from .image import Image, positive

# Orientation: whether to swap the axes, and then the steps along Y and X.
_UPRIGHT = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_SRGB, _UNCALIBRATED = 1, 0xFFFF
_SUBJECT_AREA, _SUBJECT_PLACE = 0x9214, 0xA214


def load(read: Callable[[], Exif]) -> tuple[bytes, Any]:
    """Return the EXIF that `read` gives, less what a result outdates, and its orientation."""
    orientation = None
    try:
        with warnings.catch_warnings(action="ignore"):
            exif = read()
            orientation = exif.pop(Base.Orientation, None)
            for size in (Base.ExifImageWidth, Base.ExifImageHeight):
                exif.get_ifd(IFD.Exif).pop(size, None)
            return packed(exif) if exif else b"", orientation
    except Exception:  # The picture is sound whatever is wrong with its notes.
        warnings.warn("its EXIF is malformed, and is left out", stacklevel=2)
        return b"", orientation


def parsed(block: bytes) -> Exif:
    exif = Exif()
    exif.load(block)
    return exif


def packed(exif: Exif) -> bytes:
    """Pillow reads text as Latin-1 and writes it as ASCII, so give it the bytes back."""
    for tag, value in list(exif.items()):
        if isinstance(value, str) and not value.isascii():
            exif[tag] = value.encode("latin-1", "replace")
    return exif.tobytes()


def without_places(block: bytes) -> bytes | None:
    """Return the EXIF less its tags that count pixels, or None if it has none."""
    exif = parsed(block)
    shot = exif.get_ifd(IFD.Exif)
    places = [shot.pop(tag) for tag in (_SUBJECT_AREA, _SUBJECT_PLACE) if tag in shot]
    return packed(exif) if places else None


def upright(image: Image, orientation: Any) -> Image:
    """Return a picture as it is displayed, which is how a PSF describes it."""
    if orientation not in _UPRIGHT:
        return image
    swap, down, across = _UPRIGHT[orientation]
    steps = tuple(slice(None, None, {"Y": down, "X": across}.get(a)) for a in image.axes)
    plane = [image.axes.index(axis) for axis in "YX"]
    arrays: dict[str, Any] = {
        name: np.ascontiguousarray((array.swapaxes(*plane) if swap else array)[steps])
        for name, array in (("data", image.data), ("mask", image.mask))
        if array is not None
    }
    other = {"X": "Y", "Y": "X"} if swap else {}
    spacing = {other.get(axis, axis): step for axis, step in image.spacing.items()}
    return dataclasses.replace(image, spacing=spacing, **arrays)


def encoding_of(header: dict[str, Any], *, is_jpeg: bool = False) -> str | float:
    """Return the encoding that a header's colour profile states, or else its EXIF."""
    if header.get("icc_profile"):
        return of_profile(header["icc_profile"])
    exif = parsed(header.get("exif", b""))
    shot = exif.get_ifd(IFD.Exif)
    if gamma := positive(shot.get(Base.Gamma)):
        return of_gamma(gamma)
    if shot.get(Base.ColorSpace) == _SRGB:
        return "srgb"
    # Scientific cameras name their maker in linear TIFFs, but no camera's JPEG is linear.
    is_photograph = Base.Make in exif or Base.Model in exif or Base.ColorSpace in shot
    return "srgb" if is_jpeg and is_photograph else "linear"


def to_write(image: Image, *, is_jpeg: bool = False) -> bytes:
    """Return the image's EXIF, which states its encoding if nothing else in the file would."""
    block = image.header.get("exif", b"")
    if "icc_profile" in image.header or image.encoding == encoding_of(
        {"exif": block}, is_jpeg=is_jpeg
    ):
        return block
    exif = parsed(block)
    shot = {tag: value for tag, value in exif.get_ifd(IFD.Exif).items() if tag != Base.Gamma}
    if IFD.Interop in shot:
        shot[IFD.Interop] = exif.get_ifd(IFD.Interop)
    shot[Base.ColorSpace] = _SRGB if image.encoding == "srgb" else _UNCALIBRATED
    if image.encoding != "srgb":
        shot[Base.Gamma] = 1.0 if image.encoding == "linear" else float(image.encoding)
    fresh = parsed(block)
    fresh[IFD.Exif] = shot
    return packed(fresh)
