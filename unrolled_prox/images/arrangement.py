"""From a file's named axes to the arrays that `restore` takes, and back."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.depth import white_of
from ..io.image import UNKNOWN, Image, spatial_axes
from ..io.psf_grid import nearest_node
from ..io.refinement import is_per_pixel, refined
from ..restoration.options import read_resolution
from .channels import only_channels, with_channels
from .psf_grids import psf_argument
from .psf_sources import PsfSources

logger = logging.getLogger("unrolled_prox")

_MOST_UPSCALE = 16


@dataclass(frozen=True)
class Arrangement:
    """An image with its axes in the order batch, colour, space.

    Attributes:
        image: The source, with every axis named.
        channels: Those that are restored, or None for all.
        order: The source's axes in their new order.
        factors: For each of the last axes, which the PSF blurs, how much finer the result is.
        psfs: No PSF, one, or one for each index of the first axis.
        is_colour: Whether the axis before the spatial ones holds red, green and blue.
    """

    image: Image
    channels: tuple[int, ...] | None
    order: tuple[int, ...]
    factors: Mapping[str, int]
    psfs: tuple[Image, ...]
    is_colour: bool

    @classmethod
    def of(
        cls,
        image: Image,
        sources: PsfSources,
        upscale: int | Sequence[int],
        channels: tuple[int, ...] | None,
    ) -> "Arrangement":
        """Match an image, whose axes are `named`, with its PSFs, or raise and say how to."""
        spatial, factors = spatial_axes(image), factors_of(image, upscale)
        part = only_channels(image, channels)
        psfs = sources.for_channels(channels, image.length("C")).for_image(part, factors)
        if sources.auto and all(psf.data.size == 1 for psf in psfs):
            psfs = []  # No blur was found.
        for psf in psfs:
            _check_psf(nearest_node(psf), image, spatial)
        first = _axis_of_psfs(part, len(psfs)) if len(psfs) > 1 else None
        is_colour = image.length("S") > 2 and (
            first != image.axes.find("S") or image.data.ndim == len(spatial) + 1
        )
        # A photograph's colours share their edges. Dyes do not, and would mark each other.
        if is_colour and (sources.is_microscope or image.units.get("X") in ("um", "nm")):
            logger.info("a microscope's red, green and blue may be dyes, so each is restored alone")
            is_colour = False
        last = "S" * is_colour + spatial
        order = sorted(range(image.data.ndim), key=lambda i: (i != first, last.find(image.axes[i])))
        return cls(image, channels, tuple(order), factors, tuple(psfs), is_colour)

    def check_sizes(self, spacing: Sequence[float] | None, resolution: Any) -> None:
        """Raise unless these options suit the image."""
        if spacing and len(spacing) != len(self.spatial):
            raise ValueError(f"--spacing needs one size for each of {self.spatial}")
        read_resolution(resolution, [self.image.length(a) * f for a, f in self.factors.items()])

    @property
    def spatial(self) -> str:
        return "".join(self.factors)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `restore` that the files determine."""
        are_colours = (
            self.is_colour and len(self.psfs) > 1 and len(self.order) == len(self.spatial) + 1
        )
        upscale = tuple(self.factors.values())
        # Where the image has no voxel size, a measured PSF's says what the microscope's was.
        sources = (self.image, *self.psfs) if max(upscale) == 1 else (self.image,)
        sizes = (each.voxel_size(self.spatial) for each in sources)
        part = only_channels(self.image, self.channels)
        planes = {"observed": part.data, "mask": part.mask, "variance": part.variance}
        return {
            **{key: self._arranged(plane) for key, plane in planes.items() if plane is not None},
            "psf": psf_argument(self.psfs, are_colours),
            "channel_axis": -len(self.spatial) - 1 if self.is_colour else None,
            "spacing": next(filter(None, sizes), (1.0,) * len(self.spatial)),
            "saturation": self.image.saturation,
            "upscale": upscale,
            "encoding": self.image.encoding,
            "white": None if self.image.encoding == "linear" else white_of(self.image),
        }

    def _arranged(self, array: Any) -> Any:
        """Return an array of the source's shape in the new order, without alpha."""
        return array[self._samples(slice(-1))].transpose(self.order)

    def result(self, restored: Any, imaged: Any) -> Image:
        """Return what `restore` gave with the source's axes, other channels, alpha and metadata.

        Args:
            imaged: False where the instrument never looked, which stays as it was; or None.
        """
        data, axes = restored.transpose(tuple(np.argsort(self.order).tolist())), self.image.axes
        if self.channels is not None:
            source = self._finer(self.image.data[self._samples(slice(-1))])
            data = with_channels(source, data, self.channels, axes.index("C"))
        if (parts := math.prod(self.factors.values())) > 1 and is_per_pixel(self.image):
            logger.info("the unit is per pixel, so each pixel's light is shared among %d", parts)
            data = data / parts
        if self.image.length("S") % 2 == 0:
            alpha = self.image.data[self._samples(slice(-1, None))].astype(data.dtype)
            data = np.concatenate([data, self._finer(alpha)], axes.index("S"))
        if imaged is not None:
            data = np.where(self._finer(imaged), data, self._finer(self.image.data))
        if "nodata" in self.image.header:  # What lies outside a map stays outside it.
            data = np.where(self._finer(np.isnan(self.image.data)), np.float32("nan"), data)
        image = dataclasses.replace(self.image, data=data, variance=None, mask=None)
        return refined(image, self.factors, centred=not self.psfs)

    def _finer(self, array: Any) -> Any:
        for axis, factor in self.factors.items():
            array = array.repeat(factor, self.image.axes.index(axis)) if factor > 1 else array
        return array

    def _samples(self, chosen: slice) -> tuple[slice, ...]:
        """Return an index that takes `chosen` along S if there is alpha, and otherwise all."""
        has_alpha = self.image.length("S") % 2 == 0
        return tuple(chosen if a == "S" and has_alpha else slice(None) for a in self.image.axes)


