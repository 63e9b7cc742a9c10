"""The floor: the level below which there is no light, such as the sky or a camera's offset."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import shifts
from .laws import Noise, Poisson

# The ground is found in square cells of this side, and is smooth over this many of them each way.
_CELL, _REACH = 8, 4
# In standard deviations: how far the least of so many noisy cells lies below their mean.
_SCATTER = 0.4
# A dip of this many of its own standard deviations is real, and may hide one this much deeper.
_REAL_DIP, _HIDDEN = 6.0, 10.0


def no_light(law: Noise, lowest: float, is_given: bool) -> float | None:
    """Return the value that stands for no photons, if that is known.

    Args:
        law: With plain numbers.
        lowest: The least valid pixel.
        is_given: Whether the law is the user's. A fit cannot tell the offset from the read noise,
            so it gives only the lowest level that the offset can have.
    """
    if not isinstance(law, Poisson):
        return None
    offset, read_noise, gain = map(float, (law.offset, law.read_noise, law.gain))
    if is_given:
        return offset
    level = offset - read_noise**2 / gain
    return max(level, 0.0) if lowest >= 0 else level


def ground(
    data: Tensor,
    valid: Tensor | None,
    blur: Callable[[Tensor], Tensor],
    sigma: Tensor,
    window: tuple[slice, ...],
) -> Tensor:
    """Return the smooth lower envelope of the scene, a little below the sky or the offset.

    The envelope of the data is raised by the objects' haze. Blurring once more raises it by about
    as much again, which tells how much to take off. Where the data dips below it after all, at a
    dark feature or a vignetted corner, it makes way.

    Args:
        data: `(batch, 1, *spatial)`, with its holes filled and its borders continued. A stack
            has one ground for all of its planes.
        valid: Where the pixels of the window count.
        blur: The PSF's operator.
        sigma: The noise of the ground, to broadcast against the data.
        window: Where the observed pixels are. The result is for these.
    """
    seen, ndim = data[:, :, *window], data.ndim - 2
    means = _cell_means(seen, valid)
    once, twice = _envelope(means), _envelope(_cell_means(blur(data)[:, :, *window], valid))
    cells = once - (twice - once - _SCATTER * sigma).clamp_min(0)
    for axis in range(-ndim, 0):
        before, here, after = shifts(seen, axis, 1)
        seen = (before + here + after) / 3
    lowest = _by_cell(seen, torch.amin)
    lowest = lowest.amin(2, keepdim=True) if ndim == 3 else lowest
    dip = _HIDDEN * (cells - lowest - _REAL_DIP / 3 ** (ndim / 2) * sigma).clamp_min(0)
    dip = dip + 2 * (cells - means - _SCATTER * sigma).clamp_min(0)
    for axis in range(-min(ndim, 2), 0):
        dip = torch.stack(shifts(dip, axis, 1)).amax(0)
    cells = cells - dip
    shape = data[:, :, *window].shape[2:]
    size = (*[1] * (len(shape) - 2), *shape[-2:])
    return functional.interpolate(cells, size, mode=["", "bi", "tri"][len(shape) - 1] + "linear")


def _by_cell(array: Tensor, reduce: Callable[..., Tensor]) -> Tensor:
    """Reduce each cell. The last along an axis ends at the border, and may overlap the others."""
    for axis in range(max(2, array.ndim - 2), array.ndim):
        length = array.shape[axis]
        side = min(_CELL, length)
        parts = [reduce(array.unfold(axis, side, side), -1)]
        if length % side:
            parts.append(reduce(array.narrow(axis, length - side, side), axis, keepdim=True))
        array = torch.cat(parts, axis)
    return array


def _cell_means(data: Tensor, valid: Tensor | None) -> Tensor:
    """Return the mean of each cell, or ∞ if it has none; of a stack, the least over its planes."""
    if valid is None:
        cells = _by_cell(data, torch.mean)
    else:  # A cell with few valid pixels is noisy, and would be the least by chance.
        share = _by_cell(valid.to(data.dtype), torch.mean)
        is_full = share > share.amax(tuple(range(2, data.ndim)), keepdim=True) / 2
        means = _by_cell(data * valid, torch.mean) / share.clamp_min(1e-3)
        cells = torch.where(is_full, means, torch.inf)
    return cells.amin(2, keepdim=True) if data.ndim == 5 else cells


def _envelope(cells: Tensor) -> Tensor:
    """Take the least cell within reach, and smooth that as far."""
    axes = tuple(range(-min(cells.ndim - 2, 2), 0))
    for axis in axes:
        cells = torch.stack(shifts(cells, axis, _REACH)).amin(0)
    lowest = cells.amin(axes, keepdim=True).nan_to_num(posinf=0)
    cells = torch.where(cells.isfinite(), cells, lowest)
    for axis in axes:
        cells = torch.stack(shifts(cells, axis, _REACH)).mean(0)
    return cells
