"""Handing grids of PSFs to `restore`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..io.image import Image
from ..io.psf_grid import is_grid
from ..operators.varying_blur import VaryingBlur
from ..psf.shapes import on_one_grid


def psf_argument(psfs: Sequence[Image], are_colours: bool) -> Any:
    """Return no blur, one, or a list with one for each index of the first axis."""
    if are_colours and any(map(is_grid, psfs)):
        return VaryingBlur(on_one_grid([psf.data for psf in psfs])[None])
    blurs = [VaryingBlur(psf.data) if is_grid(psf) else psf.data for psf in psfs]
    return blurs if len(blurs) > 1 else next(iter(blurs), None)


def restore_by_grid(restore: Callable[..., Any], **arguments: Any) -> Any:
    """Restore items one at a time if some have a grid of their own, which a list cannot hold."""
    blurs = arguments["psf"]
    if not (isinstance(blurs, list) and any(isinstance(blur, VaryingBlur) for blur in blurs)):
        return restore(**arguments)
    keys = arguments.keys() & {"observed", "mask", "variance", "psf"}
    items = [{key: arguments[key][index] for key in keys} for index in range(len(blurs))]
    return np.stack([restore(**arguments | item) for item in items])
