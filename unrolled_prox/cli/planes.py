"""The files behind --mask and --variance."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..images.corrections import sets_aside
from ..io.files import read_image


def read_mask(source: str | None, max_bytes: float) -> Any:
    """Return an image, or the option itself if it names no file."""
    return source if not source or sets_aside(source) else read_image(source, max_bytes=max_bytes)


def read_variance(source: str | None, max_bytes: float) -> Any:
    """Return a number or an array. In FITS, an extension's name may say that it is an error."""
    if not source or sets_aside(source):
        return source
    if not Path(source).exists() and (number := re.fullmatch(r"[-+.\deE]+", source)):
        if not 0 < float(number[0]) < np.inf:
            raise ValueError(f"a variance must be above 0, not {source}")
        return float(number[0])
    image = read_image(source, max_bytes=max_bytes)
    if "fits" not in image.header:
        return image.data
    from ..io.fits.planes import role_of, variance_from

    if image.variance is not None:
        return image.variance
    return variance_from(image.data, role_of(image.header["fits"]))
