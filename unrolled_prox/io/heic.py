"""HEIC, in which phones store photographs, by the library pillow-heif. It is only read."""

import logging
from pathlib import Path

import numpy as np
import pillow_heif

from . import exif
from .checks import check_header, choose_series
from .encoding import of_profile, of_transfer
from .image import Image

logger = logging.getLogger("unrolled_prox")


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    file = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
    shapes = [each.size[::-1] for each in file]
    if series is None and len(file) > 1:
        logger.info("%s: the main one of %d pictures is read; see --series", path, len(file))
    picture = file[choose_series([""] * len(file), shapes, series or str(file.primary_index))]
    if picture.premultiplied_alpha:
        raise NotImplementedError("premultiplied alpha")
    bands, _, deep = picture.mode.partition(";")
    check_header((*picture.size[::-1], len(bands)), np.uint16 if deep else np.uint8, max_bytes)
    data, info = np.array(picture), picture.info
    # The decoder has turned the picture upright, and EXIF's orientation only repeats that turn.
    block, _ = exif.load(lambda: exif.parsed(info.get("exif") or b""))
    header = {"icc_profile": info.get("icc_profile"), "exif": block}
    if header["icc_profile"]:
        encoding = of_profile(header["icc_profile"])
    else:
        encoding = of_transfer(info.get("nclx_profile", {}).get("transfer_characteristics", 2))
    header = {key: value for key, value in header.items() if value}
    return Image(data, "YXS"[: data.ndim], header=header, encoding=encoding)
