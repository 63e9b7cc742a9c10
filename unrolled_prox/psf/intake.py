"""Taking in a user's PSF: checks, unit sum, and one for each item."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import on_host
from .._checks import require
from .._tensors import as_real
from ..imaging.forward import centred
from .stamps import wrapped_axes

# Borders allow for this much of a PSF's faint wings, if it has any.
_WINGS = 25
# A PSF with fewer samples than this has no room for a background.
_LEAST_MEASURED = 64


class Blur(NamedTuple):
    """One `(*spatial)` PSF of unit sum on the host, or None, and its size along each axis.

    Attributes:
        widths: Those that hold most of its light.
        extents: Those that borders and tiles must allow for. Wings beyond them wrap round the
            grid, where they stand in for the light from outside.
    """

    psf: np.ndarray | None
    widths: tuple[int, ...]
    extents: tuple[int, ...]

    @classmethod
    def of(cls, psf: np.ndarray | None, ndim: int) -> "Blur":
        if psf is None:
            return cls(None, (1,) * ndim, (1,) * ndim)
        mass = np.abs(psf)
        (most, whole), (core,) = _widths(mass, [0.9, 0.999]), _widths(mass**2, [0.99])
        extents = (min(w, max(3 * c // 2, _WINGS)) for w, c in zip(whole, core, strict=True))
        return cls(psf, most, tuple(extents))


class Psfs(NamedTuple):
    """PSFs of unit sum and shape `(*leading, *spatial)`, with `ndim` spatial axes.

    `values` keeps their device and their gradient, and `host` is a copy to decide by.
    """

    values: Tensor
    host: np.ndarray
    ndim: int

    @classmethod
    def read(cls, psf: Any) -> "Psfs":
        """Take an array, a list of arrays, or a `(batch, channel, *spatial)` array."""
        if isinstance(psf, str | os.PathLike):
            raise TypeError(f"the PSF must be an array, not the text {str(psf)!r}; see io.read_psf")
        values, ndim = _stack(psf)
        require(values.numel() > 0 and ndim > 0, f"the PSF is empty: shape {tuple(values.shape)}")
        require(ndim <= 3, f"the PSF has {ndim} axes; it may have 1, 2 or 3")
        host, axes = on_host(values).astype(float), tuple(range(-ndim, 0))
        require(
            bool(np.isfinite(host).all()), "the PSF has NaN or infinite values; replace them with 0"
        )
        require(
            bool((host.sum(axes) > 1e-6 * np.abs(host).sum(axes)).all()),
            "the PSF sums to zero or less, but a blur's sum is positive; check its background",
        )
        values = values.double() if values.device.type == "cpu" else values
        host = host / host.sum(axes, keepdims=True)
        psfs = cls(values / values.sum(axes, keepdim=True), host, ndim)
        planes = psfs.host.reshape(-1, *values.shape[-ndim:])
        _warn_if_off_centre(planes)
        if share := max(pedestal(plane) * plane.size for plane in planes):
            warnings.warn(
                f"{share:.0%} of the PSF's light is a constant background, which makes objects too"
                " bright; subtract it, or pass raw beads through estimate_psf",
                stacklevel=4,
            )
        return psfs


def pedestal(psf: np.ndarray) -> float:
    """Return the constant level, such as a camera's offset, that a measured PSF sits on, or 0."""
    values = np.sort(psf, axis=None)
    low, median = values[len(values) // 10], values[len(values) // 2]
    is_flat, is_peaked = low > 0.8 * median, values[-1] > 2 * median
    matters = median * len(values) > 0.2 * values.sum()
    if len(values) < _LEAST_MEASURED or not (is_flat and is_peaked and matters):
        return 0.0
    # The median of whole numbers is too coarse, so average all that lies within the noise.
    return float(values[values <= median + 2.5 * (median - low)].mean())


def _warn_if_off_centre(psfs: np.ndarray) -> None:
    """Warn if the centre lies well outside the PSF's bulk, so that the result is displaced.

    Camera shake is lopsided by nature, so the offset is judged against the PSF's own width.
    """
    for psf in psfs:
        # The faint tails of a measured PSF are mostly background, centred on the array.
        bulk = np.where(psf > 0.05 * psf.max(), psf, 0)
        offsets, is_off, wrapped = [], False, wrapped_axes(psf)
        for axis, length in enumerate(psf.shape):
            profile = np.moveaxis(bulk, axis, 0).reshape(length, -1).sum(1) / bulk.sum()
            position = np.arange(length) - length // 2
            offset = profile @ position
            spread = math.sqrt(profile @ (position - offset) ** 2)
            peak = position[profile.argmax()]
            is_compact = abs(peak - offset) < 0.51 and _is_symmetric(profile, offset)
            is_off |= abs(offset) > (0.75 if is_compact else max(0.75, spread))
            if axis in wrapped:
                offset, is_off = position[0], True
            offsets.append(offset)
        if is_off:
            shift = ", ".join(f"{round(-offset, 1) + 0:+g}" for offset in offsets)
            warnings.warn(
                f"the PSF is off centre, which shifts the result by ({shift}) pixels; its"
                f" centre should be at index {tuple(n // 2 for n in psf.shape)}"
                + ", not in the corner: apply numpy.fft.fftshift"
                * bool(wrapped),
                stacklevel=5,
            )
            return


def _widths(mass: np.ndarray, shares: Sequence[float]) -> list[tuple[int, ...]]:
    """Return, for each share, the side of the centred slab that holds it along each axis."""
    columns = []
    for axis, length in enumerate(mass.shape):
        profile = np.moveaxis(mass, axis, 0).reshape(length, -1).sum(1)
        held = np.bincount(np.abs(np.arange(length) - length // 2), profile).cumsum()
        columns.append(2 * np.searchsorted(held, held[-1] * np.array(shares)) + 1)
    return [tuple(map(int, row)) for row in zip(*columns, strict=True)]


def _is_symmetric(profile: np.ndarray, offset: float) -> bool:
    index = np.arange(len(profile))
    mirrored = np.interp(2 * (offset + len(profile) // 2) - index, index, profile, 0, 0)
    return bool(np.abs(profile - mirrored).sum() < 0.2)


def _stack(psf: Any) -> tuple[Tensor, int]:
    """Return the PSFs as one tensor, and how many of its axes are spatial."""
    if not _holds_arrays(psf):
        values = as_real("the PSF", psf)
        return values, values.ndim - 2 if values.ndim in (4, 5) else values.ndim
    parts, counts = zip(*map(_stack, psf), strict=True)
    ndim = counts[0]
    require(
        len({(n, part.shape[:-n]) for part, n in zip(parts, counts, strict=True)}) == 1,
        "the PSFs in a list must have the same number of axes",
    )
    shape = [max(part.shape[axis] for part in parts) for axis in range(-ndim, 0)]
    return torch.stack([centred(part, shape) for part in parts]), ndim


def _holds_arrays(psf: Any) -> bool:
    if not isinstance(psf, list | tuple):
        return False
    return any(getattr(part, "ndim", 0) > 0 or _holds_arrays(part) for part in psf)
