"""A kernel of free form, found from a photograph's edges, coarse to fine."""

import functools
import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .blind_fit import Schedule, fit_kernel
from .blind_views import Photograph, View
from .shapes import trimmed

_COARSE = Schedule(rounds=20, tolerances=(0.9, 0.3), cut=0.07, pooling=0.15, doubt=0.55)
_MEDIUM = Schedule(rounds=16, tolerances=(0.6, 0.3), cut=0.035, pooling=0.15)
_FINE = Schedule(rounds=18, tolerances=(0.6, 0.3), cut=0.025)
# Once the shape is known, weak edges and faint parts of the kernel are let in.
_POLISH = Schedule(
    rounds=24, tolerances=(0.1, 0.07), cut=0.004, evening=0, doubt=0.5, penalty=0.6, momentum=0.85
)
# The likelihood has many local maxima, and these starts fail on different pictures. Each has about
# so many pixels a side in its first view, and its schedule for the coarsest ones. The last skips
# the views in which a pattern can pass for blur.
_STARTS = (
    (45, _COARSE._replace(rounds=26)),
    (32, _COARSE._replace(cut=0.045, doubt=0.45)),
    (90, _COARSE._replace(cut=0.03, tolerances=(1.2, 0.45))),
)
# A view at step n is reduced by STEP to the power n.
STEP, _MOST_STEPS = math.sqrt(2), 8
# The most pixels a side in a view at steps 0, 1, and 2 or more; and the kernel's share of that.
_VIEW_SIDES, _MOST_SHARE = (512, 384, 272), 0.25
# In pixels of a view: the first guess's side and σ, and a kernel's room to grow in one fit.
_FIRST_SIDE, _FIRST_WIDTH, _MARGIN = 9, 2.0, 5
# A part of the kernel counts if it rises over this share of the peak, and holds this of the light.
_FAINT, _SLIGHT = 0.03, 0.015


@torch.no_grad()
def rough_shapes(photograph: Photograph) -> list[np.ndarray]:
    """Return a kernel from each start, for the picture reduced `STEP` times."""
    view_at = functools.cache(lambda step: photograph.view(STEP**step, _VIEW_SIDES[min(step, 2)]))
    profile = torch.exp(-((_offsets(_FIRST_SIDE, photograph.plane) / _FIRST_WIDTH) ** 2) / 2)
    shapes = []
    for side, coarsest in _STARTS:
        reduction = max(math.sqrt(photograph.plane.numel()) / side, STEP)
        kernel, zoom = profile.outer(profile), 1.0
        for step in range(min(round(math.log(reduction, STEP)), _MOST_STEPS), 0, -1):
            schedule = {1: _MEDIUM, 2: _COARSE}.get(step, coarsest)
            kernel, zoom = _improved(view_at(step), kernel, zoom, schedule), STEP
        shapes.append(kernel.cpu().double().numpy())
    return shapes


@torch.no_grad()
def finished(photograph: Photograph, rough: np.ndarray) -> np.ndarray:
    """Return one of `rough_shapes` at full size: centred, with odd sides and unit sum."""
    view = photograph.view(1, _VIEW_SIDES[0])
    return refined(photograph, _improved(view, view.plane.new_tensor(rough), STEP, _FINE))


@torch.no_grad()
def refined(
    photograph: Photograph, kernel: Tensor | np.ndarray, side: int = _VIEW_SIDES[0]
) -> np.ndarray:
    """Return a kernel of about the right shape, fitted closely to the edges in `side`² pixels."""
    view = photograph.view(1, side)
    start = torch.as_tensor(kernel).to(view.plane)
    return _improved(view, start, 1, _POLISH).cpu().double().numpy()


def _improved(view: View, kernel: Tensor, zoom: float, schedule: Schedule) -> Tensor:
    """Fit from a kernel enlarged by `zoom`, with room to grow, and keep what counts."""
    most = max(int(_MOST_SHARE * max(view.plane.shape) / 2), _FIRST_SIDE // 2)
    reach = [min(round(n // 2 * zoom) + _MARGIN, most) for n in kernel.shape]
    return _pruned(fit_kernel(view, _recentred(kernel, zoom, reach), schedule))


def _pruned(kernel: Tensor) -> Tensor:
    """Return the kernel without its specks, centred to the nearest pixel on the least support."""
    values, square = kernel.cpu().numpy(), np.ones((3, 3))
    parts, _ = ndimage.label(values > _FAINT * values.max(), square)
    light = np.bincount(parts.ravel(), values.ravel())
    light[0] = 0
    counts = light >= min(_SLIGHT * light.sum(), light.max())
    return kernel.new_tensor(trimmed(values * ndimage.binary_dilation(counts[parts], square)))


def _recentred(kernel: Tensor, zoom: float, reach: list[int]) -> Tensor:
    """Return the kernel enlarged by linear interpolation, to `reach` from its centre of mass."""
    for far in reach:
        offsets = _offsets(len(kernel), kernel)
        centre = offsets @ kernel.sum(1) / kernel.sum()
        positions = centre + _offsets(2 * far + 1, kernel) / zoom
        kernel = ((1 - (positions[:, None] - offsets).abs()).relu() @ kernel).T
    return kernel / kernel.sum()


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length).to(like) - length // 2
