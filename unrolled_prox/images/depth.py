"""A microscope's PSFs at several depths, on their way to `restore` as one `VaryingBlur`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from ..imaging.forward import centred
from ..io.image import Image
from ..io.psf import BY_DEPTH
from ..operators.varying_blur import VaryingBlur

_FIELD_AXES = 6


def arrays_of(psfs: Sequence[Image]) -> list[np.ndarray]:
    """Return each PSF's samples. If any follows the depth, all are `(node, 1, 1, z, y, x)`."""
    if not any(BY_DEPTH in psf.header for psf in psfs):
        return [psf.data for psf in psfs]
    fields = [psf.header.get(BY_DEPTH, np.stack([psf.data] * 2)) for psf in psfs]
    count, *shape = np.max([field.shape for field in fields], 0).tolist()
    arrays = []
    for field in fields:
        nodes = make_interp_spline(np.linspace(0, 1, len(field)), field, 1)(
            np.linspace(0, 1, count)
        )
        arrays.append(centred(torch.from_numpy(nodes), shape).numpy()[:, None, None])
    return arrays


def as_blur(psf: Any, wraps: bool) -> Any:
    """Return what `restore` takes for one of those arrays, for a list of them, or for None."""
    each = psf if isinstance(psf, list) else [psf]
    if np.ndim(each[0]) < _FIELD_AXES:
        return psf
    if wraps:  # A periodic stack has no first plane, so the middle one's PSF serves.
        middles = [field[len(field) // 2, 0, 0] for field in each]
        return middles if isinstance(psf, list) else middles[0]
    return VaryingBlur(np.stack(psf)[:, None] if isinstance(psf, list) else psf)
