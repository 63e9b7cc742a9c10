"""From a file's named axes to the arrays that `restore` takes, and back."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.checks import describe_shape
from ..io.image import UNKNOWN, Image, spatial_axes
from ..io.refinement import refined
from .psf_sources import PsfSources


@dataclass(frozen=True)
class Arrangement:
    """An image with its axes in the order batch, colour, space.

    Attributes:
        image: The source, with every axis named.
        order: The source's axes in their new order.
        factors: For each of the last axes, which the PSF blurs, how much finer the result is.
        psfs: No PSF, one, or one for each index of the first axis.
        is_colour: Whether the axis before the spatial ones holds red, green and blue.
    """

    image: Image
    order: tuple[int, ...]
    factors: Mapping[str, int]
    psfs: tuple[Image, ...]
    is_colour: bool

    @classmethod
    def of(cls, image: Image, sources: PsfSources, upscale: int | Sequence[int]) -> "Arrangement":
        """Match an image with its PSFs, or raise a message that says how to."""
        image = _named(image, is_volume=sources.dimensions == 3)
        spatial = spatial_axes(image)
        each = [upscale] * len(spatial) if isinstance(upscale, int) else upscale
        if len(each) != len(spatial):
            raise ValueError(f"--upscale needs one factor, or one for each of {spatial}")
        factors = dict(zip(spatial, each, strict=True))
        psfs = sources.for_image(image, factors)
        for psf in psfs:
            _check_psf(psf, image, spatial)
        first = _axis_of_psfs(image, len(psfs)) if len(psfs) > 1 else None
        is_colour = image.length("S") > 2 and first != image.axes.find("S")
        last = "S" * is_colour + spatial
        order = sorted(range(image.data.ndim), key=lambda i: (i != first, last.find(image.axes[i])))
        return cls(image, tuple(order), factors, tuple(psfs), is_colour)

    @property
    def spatial(self) -> str:
        return "".join(self.factors)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `restore` that the files determine."""
        psfs = [psf.data for psf in self.psfs]
        upscale = tuple(self.factors.values())
        # Where the image has no voxel size, a measured PSF's says what the microscope's was.
        sources = (self.image, *self.psfs) if max(upscale) == 1 else (self.image,)
        sizes = (each.voxel_size(self.spatial) for each in sources)
        return {
            "observed": self.arranged(self.image.data),
            "psf": psfs if len(psfs) > 1 else next(iter(psfs), None),
            "channel_axis": -len(self.spatial) - 1 if self.is_colour else None,
            "spacing": next(filter(None, sizes), (1.0,) * len(self.spatial)),
            "saturation": self.image.saturation,
            "upscale": upscale,
        }

    def arranged(self, array: Any) -> Any:
        """Return an array of the source's shape in the new order, without alpha."""
        return array[self._samples(slice(-1))].transpose(self.order)

    def arranged_mask(self, mask: Image) -> np.ndarray:
        """Return where the pixels are valid, from a mask of the image or of one plane or volume."""
        valid, shape, axes = np.nan_to_num(mask.data) != 0, self.image.data.shape, self.image.axes
        if valid.shape != shape:
            if "S" in mask.axes:
                valid = np.moveaxis(valid, mask.axes.index("S"), 0)[:3].all(0)
            for covered in (self.spatial, "YX"):
                wanted = [n if axis in covered else 1 for axis, n in zip(axes, shape, strict=True)]
                if [n for n in wanted if n > 1] == [n for n in valid.shape if n > 1]:
                    valid = np.broadcast_to(valid.reshape(wanted), shape)
                    break
            else:
                raise ValueError(
                    f"the mask is {describe_shape(mask.data.shape)}, which does not fit the "
                    f"image's {describe_shape(shape)}"
                )
        return self.arranged(valid)

    def result(self, restored: Any) -> Image:
        """Return what `restore` gave with the source's axes, alpha and metadata."""
        data = restored.transpose(tuple(np.argsort(self.order).tolist()))
        if self.image.length("S") % 2 == 0:
            samples = self.image.axes.index("S")
            alpha = self.image.data[self._samples(slice(-1, None))].astype(data.dtype)
            for axis, factor in self.factors.items():
                alpha = alpha.repeat(factor, self.image.axes.index(axis))
            data = np.concatenate([data, alpha], samples)
        image = dataclasses.replace(self.image, data=data)
        return refined(image, self.factors, centred=not self.psfs)

    def _samples(self, chosen: slice) -> tuple[slice, ...]:
        """Return an index that takes `chosen` along S if there is alpha, and otherwise all."""
        has_alpha = self.image.length("S") % 2 == 0
        return tuple(chosen if a == "S" and has_alpha else slice(None) for a in self.image.axes)


def _named(image: Image, *, is_volume: bool) -> Image:
    """Name the unknown axes if a 3-D PSF leaves one reading, and otherwise ask."""
    if UNKNOWN not in image.axes:
        return image
    shape = image.data.shape
    extended = "".join(axis for axis, n in zip(image.axes, shape, strict=True) if n > 1)
    is_bare = extended == UNKNOWN * 3
    if is_volume and is_bare and shape[-1] > 4:
        letters = iter("ZYX")
        return dataclasses.replace(
            image, axes="".join(next(letters) if n > 1 else "N" for n in shape)
        )
    if is_volume and "Z" not in extended and image.axes.count(UNKNOWN) == 1:
        return dataclasses.replace(image, axes=image.axes.replace(UNKNOWN, "Z"))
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
