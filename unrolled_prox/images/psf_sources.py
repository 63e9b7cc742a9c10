"""From what a user names as the PSF to the PSFs of one image."""

import copy
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import on_host
from ..io.checks import MAX_BYTES, describe_shape
from ..io.image import UNKNOWN, Image, Optics
from ..io.psf import as_psf_image, cleaned, is_optics, is_spec, on_grid, optical_psf, read_psf_image
from ..io.psf_grid import at_each_node, is_grid, kernel_axes, nearest_node, psf_image
from ..io.steps import Step, steps_of
from ..operators.varying_blur import VaryingBlur
from .psf_estimates import estimated
from .psf_hints import is_auto, read_auto

_SMALLEST_PIXEL = 0.015  # In µm. No light microscope's is smaller, or a thousand times as large.
_SECTIONS = ("ZX", "ZY")
_UNBOUNDED = 1 << 16


class PsfSources:
    """The --psf options, or the like. Files are read once, so a bad one is reported before work.

    Args:
        sources: Names of files, specs, `Image`s or arrays.
        spacing: The --spacing option, which replaces each image's own voxel size.
    """

    def __init__(
        self, sources: Sequence[Any], max_bytes: float, spacing: Sequence[float] | None = None
    ) -> None:
        self.sources = [os.fspath(s) if isinstance(s, os.PathLike) else s for s in sources]
        if len(sources) > 1 and any(map(is_auto, sources)):
            raise ValueError("--psf auto finds the PSF of every channel, so give it alone")
        if spacing and not all(0 < size < math.inf for size in spacing):
            raise ValueError(f"spacing needs a size above 0 for each axis, not {spacing}")
        self.spacing = spacing
        self.auto = next((read_auto(s) for s in self.sources if is_auto(s)), None)
        self.stored = [
            [] if is_auto(source) or is_optics(source) else _read(source, 2, max_bytes)
            for source in self.sources
        ]

    @classmethod
    def of(cls, psf: Any, spacing: Sequence[float] | None) -> "PsfSources":
        """Take `restore_image`'s argument. Nested lists of numbers are one PSF."""
        if not isinstance(psf, list | tuple):
            return cls([] if psf is None else [psf], MAX_BYTES, spacing)
        is_one = any(isinstance(each, list | tuple | int | float) for each in psf)
        return cls([psf] if is_one else psf, MAX_BYTES, spacing)

    @property
    def is_microscope(self) -> bool:
        return any(map(is_optics, self.sources))

    @property
    def dimensions(self) -> int | None:
        """The number of spatial axes of the PSFs, or None if they leave that to the image."""
        if self.is_microscope:
            return 3
        # A shape of one number has as many axes as it is asked for.
        counts = [
            len(kernel_axes(psfs[0]))
            for source, psfs in zip(self.sources, self.stored, strict=True)
            if psfs and (not is_spec(source) or read_psf_image(source, ndim=1).data.ndim > 1)
        ]
        return max(counts, default=None)

    def for_channels(self, chosen: Sequence[int] | None, count: int) -> "PsfSources":
        """Return those of the chosen channels, if there is one for each of `count`."""
        if chosen is None:
            return self
        picked = copy.copy(self)
        if len(self.sources) == count != len(chosen):
            picked.sources = [self.sources[channel] for channel in chosen]
            picked.stored = [self.stored[channel] for channel in chosen]
        elif [len(psfs) for psfs in self.stored] == [count]:
            picked.stored = [[self.stored[0][channel] for channel in chosen]]
        if (given := sum(len(psfs) or 1 for psfs in picked.stored)) not in (0, 1, len(chosen)):
            raise ValueError(f"there are {given} PSFs for {len(chosen)} of {count} channels")
        return picked

    def for_image(self, image: Image, factors: Mapping[str, int]) -> list[Image]:
        """Return no PSF, one, or one per channel, on the result's grid.

        Args:
            image: With every axis named.
            factors: For each spatial axis, how much finer than the image the result is.
        """
        psfs: list[Image] = []
        for source, stored in zip(self.sources, self.stored, strict=True):
            if self.auto:
                psfs += estimated(image, factors, self._steps(image, factors), self.auto)
            elif is_optics(source):
                # One spec serves all channels, and each of several serves the next.
                channels = image.optics if len(self.sources) == 1 else image.optics[len(psfs) :][:1]
                psfs += self._from_optics(source, image, factors, channels or (Optics(),))
            else:
                is_table = len(factors) == 1 and isinstance(source, str) and len(stored) == 1
                read = _read(source, len(factors)) if is_table or is_spec(source) else stored
                read = [_in_plane(psf, "".join(factors)) for psf in read]
                psfs += [self._resampled(psf, image, factors) for psf in read]
        return psfs

    def _resampled(self, psf: Image, image: Image, factors: Mapping[str, int]) -> Image:
        steps = self._steps(image, factors, psf)
        return at_each_node(psf, lambda node: on_grid(node, steps, factors))

    def _from_optics(
        self, spec: str, image: Image, factors: Mapping[str, int], channels: Sequence[Optics]
    ) -> list[Image]:
        if len(factors) == 1:
            raise ValueError("a microscope's PSF is for a picture or a stack, not for a signal")
        steps, spatial = self._steps(image, factors), "".join(factors)
        # A section's PSF comes from the volume's, which is the same across as along the line.
        axes = "Z" + 2 * spatial[1] if spatial in _SECTIONS else spatial
        sizes = tuple(steps[a].size for a in axes if a in steps and steps[a].unit == "um")
        voxel = {"voxel": sizes if len(sizes) == len(axes) else None}
        within = [image.length(a) if a in spatial else _UNBOUNDED for a in "ZYX"[-len(axes) :]]
        psfs = []
        for number, channel in enumerate(channels):
            known = dataclasses.asdict(channel) | voxel
            try:
                psf = optical_psf(spec, known, [factors[axis] for axis in axes], within)
            except ValueError as error:
                name = f"channel {channel.name or number}: " * (len(channels) > 1)
                is_unlike = not channel.wavelength and any(each.wavelength for each in channels)
                hint = "; if it is transmitted light, leave it out of --channels" * is_unlike
                raise ValueError(f"{name}{error}{hint}") from None
            psfs.append(psf if axes == spatial else _in_plane(nearest_node(psf), spatial))
        return psfs

    def _steps(
        self, image: Image, factors: Mapping[str, int], psf: Image | None = None
    ) -> dict[str, Step]:
        """Return the image's steps. --spacing is in any unit: µm, or a power of 1000 times that."""
        if not self.spacing or len(self.spacing) != len(factors):
            return steps_of(image)
        unit = 1000.0 ** -math.floor(math.log(self.spacing[-1] / _SMALLEST_PIXEL, 1000))
        # Far from a measured PSF's own pixel it gives mere proportions, and no reason to resample.
        own = psf and steps_of(psf).get("X")
        if own and not 1 / 4 < self.spacing[-1] * unit / own.size < 4:
            return steps_of(image)
        return {a: Step(size * unit, "um") for a, size in zip(factors, self.spacing, strict=True)}


