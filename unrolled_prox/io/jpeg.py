"""JPEG: 8 bits, grey or colour, with a colour profile and EXIF."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import JpegImagePlugin

from .._atomic import open_checked
from . import exif, pictures
from .checks import BadFile, check_header
from .image import Image, calibration, positive

_MAX_SEGMENT = 65533


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    try:
        file = JpegImagePlugin.JpegImageFile(path)  # Unlike `open`, it leaves the size limit to us.
    except SyntaxError as error:
        if "cannot handle" in str(error):  # 12 bits, or two components.
            raise NotImplementedError(error) from error
        raise
    with file:
        check_header((file.height, file.width, len(file.getbands())), np.uint8, max_bytes)
        is_ink = file.mode == "CMYK"
        data = np.array(file.convert("RGB") if is_ink else file)
        block, orientation = exif.load(file.getexif)
        header = {"icc_profile": None if is_ink else file.info.get("icc_profile"), "exif": block}
        dots = zip("XY", map(positive, file.info.get("dpi", ())), strict=False)
    image = Image(
        data,
        "YXS"[: data.ndim],
        header={key: value for key, value in header.items() if value},
        encoding=exif.encoding_of(header, is_jpeg=True),
        **calibration({axis: (1 / count, "inch") for axis, count in dots if count}),
    )
    return exif.upright(image, orientation)


def check_shape(path: Path, image: Image) -> None:
    """Raise if the format cannot hold an image of this shape."""
    if pictures.plane(image).shape[2:] not in ((), (3,)):
        raise BadFile("JPEG cannot hold an alpha channel; write a PNG or a TIFF")


def write(path: Path, image: Image) -> None:
    check_shape(path, image)
    block = exif.to_write(image, is_jpeg=True)
    if len(block) > _MAX_SEGMENT:
        warnings.warn("the EXIF is too long for a JPEG, and is left out", stacklevel=2)
        block = b""
    with open_checked(path) as file:
        Pillow.fromarray(pictures.whole_numbers(image, deepest=8)).save(
            file,
            "JPEG",
            quality=95,
            subsampling=0,
            exif=block,
            icc_profile=image.header.get("icc_profile"),
            dpi=pictures.dots_per_inch(image) or (0, 0),
        )
