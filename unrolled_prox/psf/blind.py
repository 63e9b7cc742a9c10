"""The blur of a photograph, found from the photograph alone, coarse to fine."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .blind_fit import Schedule, fit_kernel
from .blind_views import STEP, pyramid

_COARSE = Schedule(rounds=28, tolerances=(0.6, 0.3), penalty=0.4, unit_sum=False)
_FINE = _COARSE._replace(rounds=14)
_POLISH = Schedule(rounds=14, tolerances=(0.15, 0.1), penalty=1.0, unit_sum=True)
_FIRST_REACH, _MARGIN = 3, 2
# A part of the kernel counts if it rises over this share of the peak, and holds this of the light.
_FAINT, _SLIGHT = 0.05, 0.03
# The edges of a sharp photograph are this wide, as a standard deviation in pixels.
_SHARP = 0.85


@torch.no_grad()
def estimate_blur(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """Return the camera shake or defocus of a photograph, or a point if it is sharp.

    Args:
        image: Shape `(channel, H, W)`, in any units.
        valid: Shape `(H, W)`, False where a pixel is to be ignored.

    Returns:
        A centred kernel with odd sides and unit sum, oriented for convolution.
    """
    views = pyramid(image, valid)
    profile = views[0].plane.new_tensor([1, 2, 1]) / 4
    kernel = _resampled(profile.outer(profile), 1, [_FIRST_REACH] * 2)
    for view, finer in zip(views, [*views[1:], None], strict=True):
        is_fine = view.plane.numel() > 150**2
        kernel = _pruned(fit_kernel(view, kernel, _FINE if is_fine else _COARSE))
        zoom, most = (1, view) if finer is None else (STEP, finer)
        reach = [round(n * zoom / 2) + _MARGIN for n in kernel.shape]
        kernel = _resampled(kernel, zoom, [min(n, max(most.plane.shape) // 11) for n in reach])
    kernel = _pruned(fit_kernel(views[-1], kernel, _POLISH))
    return image.new_ones(1, 1) if _width(kernel) < _SHARP else kernel.to(image.dtype)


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


def _resampled(kernel: Tensor, zoom: float, reach: list[int]) -> Tensor:
    """Return the kernel enlarged by linear interpolation, out to `reach` from its centre."""
    rows, columns = (
        (1 - (_offsets(2 * far + 1, kernel)[:, None] / zoom - _offsets(n, kernel)).abs()).relu()
        for n, far in zip(kernel.shape, reach, strict=True)
    )
    kernel = rows @ kernel @ columns.T
    return kernel / kernel.sum()


def _width(kernel: Tensor) -> float:
    """Return the kernel's standard deviation along its longest direction."""
    points = torch.cartesian_prod(*(_offsets(n, kernel) for n in kernel.shape))
    covariance = torch.cov(points.T, correction=0, aweights=kernel.flatten())
    return float(torch.linalg.eigvalsh(covariance)[-1].clamp_min(0).sqrt())


def _offsets(length: int, like: Tensor) -> Tensor:
    return torch.arange(length).to(like) - length // 2
