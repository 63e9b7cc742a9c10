"""The views of a photograph that its blur is estimated on: grey, reduced, and of bounded size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._checks import require
from ..noise.compression import compression_variance
from ..noise.estimation import estimate_noise

STEP = math.sqrt(2)
_LEAST_SIDE = 32
# The coarsest view has about this many pixels a side, and no view has more than the other.
_COARSEST_SIDE, _WINDOW = 45, 448
_MOST_VIEWS = 9


class View(NamedTuple):
    """An `(H, W)` picture, where it may be trusted, and its noise's standard deviation."""

    plane: Tensor
    valid: Tensor
    noise: float


def pyramid(image: Tensor, valid: Tensor | None) -> list[View]:
    """Return views of a `(channel, H, W)` image, each `STEP` times finer, up to its own scale."""
    require(
        min(image.shape[1:]) >= _LEAST_SIDE,
        f"the picture, {tuple(image.shape[1:])}, is too small to show its blur: it needs"
        f" {_LEAST_SIDE} pixels a side",
    )
    plane = image.mean(0)
    valid = plane.isfinite() if valid is None else valid & plane.isfinite()
    size = [min(n, _WINDOW) for n in plane.shape]
    top, left = ((n - m) // 2 for n, m in zip(plane.shape, size, strict=True))
    plane, valid = (a[top : top + size[0], left : left + size[1]] for a in (plane, valid))
    values = plane[valid].double()
    require(
        len(values) > 0 and values.max() > values.min(),
        "the picture is flat, so it shows no blur; give a PSF, or a picture with edges",
    )
    plane = torch.where(valid, (plane - values.mean()) / values.std(), 0).float()
    noise = float(estimate_noise(plane, valid, "gaussian", compression_variance(plane)).sigma)
    count = min(round(math.log(min(size) / _COARSEST_SIDE, STEP)), _MOST_VIEWS - 1)
    return [_reduced(View(plane, valid, noise), STEP**n) for n in range(max(count, 0), -1, -1)]


def _reduced(view: View, factor: float) -> View:
    if factor == 1:
        return view
    size = [round(n / factor) for n in view.plane.shape]
    both = torch.stack([view.plane * view.valid, view.valid])[None]
    total, weight = interpolate(both, size, mode="bicubic", antialias=True)[0]
    return View(total / weight.clamp_min(0.5), weight > 0.7, view.noise / factor)
