"""From the command's --psf options to the PSFs of one image."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from .._tensors import as_real, as_tensor
from ..io.checks import describe_shape
from ..io.image import UNKNOWN, Image, Optics
from ..io.pictures import likely_white
from ..io.psf import cleaned, is_optics, is_spec, on_grid, optical_psf, read_psf_image
from ..io.steps import Step, steps_of, with_steps
from ..noise.encoding import Encoding
from ..psf.estimate import psf_of
from ..psf.resampling import resampled

AUTO = "auto"
_SMALLEST_PIXEL = 0.015  # In µm. No light microscope's is smaller, or a thousand times as large.


class PsfSources:
    """The --psf options. Files are read once, so that a bad one is reported before any work.

    Args:
        spacing: The --spacing option, which replaces each image's own voxel size.
    """

    def __init__(
        self, sources: Sequence[str], max_bytes: float, spacing: Sequence[float] | None = None
    ) -> None:
        if len(sources) > 1 and any(map(is_auto, sources)):
            raise ValueError("--psf auto finds the PSF of every channel, so give it alone")
        self.sources, self.spacing = sources, spacing
        self.stored = {
            source: _read(source, 2, max_bytes)
            for source in sources
            if not (is_auto(source) or is_optics(source))
        }

    @property
    def dimensions(self) -> int | None:
        """The number of spatial axes of the PSFs, or None if they leave that to the image."""
        if any(map(is_optics, self.sources)):
            return 3
        # A shape of one number has as many axes as it is asked for.
        counts = [
            psfs[0].data.ndim
            for source, psfs in self.stored.items()
            if not is_spec(source) or read_psf_image(source, ndim=1).data.ndim > 1
        ]
        return max(counts, default=None)

    def for_image(self, image: Image, factors: Mapping[str, int]) -> list[Image]:
        """Return no PSF, one, or one per channel, on the result's grid.

        Args:
            image: With every axis named.
            factors: For each spatial axis, how much finer than the image the result is.
        """
        psfs: list[Image] = []
        for source in self.sources:
            if is_auto(source):
                psfs += _estimated(image, factors, self._steps(image, factors))
            elif is_optics(source):
                # One spec serves all channels, and each of several serves the next.
                channels = image.optics if len(self.sources) == 1 else image.optics[len(psfs) :][:1]
                psfs += self._from_optics(source, image, factors, channels or (Optics(),))
            else:
                is_per_image = len(factors) == 1 or is_spec(source)
                read = _read(source, len(factors)) if is_per_image else self.stored[source]
                psfs += [on_grid(psf, self._steps(image, factors, psf), factors) for psf in read]
        return psfs

    def _from_optics(
        self, spec: str, image: Image, factors: Mapping[str, int], channels: Sequence[Optics]
    ) -> list[Image]:
        if len(factors) == 1:
            raise ValueError("a microscope's PSF is for a picture or a stack, not for a signal")
        steps = self._steps(image, factors)
        sizes = tuple(steps[a].size for a in factors if a in steps and steps[a].unit == "um")
        voxel = {"voxel": sizes if len(sizes) == len(factors) else None}
        grid = list(factors.values()), [image.length(axis) for axis in factors]
        psfs = []
        for number, channel in enumerate(channels, start=1):
            try:
                psfs.append(optical_psf(spec, dataclasses.asdict(channel) | voxel, *grid))
            except ValueError as error:
                name = f"channel {channel.name or number}: " * (len(channels) > 1)
                raise ValueError(f"{name}{error}") from None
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


def is_auto(source: str) -> bool:
    return source.lower() == AUTO and not Path(source).is_file()


def _read(source: str, ndim: int, max_bytes: float = math.inf) -> list[Image]:
    """Return a file's PSFs, one for each channel that it has, or a shape."""
    psf = read_psf_image(source, ndim=ndim, max_bytes=max_bytes)
    others = [axis for axis in psf.axes if axis not in "ZYX"]
    if len(others) > 1 or UNKNOWN in others:
        raise ValueError(
            f"the PSF has {psf.data.ndim} axes ({describe_shape(psf.data.shape)}) and does not say "
            "which are channels; give one --psf for each channel"
        )
    order = sorted(range(psf.data.ndim), key=lambda i: "ZYX".find(psf.axes[i]))
    data, axes = psf.data.transpose(order), "".join(psf.axes[i] for i in order)[len(others) :]
    parts = data if others else [data]
    return [cleaned(dataclasses.replace(psf, data=each, axes=axes), source) for each in parts]


def _estimated(image: Image, factors: Mapping[str, int], pixels: Mapping[str, Step]) -> list[Image]:
    """Return a PSF for each channel, or else for each frame. Red, green and blue share one."""
    if image.mosaic:
        raise ValueError("--psf auto cannot read a Bayer mosaic; use a demosaiced copy's PSF")
    axes, spatial = image.axes, "".join(factors)
    varying = next((a for a in "CSTN" if image.length(a) > (2 if a == "S" else 1)), "S")
    colours = slice(3 if image.length("S") > 2 else 1)
    steps = {a: step.finer(factors[a]) for a, step in pixels.items() if a in factors}
    psfs = []
    for position in range(1 if varying == "S" else image.length(varying)):
        index = [slice(None) if a in spatial else colours if a == "S" else 0 for a in axes]
        if varying != "S":
            index[axes.index(varying)] = position
        kept = [axis for axis in axes if axis in spatial + "S"]
        values = as_real("the image", image.data[tuple(index)])
        if image.mask is not None:
            values[~as_tensor(image.mask[tuple(index)])] = math.nan
        values = values.permute([kept.index(axis) for axis in "S" + spatial if axis in kept])
        psf = _psf_of_light(values if "S" in kept else values[None], image)
        psf = resampled(psf, [1 / factor for factor in factors.values()], [1] * len(factors))
        psfs.append(with_steps(Image(psf, spatial), steps))
    return psfs


def _psf_of_light(channels: Tensor, image: Image) -> np.ndarray:
    """Undo the image's tone curve first, as `restore` will: under it a blur looks wider."""
    saturation = image.saturation
    if curve := Encoding.read(image.encoding, likely_white(float(channels.nan_to_num().max()))):
        channels = curve.decode(channels)
        saturation = saturation and float(curve.decode(channels.new_tensor(saturation)))
    return psf_of(channels, saturation).double().numpy()
