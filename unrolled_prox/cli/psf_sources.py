"""From the command's --psf options to the PSFs of one image."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence

from ..io.checks import describe_shape
from ..io.image import UNKNOWN, Image
from ..io.psf import is_spec, read_psf_image
from ..psf.intake import pedestal

_PHYSICAL = ("m", "mm", "um", "nm")


class PsfSources:
    """The --psf options. Files are read once, so that a bad one is reported before any work."""

    def __init__(self, sources: Sequence[str], max_bytes: float) -> None:
        self.sources = sources
        self.stored = [read_psf_image(source, max_bytes=max_bytes) for source in sources]

    @property
    def dimensions(self) -> int | None:
        """The number of spatial axes of the PSFs, or None if they leave that to the image."""
        pairs = zip(self.sources, self.stored, strict=True)
        counts = [
            _one_per_channel(psf)[0].data.ndim
            for s, psf in pairs
            if not is_spec(s) or psf.data.ndim == 3
        ]
        return max(counts, default=None)

    def for_image(self, image: Image, factors: Mapping[str, int]) -> list[Image]:
        """Return no PSF, one, or one per channel.

        Args:
            image: With every axis named.
            factors: For each spatial axis, how much finer than the image the result is.
        """
        ndim = len(factors)
        read = (
            read_psf_image(source, ndim=ndim) if ndim == 1 or is_spec(source) else psf
            for source, psf in zip(self.sources, self.stored, strict=True)
        )
        psfs = [_without_pedestal(each) for psf in read for each in _one_per_channel(psf)]
        for psf in psfs:
            _warn_of_other_sampling(psf, image, factors)
        return psfs


def _one_per_channel(psf: Image) -> list[Image]:
    """Split a PSF file along its channels. Three axes without names are a volume."""
    if UNKNOWN in psf.axes and psf.data.ndim == 3 and set(psf.axes) <= {UNKNOWN, *"YX"}:
        psf = dataclasses.replace(psf, axes="ZYX")
    others = [axis for axis in psf.axes if axis not in "ZYX"]
    if len(others) > 1 or UNKNOWN in others:
        raise ValueError(
            f"the PSF has {psf.data.ndim} axes ({describe_shape(psf.data.shape)}) and does not say "
            "which are channels; give one --psf for each channel"
        )
    order = sorted(range(psf.data.ndim), key=lambda i: "ZYX".find(psf.axes[i]))
    data, axes = psf.data.transpose(order), "".join(psf.axes[i] for i in order)[len(others) :]
    return [dataclasses.replace(psf, data=each, axes=axes) for each in (data if others else [data])]


def _without_pedestal(psf: Image) -> Image:
    """A bead or a star, as the camera saved it, sits on the camera's offset or the sky."""
    if not (level := pedestal(psf.data)):
        return psf
    warnings.warn(f"the PSF's constant background of {level:.4g} was subtracted", stacklevel=2)
    return dataclasses.replace(psf, data=psf.data - level)


def _warn_of_other_sampling(psf: Image, image: Image, factors: Mapping[str, int]) -> None:
    for axis, factor in factors.items():
        if all(each.units.get(axis) in _PHYSICAL for each in (psf, image)):
            (own,), (coarse,) = (each.voxel_size(axis) or (0,) for each in (psf, image))
            if not math.isclose(own, coarse / factor, rel_tol=0.05):
                warnings.warn(
                    f"along {axis} the PSF is sampled every {own * 1e6:.4g} um and the result "
                    f"every {coarse / factor * 1e6:.4g} um; the PSF is not resampled",
                    stacklevel=2,
                )
                return
