"""A grid of PSFs as an `Image`: an N axis of nodes for each spatial axis, then the kernel."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from ..psf.shapes import on_one_support
from .checks import describe_shape
from .image import UNKNOWN, Image

_LAYOUT = "(rows of nodes, columns of nodes, Y, X), or three axes of nodes and then (Z, Y, X)"
# No optics lose this much more light in one part of the field than in another.
_UNEVEN = 20


def is_grid(psf: Image) -> bool:
    return psf.axes in ("NNYX", "NNNZYX")


def kernel_axes(psf: Image) -> str:
    return psf.axes.lstrip("N")


def psf_image(values: np.ndarray) -> Image:
    """Name the axes of one PSF, or of one grid."""
    ndim = values.ndim if values.ndim < 4 else values.ndim // 2
    return Image(values, "ZYX"[-ndim:].rjust(values.ndim, "N"))


def named_as_grids(image: Image) -> Image | None:
    """Return a file's grid, or its channels of grids, or None if it holds plain PSFs."""
    axes, shape = image.axes, image.data.shape
    unnamed = [n for axis, n in zip(axes, shape, strict=True) if axis in "N" + UNKNOWN]
    if len(shape) < 4 or len(unnamed) < 2 or sum(n > 1 for n in shape) <= 2:
        return None
    # The (1, 1, Z, Y, X) of a network, or a stack with an idle axis, is one PSF.
    if len(shape) < 6 and shape[0] == 1 and (len(shape) == 4 or shape[1] == 1):
        return None
    ndim, channels = divmod(len(shape), 2)
    wanted = "C" * channels + "N" * ndim + "ZYX"[-ndim:]
    if ndim > 3 or any(a not in (b, "N", UNKNOWN) for a, b in zip(axes, wanted, strict=True)):
        raise ValueError(
            f"the PSFs have the axes {axes} ({describe_shape(shape)}), but a grid is {_LAYOUT},"
            " after any channels"
        )
    sums = image.data.sum(tuple(range(-ndim, 0)), dtype=float).reshape(*shape[:channels], -1)
    if not (sums.min(-1) * _UNEVEN > sums.max(-1)).all():
        raise ValueError(
            f"the PSFs, of shape {describe_shape(shape)}, are read as a grid, but some nodes have"
            f" next to no light, or NaN; a grid's axes are {_LAYOUT}"
        )
    return dataclasses.replace(image, axes=wanted)


def at_each_node(psf: Image, change: Callable[[Image], Image]) -> Image:
    """Apply to one PSF, or to each of a grid's."""
    if not is_grid(psf):
        return change(psf)
    nodes = psf.data.shape[: psf.data.ndim // 2]
    changed = [change(_node(psf, index)) for index in np.ndindex(nodes)]
    data = on_one_support([each.data for each in changed])
    return dataclasses.replace(changed[0], data=data.reshape(nodes + data.shape[1:]), axes=psf.axes)


def nearest_node(psf: Image, place: float | Sequence[float] = 0.5) -> Image:
    """Return one PSF itself, or a grid's at a place from 0 to 1 along each axis."""
    if not is_grid(psf):
        return psf
    nodes = np.array(psf.data.shape[: psf.data.ndim // 2])
    return _node(psf, tuple(np.rint((nodes - 1) * place).astype(int)))


def _node(psf: Image, index: tuple[int, ...]) -> Image:
    return dataclasses.replace(psf, data=psf.data[index], axes=kernel_axes(psf))
