"""The blur of a photograph, found from the photograph alone, coarse to fine."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .blind_fit import Fit, Schedule, fit_kernel
from .blind_views import Photograph, View

# From the picture's own scale to the coarse ones, which all take the last.
_SCHEDULES = (
    Schedule(rounds=14, tolerances=(0.6, 0.3), cut=0.03),
    Schedule(rounds=14, tolerances=(0.6, 0.3), cut=0.04, pooling=0.15),
    Schedule(rounds=20, tolerances=(0.9, 0.3), cut=0.08, pooling=0.15),
)
# Once the shape is known, weak edges and faint parts of the kernel are let in.
_POLISH = Schedule(
    rounds=24, tolerances=(0.1, 0.07), cut=0, evening=0, doubt=0.5, penalty=0.6, momentum=0.85
)
_CORE = _POLISH._replace(rounds=12, cut=0.025)
# In coarse views a repeating pattern can pass for blur. So the fit also starts afresh this many
# steps from the end, and that one is taken if its energy is lower by this much.
_RESTART, _CLEARLY = 2, 0.3
_STEP = math.sqrt(2)
# The coarsest view has about this many pixels a side, unless that needs more steps than these.
_COARSEST_SIDE, _MOST_STEPS = 45, 8
# In pixels of a view: the first guess's standard deviation, its reach, and the room to grow.
_FIRST_WIDTH, _FIRST_SIDE, _MARGIN = 1.5, 9, 3
# The kernel's side is at most this share of the view's.
_MOST_SHARE = 0.2
# A view is this many kernels wide, within these bounds in pixels.
_KERNELS_A_VIEW, _VIEW_SIDES = 8, (384, 640)
# A part of the kernel counts if it rises over this share of the peak, and holds this of the light.
_FAINT, _SLIGHT = 0.05, 0.03
# The edges of a sharp photograph are up to this wide, as a standard deviation in pixels, and
# seem wider by up to the second number in noise.
_SHARP, _NOISY_SHARP = 0.95, 0.5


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
    side = math.sqrt(photograph.plane.numel())
    steps = min(max(round(math.log(side / _COARSEST_SIDE, _STEP)), 0), _MOST_STEPS)
    profile = torch.exp(-((_offsets(_FIRST_SIDE, photograph.plane) / _FIRST_WIDTH) ** 2) / 2)
    guess = profile.outer(profile)

    kernel, zoom = guess, 1.0
    for step in range(steps, -1, -1):
        wanted = round(_KERNELS_A_VIEW * zoom * max(kernel.shape))
        view = photograph.view(_STEP**step, min(max(wanted, _VIEW_SIDES[0]), _VIEW_SIDES[1]))
        schedule = _SCHEDULES[min(step, len(_SCHEDULES) - 1)]
        fit = _improved(view, kernel, zoom, schedule)
        if step == _RESTART < steps:
            fresh = _improved(view, guess, 1, schedule)
            fit = fresh if fresh.energy < fit.energy - _CLEARLY else fit
        kernel, zoom = fit.kernel, _STEP
    if _is_sharp(view, kernel):
        return image.new_ones(1, 1)
    return _improved(view, kernel, 1, _POLISH).kernel.to(image.dtype)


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
    """Return the kernel's standard deviation along its longest direction."""
    points = torch.cartesian_prod(*(_offsets(n, kernel) for n in kernel.shape))
    covariance = torch.cov(points.T, correction=0, aweights=kernel.flatten())
    return float(torch.linalg.eigvalsh(covariance)[-1].clamp_min(0).sqrt())


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length).to(like) - length // 2
