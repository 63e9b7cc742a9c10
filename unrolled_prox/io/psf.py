"""A PSF from an image file, a table of numbers, or a spec."""

import dataclasses
import logging
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._text import suggestion
from ..psf.beads import is_raw, psf_from_beads
from ..psf.intake import pedestal
from ..psf.microscope import KINDS, Microscope, settings_of
from ..psf.optics import microscope_psf, psfs_by_depth
from ..psf.resampling import resampled
from ..psf.shapes import USAGE, shape_from_spec
from ..psf.stamps import light_beyond, wrapped_axes
from . import table
from .checks import MAX_BYTES, describe_shape
from .files import PathLike, read_image
from .image import UNKNOWN, Image, ceiling
from .psf_grid import named_as_grids, psf_image
from .steps import Step, describe_steps, steps_of, with_steps

logger = logging.getLogger(__name__)

# The share of a PSF's light whose loss shows as a box round a bright star.
_CUT_OFF = 0.01


def read_psf(
    source: PathLike,
    *,
    ndim: int = 2,
    spacing: Sequence[float] | None = None,
    max_bytes: float = MAX_BYTES,
) -> np.ndarray:
    """Return one PSF of sum 1, in float64, from a file or a spec.

    Args:
        source: A PSF's image or table, a raw image of beads, a shape such as "gaussian:1.5", or
            optics such as "widefield:na=1.4,wavelength=520".
        ndim: The number of axes of a Gaussian or box that is given by a single number.
        spacing: The voxel size of the image to restore, in µm, as (Z, Y, X) or (Y, X). Optics are
            computed on that grid, and a file that states another is resampled. It sets `ndim`.
        max_bytes: A file whose header claims more samples than this is refused.
    """
    grid: dict[str, Step] = {}
    if spacing is not None:
        if np.ndim(spacing) != 1 or len(spacing) > 3 or not all(0 < s < math.inf for s in spacing):
            raise ValueError(f"spacing needs a size above 0 for each axis, not {spacing!r}")
        ndim = len(spacing)
        grid = {a: Step(float(s), "um") for a, s in zip("ZYX"[-ndim:], spacing, strict=True)}
    if is_optics(source):
        return optical_psf(
            str(source), {"voxel": tuple(s.size for s in grid.values()) or None}
        ).data
    image = read_psf_image(source, ndim=ndim, max_bytes=max_bytes)
    if not set(image.axes) <= {*"ZYX", UNKNOWN}:
        raise ValueError(f"{source}: holds several PSFs (axes {image.axes}), and one is needed")
    data = on_grid(cleaned(image, source), grid, {}).data
    return data / data.sum()


def read_psf_image(source: PathLike, *, ndim: int = 2, max_bytes: float = MAX_BYTES) -> Image:
    """Return a shape, or a file as it is stored. A file may have one PSF per channel."""
    if is_spec(source):
        name, text = _parts(str(source))
        if name not in USAGE:
            raise ValueError(f"unknown PSF shape {name!r}; {suggestion(name, [*USAGE, *KINDS])}")
        data = shape_from_spec(name, text, ndim)
        return Image(data, "ZYX"[-data.ndim :])
    path = Path(source)
    if path.suffix.lower() not in table.SUFFIXES:
        return as_psf_image(read_image(path, max_bytes=max_bytes))
    image = table.read_table(path)
    return Image(image.data.ravel(), "X") if ndim == 1 and 1 in image.data.shape else image


def as_psf_image(image: Image) -> Image:
    """Return an image without the axes that a PSF has no use for. Three unnamed ones are space."""
    if grids := named_as_grids(image):
        return grids
    image = _without_idle_axes(image)
    if UNKNOWN in image.axes and image.data.ndim == 3 and set(image.axes) <= {UNKNOWN, *"YX"}:
        return dataclasses.replace(image, axes="ZYX")
    return image


def cleaned(psf: Image, source: PathLike) -> Image:
    """Return one PSF in float64: as it is if it is clean, and measured if it shows raw beads."""
    data = psf.data.astype(np.float64)
    try:
        if not np.isfinite(data).all():
            raise ValueError("the PSF holds NaN or infinite values")
        if wrapped := wrapped_axes(data):
            logger.info("%s: has its origin in the corner, so it was recentred", source)
            data = np.fft.fftshift(data, wrapped)
        if not is_spec(source) and is_raw(data):
            logger.info("%s: has an offset or noise, so it is taken as a raw image", source)
            data = psf_from_beads(data, ceiling(psf))
        elif not is_spec(source) and (level := pedestal(data)):  # A line has no beads to find.
            logger.info("%s: its constant background of %.4g was subtracted", source, level)
            data -= level
        elif not is_spec(source) and data.sum() > 0 and light_beyond(data) > _CUT_OFF:
            logger.warning(
                "%s: the PSF's stamp cuts off its wings, which may draw boxes round bright stars;"
                " give a larger stamp, or --psf auto",
                source,
            )
        if data.sum() <= 1e-9 * np.abs(data).sum():
            raise ValueError(f"the PSF sums to {data.sum():.3g}, but a blur's sum is positive")
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return dataclasses.replace(psf, data=data)


