"""The views of a photograph that its blur is estimated on: grey, reduced, and of bounded size."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .._checks import require
from .field import Field, sample

_LEAST_SIDE = 32
# Compression spreads clipped values over this share of the range.
_NEAR_WHITE = 0.01
# Clipped pixels stay in if they touch more than this share of the edges, as a page's paper does.
_MOST_CLIPPED = 0.5
JUDGED_SIDE = 320
# As shares of the range: the least noise that 8 bits leave with a sensor's, a JPEG's errors, and
# what a kernel of only about the right shape leaves unexplained.
_CLEAN, _COMPRESSED, _ROUGH = 0.003, 0.02, 0.01
# The search for the telling part uses bins, cells and parts of this many pixels a side.
_BINNING, _CELL, _PART = 2, 32, 384


class View(NamedTuple):
    """An `(H, W)` picture and where it may be trusted.

    Attributes:
        noise: The noise's standard deviation.
        noise_share: Its part, from 0 to 1, in the mean squared difference between neighbours.
    """

    plane: Tensor
    valid: Tensor
    noise: float
    noise_share: float


class Photograph:
    """A field as a plane on a device, without the pixels that are `covered`, and its most telling
    point."""

    def __init__(self, field: Field, covered: np.ndarray, device: torch.device) -> None:
        require(
            min(field.values.shape) >= _LEAST_SIDE,
            f"the picture, {field.values.shape}, is too small to show its blur: it needs"
            f" {_LEAST_SIDE} pixels a side",
        )
        # Where noise merely grazes the limit, as on white paper, the pixels are nearly right.
        top, span = np.nanmax(field.values), np.ptp(sample(field.values))
        is_white = field.clipped | (field.values >= top - _NEAR_WHITE * span)
        solid = ndimage.binary_opening(is_white, np.ones((5, 5)))
        solid = ndimage.binary_dilation(solid, iterations=3, mask=is_white)
        self.plane, valid, clipped = (
            torch.from_numpy(each).to(device)
            for each in (
                np.nan_to_num(field.values),
                np.isfinite(field.values) & ~covered,
                solid,
            )
        )
        if _edges(self.plane, valid & ~clipped) > (1 - _MOST_CLIPPED) * _edges(self.plane, valid):
            valid = valid & ~clipped
        self.valid = valid
        self.centre = _telling_point(self.plane, valid)
        plane, valid = self._around_centre(_PART)
        require(
            _edges(plane, valid) > 0,
            "the picture's usable part is flat, so it shows no blur; mask less, or give a PSF",
        )
        # A picture that seems this clean was compressed or denoised, and the errors of that would
        # pass for sharp detail. Too much noise does the evidence little harm.
        span = float(plane[valid].max() - plane[valid].min())
        self.noise, self.rough_errors = field.noise, max(field.noise, _ROUGH * span)
        self.errors = _COMPRESSED * span if field.noise < _CLEAN * span else field.noise

    def judged(self, scale: float = 1) -> View:
        """Return the view in which kernels are weighed. A reduced one is for rough kernels."""
        errors = self.errors if scale == 1 else self.rough_errors
        return self.view(scale, JUDGED_SIDE)._replace(noise=errors / scale)

    def view(self, scale: float, side: int) -> View:
        """Return at most `side` pixels a side of the picture, reduced `scale` times."""
        plane, valid = self._around_centre(round(side * scale))
        if scale != 1:
            size = [max(round(n / scale), 2) for n in plane.shape]
            total, weight = (
                interpolate(part[None, None], size, mode="bicubic", antialias=True)[0, 0]
                for part in (plane * valid, valid.to(plane.dtype))
            )
            plane, valid = total / weight.clamp_min(0.5), weight > 0.7
        noise = self.noise / scale
        squares = torch.hypot(*_differences(plane, valid)).square().sum()
        share = 4 * noise**2 * valid.sum() / squares.clamp_min(1e-30)
        return View(plane, valid, noise, min(float(share), 1))

    def _around_centre(self, side: int) -> tuple[Tensor, Tensor]:
        top, left = (
            max(min(middle - side // 2, length - side), 0)
            for middle, length in zip(self.centre, self.plane.shape, strict=True)
        )
        part = slice(top, top + side), slice(left, left + side)
        return self.plane[part], self.valid[part]


def _differences(plane: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the differences down and across, with 0 where either lacks a valid pixel."""
    seen = valid[:-1, :-1] & valid[1:, :-1] & valid[:-1, 1:]
    return (plane[1:, :-1] - plane[:-1, :-1]) * seen, (plane[:-1, 1:] - plane[:-1, :-1]) * seen


def _edges(plane: Tensor, valid: Tensor) -> Tensor:
    return torch.hypot(*_differences(plane, valid)).sum()


def _telling_point(plane: Tensor, valid: Tensor) -> tuple[int, int]:
    """Return the middle of the part with the most edges across its poorest direction.

    An edge shows the blur only across itself, so this is the structure tensor's least eigenvalue.
    Each cell counts by its contrast and not the square, or one bright lamp would win.
    """
    plane, weight = (avg_pool2d(part[None], _BINNING)[0] for part in (plane, valid.to(plane.dtype)))
    down, across = _differences(plane, weight > 0.7)
    products = torch.stack([down * down, across * across, down * across])
    cells = avg_pool2d(products, _CELL // _BINNING, ceil_mode=True)
    cells = cells / (cells[0] + cells[1]).sqrt().clamp_min(1e-12)
    span = [min(_PART // _CELL, n) for n in cells.shape[1:]]
    vertical, horizontal, mixed = avg_pool2d(cells, span, stride=1)
    # The small excess of the trace settles it where all edges are parallel.
    score = 1.01 * (vertical + horizontal) - torch.hypot(vertical - horizontal, 2 * mixed)
    row, column = divmod(int(score.argmax()), score.shape[1])
    return (2 * row + span[0]) * _CELL // 2, (2 * column + span[1]) * _CELL // 2
