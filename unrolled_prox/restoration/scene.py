"""What kind of scene an observation shows, and the ground that its objects lie on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..methods.borders import MULTIPLE
from ..methods.observation import Observation, Statistics
from ..noise.laws import Noise, Poisson
from ..operators.bands import per_item
from ..solvers.base import as_number

# Bright objects on a dark ground skew the histogram by more than this. Few photographs do.
_DARK_SKEW = 1.0
_CELL = MULTIPLE // 2
_LEAST_GROUND_REACH = 10


class Scene(NamedTuple):
    """Measures of whole images, without units; each has shape `(batch,)`.

    Attributes:
        skew: The skewness of the observation without its noise.
        whiteness: About 1 for a field of points, 0.7 for fibres, and less for extended objects.
        is_positive: Whether the values are above zero, but for noise.
        is_dark: Whether it shows bright objects on a dark ground, and nothing far below that.
    """

    skew: Tensor
    whiteness: Tensor
    is_positive: Tensor
    is_dark: Tensor

    @classmethod
    def of(
        cls,
        plane: Tensor,
        valid: Tensor | None,
        psf: Tensor | None,
        noise: Noise,
        statistics: Statistics,
    ) -> "Scene":
        """Measure one `(*spatial)` image, whose invalid pixels are finite."""
        values = plane.flatten() if valid is None else plane[valid]
        contrast, sigma = statistics.contrast[0], statistics.sigma[0]
        deviation = values - values.mean()
        moment = (deviation * deviation * deviation).mean()
        if isinstance(noise, Poisson):  # A few photons look like stars, whatever they show.
            gain, read_noise = (as_number(n).to(moment) for n in (noise.gain, noise.read_noise))
            moment = moment - gain * (3 * contrast**2 + sigma**2 - read_noise**2)
        # Over the whole variance, so that an image of noise alone has no skew.
        skew = moment / torch.hypot(contrast, sigma) ** 3
        is_positive = _stays_above(values, 0.0, sigma)
        is_dark, whiteness = skew > _DARK_SKEW, torch.full_like(skew, 0.5)
        if is_dark:
            is_dark = is_positive or _stays_above(values, float(values.detach().median()), sigma)
            whiteness = _whiteness(plane / contrast, valid, psf, sigma / contrast)
        return cls(skew[None], whiteness[None], is_positive[None], is_dark[None])


def _stays_above(values: Tensor, level: float, sigma: Tensor) -> Tensor:
    """Say whether noise explains the values below a level."""
    if values.min() >= level:
        return values.new_ones((), dtype=torch.bool)
    are_few = (values < level - 3 * sigma).sum() <= 0.01 * len(values) + 1
    return are_few & (values.min() > level - 8 * sigma)


def _whiteness(plane: Tensor, valid: Tensor | None, psf: Tensor | None, sigma: Tensor) -> Tensor:
    """Compare how fast the image decorrelates with how fast the PSF does.

    With D(l) the mean square difference at a lag l, this is D(l) / D(4l) for the image over the
    same for the PSF. A microscope's PSF is too long in depth to tell much, so depth is left out.
    """
    psf = plane.new_ones([1] * plane.ndim) if psf is None else psf
    totals = plane.new_zeros(4)
    for axis in range(-min(plane.ndim, 2), 0):
        longest = (plane.shape[axis] - 1) // 8
        if longest < 1:
            continue
        lag = 1
        while lag < longest and _psf_difference(psf, lag, axis) < 0.3:
            lag += 1
        lags = (lag, 4 * lag)
        image = [_image_difference(plane, valid, n, axis) - 2 * sigma**2 for n in lags]
        totals = totals + torch.stack([*image, *(_psf_difference(psf, n, axis) for n in lags)])
    near, far, psf_near, psf_far = totals.clamp_min(1e-6)
    return (near / far * psf_far / psf_near).clamp(0.1, 1.0)


def _image_difference(plane: Tensor, valid: Tensor | None, lag: int, axis: int) -> Tensor:
    length = plane.shape[axis] - lag
    squares = (plane.narrow(axis, lag, length) - plane.narrow(axis, 0, length)) ** 2
    if valid is None:
        return squares.mean()
    both = valid.narrow(axis, lag, length) & valid.narrow(axis, 0, length)
    return (squares * both).sum() / both.sum().clamp_min(1)


def _psf_difference(psf: Tensor, lag: int, axis: int) -> Tensor:
    """Return 1 minus the PSF's autocorrelation."""
    length = max(psf.shape[axis] - lag, 0)
    overlap = psf.narrow(axis, psf.shape[axis] - length, length) * psf.narrow(axis, 0, length)
    return 1 - overlap.sum() / (psf * psf).sum()


def ground_reach(widths: Sequence[int]) -> list[int]:
    """Return how far `ground` looks along each axis, in pixels, for a PSF of these widths."""
    return [_CELL * math.ceil(max(width, _LEAST_GROUND_REACH) / _CELL) for width in widths]


def ground(observation: Observation, widths: Sequence[int]) -> Tensor:
    """Return the smooth lower envelope of the scene: the sky, or a camera's offset and stray light.

    The envelope of the data is raised by the objects' haze. Blurring once more raises it by about
    as much again, which tells how much to take off.
    """
    grid, mask = observation.grid, observation.fidelity.mask
    data = grid.array(observation.completed)
    reach = [n // _CELL for n in ground_reach(widths)]
    once, twice = (_envelope(y, mask, reach) for y in (data, observation.blur(data)))
    # The least of many noisy cells lies below their mean, which is no haze.
    scatter = 2 * per_item(observation.sigma, data) / math.sqrt(_CELL**grid.ndim)
    cells = once - (twice - once - scatter).clamp_min(0)
    for axis in grid.axes:
        cells = _spread(cells.repeat_interleave(_CELL, axis), axis, _CELL // 2).mean(-1)
    return cells


def _envelope(data: Tensor, mask: Tensor | None, reach: Sequence[int]) -> Tensor:
    """Average over small cells, take the least within reach, and smooth that as far."""
    pool = getattr(functional, f"avg_pool{data.ndim - 2}d")
    cells = pool(data, _CELL)
    if mask is not None:
        highest = per_item(cells.flatten(1).amax(1), cells)
        cells = torch.where(pool(mask.to(data), _CELL) > 0, cells, highest)
    for axis, radius in enumerate(reach, 2):
        cells = _spread(cells, axis, radius).amin(-1)
    if mask is not None:  # Deep inside an unobserved region, no cell was within reach.
        lowest = per_item(cells.flatten(1).amin(1), cells)
        cells = torch.where(cells < highest, cells, lowest)
    for axis, radius in enumerate(reach, 2):
        cells = _spread(cells, axis, radius).mean(-1)
    return cells


def _spread(array: Tensor, axis: int, radius: int) -> Tensor:
    """Return each sample's periodic neighbourhood along `axis`, on a new last axis."""
    length = array.shape[axis]
    radius = min(radius, length // 2)
    index = torch.arange(-radius, length + radius, device=array.device) % length
    return array.index_select(axis, index).unfold(axis, 2 * radius + 1, 1)