def factors_of(image: Image, upscale: int | Sequence[int]) -> dict[str, int]:
    """Return how much finer the result is along each spatial axis."""
    spatial = spatial_axes(image)
    each = np.ravel(upscale).tolist() * (len(spatial) if np.ndim(upscale) == 0 else 1)
    if len(each) != len(spatial):
        raise ValueError(f"--upscale needs one factor, or one for each of {spatial}")
    if not all(isinstance(n, int) and 1 <= n <= _MOST_UPSCALE for n in each):
        raise ValueError(f"--upscale takes whole numbers from 1 to {_MOST_UPSCALE}, not {upscale}")
    return dict(zip(spatial, each, strict=True))


def named(image: Image, sources: PsfSources) -> Image:
    """Name the unknown axes if every reading that suits the PSFs gives one result. Or else ask."""
    shape, axes, ndim = image.data.shape, image.axes, sources.dimensions
    if ndim == 3 and axes == "SYX" and "fits" in image.header:  # Only a guess made it colour.
        return dataclasses.replace(image, axes="ZYX")
    if UNKNOWN not in axes:
        return image
    extended = "".join(axis for axis, n in zip(axes, shape, strict=True) if n > 1)
    # A bare array's last axes are its space, unless the very last is as short as colours are.
    if set(extended) == {UNKNOWN} and shape[-1] > 4 and (ndim == 2 or len(extended) == ndim):
        letters = iter("ZYX"[-ndim:].rjust(len(extended), UNKNOWN))
        axes = "".join(next(letters) if n > 1 else "N" for n in shape)
    elif ndim == 3 and "Z" not in extended and axes.count(UNKNOWN) == 1:
        axes = axes.replace("Z", "N").replace(UNKNOWN, "Z")
    # What is left is a batch if it cannot be depth. Its order matters only to several PSFs.
    is_batch = "X" in axes and (ndim == 2 or "Z" in axes)
    if is_batch and (len(sources.sources) < 2 or "C" in axes or axes.count(UNKNOWN) < 2):
        return dataclasses.replace(image, axes=axes.replace(UNKNOWN, "N"))
    examples = "TZYX, CZYX or ZCYX"
    if len(extended) == 3:
        examples = "ZYX (a volume), TYX (separate frames), CYX (channels) or YXS (colour)"
    raise ValueError(
        f"the file does not say what its axes ({describe_shape(shape)}) are; name them with "
        f"--axes, such as {examples}"
    )


def _check_psf(psf: Image, image: Image, spatial: str) -> None:
    if psf.data.ndim != len(spatial):
        fix = f"give a {len(spatial)}-D PSF"
        if (len(spatial), psf.data.ndim) == (3, 2):
            apart = image.axes.replace("Z", "N" if "T" in image.axes else "T")
            fix += f", or --axes {apart} to restore each plane by itself"
        elif psf.data.ndim == 3 and image.data.ndim > 2 and "S" not in image.axes:
            fix += ", or name the depth axis Z with --axes"
        raise ValueError(
            f"the PSF is {psf.data.ndim}-D ({describe_shape(psf.data.shape)}), but the image is "
            f"{len(spatial)}-D ({image.axes} {describe_shape(image.data.shape)}); {fix}"
        )


def _axis_of_psfs(image: Image, count: int) -> int:
    """Return the axis that has a PSF per index: the channels, or else the frames."""
    shape = image.data.shape
    for letter in "CSTN":
        for index, (axis, length) in enumerate(zip(image.axes, shape, strict=True)):
            length -= axis == "S" and length % 2 == 0
            if axis == letter and length > 1:
                if length != count:
                    raise ValueError(f"there are {count} PSFs for the {length} along {letter}")
                return index
    raise ValueError(f"there are {count} PSFs, but the image has one channel")