def on_grid(psf: Image, pixels: Mapping[str, Step], factors: Mapping[str, int]) -> Image:
    """Resample along the axes for which both the PSF and the image state a step.

    Along the others the PSF is taken to be on the result's grid, and is labelled so.

    Args:
        pixels: The image's steps.
        factors: For any axis, how much finer than the image the result is.
    """
    own, ratios, apertures = steps_of(psf), [], []
    wanted = {axis: step.finer(factors.get(axis, 1)) for axis, step in pixels.items()}
    for axis in psf.axes:
        is_known = axis in own and axis in pixels and own[axis].unit == pixels[axis].unit
        ratio = wanted[axis].size / own[axis].size if is_known else 1
        # A difference this small is rounding in the metadata.
        ratios.append(1 if math.isclose(ratio, 1, rel_tol=0.01) else ratio)
        apertures.append(1 if ratios[-1] == 1 else ratio * factors.get(axis, 1))
    if set(ratios) == {1}:
        return with_steps(psf, wanted | own)
    if any({step.size for step in each.values()} == {1} for each in (own, pixels)):
        warnings.warn(
            f"the PSF is sampled every {describe_steps(own)} and the image every "
            f"{describe_steps(pixels)}; the PSF is not resampled, as 1 is what programs write "
            "when they do not know",
            stacklevel=3,
        )
        return psf
    new = (
        wanted
        | own
        | {axis: wanted[axis] for axis, r in zip(psf.axes, ratios, strict=True) if r != 1}
    )
    logger.info("PSF resampled from %s to %s", describe_steps(own), describe_steps(new))
    return with_steps(Image(resampled(psf.data, ratios, apertures), psf.axes), new)


def optical_psf(
    spec: str,
    known: Mapping[str, Any],
    factors: Sequence[int] | int = 1,
    within: Sequence[int] | None = None,
) -> Image:
    """Return a microscope's PSF. What is `known` of the image fills in what the spec leaves out.

    If it changes with the depth in a stack of the shape `within`, it is a grid of them.
    """
    kind, text = _parts(spec)
    settings = {**known, **settings_of(kind, text)}
    if within is not None and settings["voxel"]:
        if len(settings["voxel"]) < len(within):
            raise ValueError("the image is a stack, so voxel= needs three sizes, as ZxYxX")
        settings["voxel"] = settings["voxel"][-len(within) :]
    scope = Microscope.of(kind, settings)
    if within is not None and len(within) == 3:
        nodes = psfs_by_depth(scope, factors, within)
        data = nodes[:, None, None] if len(nodes) > 1 else nodes[0]
    else:
        data = microscope_psf(scope, factors, within)
    axes = "ZYX"[-data.ndim :]
    sizes = np.divide(scope.voxel, factors).tolist()
    steps = {axis: Step(size, "um") for axis, size in zip(axes, sizes, strict=True)}
    logger.info(
        "PSF of %s computed for %s, on %s", describe_shape(data.shape), scope, describe_steps(steps)
    )
    return with_steps(psf_image(data), steps)


def is_spec(source: PathLike) -> bool:
    """Whether this reads like `name:values`, and is no file. A drive letter is not a name."""
    if not isinstance(source, str) or Path(source).is_file():
        return False
    if _parts(source)[0] in (*USAGE, *KINDS) and ":" not in source:
        return True
    return (
        re.fullmatch(r"\s*[A-Za-z][A-Za-z_-]+\s*:[^/\\]*", source) is not None
        and not Path(source).exists()
    )


def is_optics(source: PathLike) -> bool:
    """Whether this is the spec of a microscope. A bad value in one is an error."""
    if not is_spec(source):
        return False
    kind, text = _parts(str(source))
    return kind in KINDS and settings_of(kind, text) is not None


def _parts(spec: str) -> tuple[str, str]:
    name, _, text = spec.partition(":")
    return re.sub("[-_]", "", name.strip().lower()), text


def _without_idle_axes(image: Image) -> Image:
    """Drop alpha, the colour of a grey picture, and axes of length 1 outside the plane."""
    data, axes = image.data, image.axes
    if "S" in axes:
        samples = np.moveaxis(data, axes.index("S"), 0)[: 3 if image.length("S") > 2 else 1]
        data = np.moveaxis(
            samples[:1] if (samples == samples[0]).all() else samples, 0, axes.index("S")
        )
    kept = [i for i, axis in enumerate(axes) if data.shape[i] > 1 or axis in "YX" + UNKNOWN]
    data = data.reshape([data.shape[i] for i in kept])
    return dataclasses.replace(image, data=data, axes="".join(axes[i] for i in kept))
