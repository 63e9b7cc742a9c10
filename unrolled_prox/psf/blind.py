"""The blur of a photograph, found from the photograph alone, coarse to fine."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .blind_fit import Fit, Schedule, fit_kernel
from .blind_views import Photograph, View


class _Start(NamedTuple):
    """A Gaussian first guess, and how it is fitted in the coarsest views.

    Attributes:
        side: About how many pixels a side the picture has in the first view.
        width: The guess's standard deviation there, in pixels.
        handicap: Added to its energy. A start that cannot reach a wide blur must win clearly.
    """

    side: float
    width: float
    schedule: Schedule
    handicap: float = 0.0


_COARSE = Schedule(rounds=20, tolerances=(0.9, 0.3), cut=0.07, pooling=0.15, doubt=0.55)
_MEDIUM = Schedule(rounds=16, tolerances=(0.6, 0.3), cut=0.035, pooling=0.15)
_FINE = Schedule(rounds=18, tolerances=(0.6, 0.3), cut=0.025)
# Once the shape is known, weak edges and faint parts of the kernel are let in.
_POLISH = Schedule(
    rounds=24, tolerances=(0.1, 0.07), cut=0.004, evening=0, doubt=0.5, penalty=0.6, momentum=0.85
)
_CORE = _POLISH._replace(rounds=12, cut=0.025)
# The likelihood has many local maxima, and these starts fail on different pictures. The last skips
# the coarse views, where a repeating pattern can pass for blur.
_STARTS = (
    _Start(45, 2.0, _COARSE._replace(rounds=26)),
    _Start(32, 2.0, _COARSE._replace(cut=0.045, doubt=0.45)),
    _Start(32, 2.0, _COARSE._replace(cut=0.1, doubt=0.7, tolerances=(1.2, 0.45))),
    _Start(math.inf, 0.7, _COARSE, handicap=0.15),
)
# A view at step n is reduced by _STEP to the power n.
_STEP, _MOST_STEPS = math.sqrt(2), 8
# The most pixels a side in a view at steps 0, 1, and 2 or more; and the kernel's share of that.
_VIEW_SIDES, _MOST_SHARE = (512, 384, 272), 0.2
# In pixels of a view: the first guess's side, and the room that a kernel has to grow in one fit.
_FIRST_SIDE, _MARGIN = 9, 5
# A part of the kernel counts if it rises over this share of the peak, and holds this of the light.
_FAINT, _SLIGHT = 0.03, 0.015
# The edges of a sharp photograph are up to this wide, as a standard deviation in pixels, and
# seem wider by up to the second number in noise.
_SHARP, _NOISY_SHARP = 0.87, 0.45
# Widths are those of the brightest samples that hold this share of the light.
_BULK = 0.85


@torch.no_grad()
def estimate_blur(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """Return the camera shake or defocus of a photograph, or a point if it is sharp.

    Args:
        image: Shape `(channel, H, W)`, in any units.
        valid: Shape `(H, W)`, False where a pixel is to be ignored.

    Returns:
        A centred kernel with odd sides and unit sum, oriented for convolution.
    """
    photograph = Photograph(image, valid)
    view_at = functools.cache(
        lambda step: photograph.view(_STEP**step, _VIEW_SIDES[min(step, len(_VIEW_SIDES) - 1)])
    )
    side = math.sqrt(photograph.plane.numel())
    fits = [_descend(view_at, side, start) for start in _STARTS]
    best = min(fits, key=lambda fit: float(fit.energy))
    view = view_at(0)
    kernel = _improved(view, best.kernel, _STEP, _FINE).kernel
    if _is_sharp(view, kernel):
        return image.new_ones(1, 1)
    return _improved(view, kernel, 1, _POLISH).kernel.to(image.dtype)


def _descend(view_at: Callable[[int], View], side: float, start: _Start) -> Fit:
    """Fit down to step 1. The last two fits are alike for all starts, so their energies compare."""
    first = min(round(math.log(max(side / start.side, _STEP), _STEP)), _MOST_STEPS)
    profile = torch.exp(-((_offsets(_FIRST_SIDE, view_at(first).plane) / start.width) ** 2) / 2)
    kernel, zoom = profile.outer(profile), 1.0
    for step in range(first, 1, -1):
        schedule = start.schedule if step > 2 else _COARSE
        kernel, zoom = _improved(view_at(step), kernel, zoom, schedule).kernel, _STEP
    kernel, energy = _improved(view_at(1), kernel, zoom, _MEDIUM)
    return Fit(kernel, energy + start.handicap)


def _is_sharp(view: View, kernel: Tensor) -> bool:
    """Say whether the kernel is no wider than the edges of a sharp picture with this noise."""
    limit = _SHARP + _NOISY_SHARP * view.noise_share**2
    # What the coarse views left of the scene in a small kernel fades in a closer fit.
    is_small = _width(kernel) < 3 * limit
    return is_small and _width(_improved(view, kernel, 1, _CORE).kernel) < limit


def _improved(view: View, kernel: Tensor, zoom: float, schedule: Schedule) -> Fit:
    """Fit from a kernel enlarged by `zoom`, with room to grow, and keep what counts."""
    most = max(int(_MOST_SHARE * max(view.plane.shape) / 2), _FIRST_SIDE // 2)
    reach = [min(round(n // 2 * zoom) + _MARGIN, most) for n in kernel.shape]
    kernel, energy = fit_kernel(view, _recentred(kernel, zoom, reach), schedule)
    return Fit(_pruned(kernel), energy)


def _pruned(kernel: Tensor) -> Tensor:
    """Return the kernel without its specks, centred to the nearest pixel on the least support."""
    values, square = kernel.cpu().numpy(), np.ones((3, 3))
    parts, _ = ndimage.label(values > _FAINT * values.max(), square)
    light = np.bincount(parts.ravel(), values.ravel())
    light[0] = 0
    counts = light >= min(_SLIGHT * light.sum(), light.max())
    values = values * ndimage.binary_dilation(counts[parts], square)
    offsets = np.argwhere(values) - np.round(ndimage.center_of_mass(values)).astype(int)
    reach = np.abs(offsets).max(0)
    centred = np.zeros(2 * reach + 1)
    centred[tuple((offsets + reach).T)] = values[values != 0]
    return kernel.new_tensor(centred / centred.sum())


def _recentred(kernel: Tensor, zoom: float, reach: list[int]) -> Tensor:
    """Return the kernel enlarged by linear interpolation, to `reach` from its centre of mass."""
    for far in reach:
        offsets = _offsets(len(kernel), kernel)
        centre = offsets @ kernel.sum(1) / kernel.sum()
        positions = centre + _offsets(2 * far + 1, kernel) / zoom
        kernel = ((1 - (positions[:, None] - offsets).abs()).relu() @ kernel).T
    return kernel / kernel.sum()


def _width(kernel: Tensor) -> float:
    """Return the standard deviation of the kernel's bulk, along its longest direction."""
    ordered = kernel.flatten().sort(descending=True).values
    kernel = kernel * (kernel >= ordered[(ordered.cumsum(0) < _BULK).sum()])
    points = torch.cartesian_prod(*(_offsets(n, kernel) for n in kernel.shape))
    covariance = torch.cov(points.T, correction=0, aweights=kernel.flatten())
    return float(torch.linalg.eigvalsh(covariance)[-1].clamp_min(0).sqrt())


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length).to(like) - length // 2
