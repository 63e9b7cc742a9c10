"""Between napari's image layers and `Image`s."""

import dataclasses
from typing import Any

import numpy as np

from ..io.image import AXES, UNKNOWN, Image, calibration, check_axes, relabelled, spatial_axes
from ..io.steps import steps_of
from .origin import Origin

# A preview's greatest side, by the number of its spatial axes; and its depth behind the screen.
_SIDES, _DEPTH = {1: 4096, 2: 512, 3: 192}, 15
_LOOK = "scale translate rotate shear units axis_labels rgb colormap gamma"
_LOOK += " blending opacity rendering"


def likely_axes(layer: Any, origin: Origin | None) -> str:
    """Return the file's axes, or else the layer's labels, or else the usual ones."""
    usual = "TZYX"[-layer.ndim :].rjust(layer.ndim, "N") + "S" * layer.rgb
    if origin and UNKNOWN not in origin.image.axes:
        return origin.image.axes
    labels = "".join(layer.axis_labels).upper()
    is_labelled = len(labels) == layer.ndim and "X" in labels and set(labels) <= set(AXES)
    return labels + "S" * layer.rgb if is_labelled else usual


def image_of(layer: Any, origin: Origin | None, axes: str) -> Image:
    """Return the layer's samples, unloaded if they are, with the metadata of their file."""
    data, axes = layer.data[0] if layer.multiscale else layer.data, check_axes(axes)
    if origin is None:
        return Image(data, axes, stored=np.dtype(data.dtype))
    return relabelled(origin.image, axes)


def voxel_size(layer: Any, image: Image) -> tuple[float, ...]:
    """Return the spatial steps in µm, by the layer's scale or else the file; or none."""
    spatial, stated = spatial_axes(image), steps_of(image)
    places = [image.axes.index(axis) for axis in spatial]
    if any(layer.scale[place] != 1 for place in places):
        sizes = [layer.scale[place] * layer.units[place] for place in places]
        lengths = [float(size.m_as("um")) for size in sizes if size.check("[length]")]
        if not lengths:  # A scale without a unit is taken for µm.
            return tuple(float(size.magnitude) for size in sizes)
        return tuple(lengths) if len(lengths) == len(sizes) else ()
    is_known = all(axis in stated and stated[axis].unit == "um" for axis in spatial)
    return tuple(stated[axis].size for axis in spatial) if is_known else ()


def calibrated(layer: Any, origin: Origin | None) -> Image:
    """Return a layer of beads, or of a PSF, with its own voxel size."""
    image = image_of(layer, origin, likely_axes(layer, origin))
    sizes = zip(spatial_axes(image), voxel_size(layer, image), strict=False)
    return dataclasses.replace(image, **calibration({a: (size, "um") for a, size in sizes}))


def visible_part(layer: Any, dims: Any, image: Image) -> tuple[tuple[int, int], ...]:
    """Return the range of each of the layer's axes that a preview covers.

    That is the middle of what is on the screen, some depth behind it, and one index of the rest.
    """
    spatial, first = spatial_axes(image), dims.ndim - layer.ndim
    corners = layer.corner_pixels * layer.downsample_factors[layer.data_level]
    here = np.rint(layer.world_to_data(dims.point)).astype(int)
    ranges = []
    for place, length in enumerate(image.data.shape[: layer.ndim]):
        centre, side = here[place], _DEPTH
        if image.axes[place] not in spatial:
            side = length if image.axes[place] == "S" else 1
        elif place + first in dims.displayed:
            low, high = map(int, corners[:, place])
            centre, side = (low + high + 1) // 2, np.clip(high - low + 1, 32, _SIDES[len(spatial)])
        start = int(np.clip(centre - side // 2, 0, max(length - side, 0)))
        start -= start % 2 * bool(image.mosaic and side > 1)  # The filters' pattern stays.
        ranges.append((start, min(start + int(side), length)))
    return tuple(ranges)


def look_of(layer: Any, start: tuple[int, ...] | None = None) -> dict[str, Any]:
    """Return the arguments of a layer that lies and looks like this one, from index `start` on."""
    look = {name: getattr(layer, name) for name in _LOOK.split()}
    look["affine"] = layer.affine.affine_matrix
    # A restored stack is several times brighter, and would be white within the input's limits.
    look["contrast_limits"] = layer.contrast_limits if layer.rgb else None
    if start is not None:
        look["translate"] = layer.affine.inverse(layer.data_to_world(start))
    return look