def _read(source: Any, ndim: int, max_bytes: float = math.inf) -> list[Image]:
    """Return a file's or an image's PSFs, one for each channel that it has; a shape; an array."""
    if isinstance(source, Image):
        psf, source = as_psf_image(source), "the PSF's image"
    elif isinstance(source, str):
        psf = read_psf_image(source, ndim=ndim, max_bytes=max_bytes)
    elif isinstance(source, VaryingBlur):
        return _read(Image(grid := on_host(source.psfs), UNKNOWN * grid.ndim), ndim)
    else:
        values = np.asarray(on_host(source), np.float64)
        if not 1 <= values.ndim <= 3:
            raise ValueError(f"the PSF has {values.ndim} axes; give 1 to 3, or a list of PSFs")
        return [psf_image(values)]
    if "NN" in psf.axes:
        grids = psf.data if "C" in psf.axes else [psf.data]
        parts = [dataclasses.replace(psf, data=grid, axes=psf.axes.lstrip("C")) for grid in grids]
        return [at_each_node(part, lambda node: cleaned(node, source)) for part in parts]
    others = [axis for axis in psf.axes if axis not in "ZYX"]
    if len(others) > 1 or UNKNOWN in others:
        raise ValueError(
            f"the PSF has {psf.data.ndim} axes ({describe_shape(psf.data.shape)}) and does not say "
            "which are channels; give one --psf for each channel"
        )
    order = sorted(range(psf.data.ndim), key=lambda i: "ZYX".find(psf.axes[i]))
    data, axes = psf.data.transpose(order), "".join(psf.axes[i] for i in order)[len(others) :]
    planes = data if others else [data]
    return [cleaned(dataclasses.replace(psf, data=each, axes=axes), source) for each in planes]


def _in_plane(psf: Image, spatial: str) -> Image:
    """Return the PSF of a section in depth, across which the specimen is taken not to change."""
    if is_grid(psf) and kernel_axes(psf) != spatial:
        raise ValueError(
            f"the PSFs ({describe_shape(psf.data.shape)}) are read as a grid in {kernel_axes(psf)},"
            f" but the image is blurred in {spatial}; a grid has an axis of nodes for each of those"
            " and then the kernel's. For channels, give one --psf for each"
        )
    if psf.axes == spatial or not {psf.axes, spatial} & set(_SECTIONS):
        return psf
    if psf.axes == "ZYX":
        across = next(axis for axis in "YX" if axis not in spatial)
        spacing = {axis: step for axis, step in psf.spacing.items() if axis != across}
        return Image(psf.data.sum(psf.axes.index(across)), spatial, spacing, psf.units)
    if psf.data.ndim != len(spatial):
        return psf  # The caller says what is needed.
    if psf.axes in _SECTIONS or "Y" in steps_of(psf):
        raise ValueError(
            f"the PSF lies in the plane {psf.axes}, but the image in {spatial}; give a 3-D PSF"
        )
    return Image(psf.data, spatial)
