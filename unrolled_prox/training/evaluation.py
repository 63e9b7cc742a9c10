"""Degrading and scoring whole image files, in their own units and with their own axes."""

import dataclasses
import os
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .._checks import require
from ..imaging.forward import Boundary
from ..io.files import is_folder, read_image, split_name
from ..io.image import UNKNOWN, Image, spatial_axes
from ..io.psf import read_psf
from ..noise.laws import Noise
from .datasets import image_paths, paired_paths
from .degradations import degrade
from .metrics import psnr, ssim
from .seeding import generator


class Case(NamedTuple):
    name: str
    clean: Image
    observed: Image
    psf: np.ndarray | None


class Score(NamedTuple):
    observed_psnr: float
    psnr: float
    ssim: float
    seconds: float


def degraded(
    path: Path,
    blur: str | None,
    noise: Noise | None,
    *,
    boundary: Boundary = "open",
    axes: str | None = None,
    seed: int = 0,
) -> Case:
    """Read an image and simulate an observation of the same size, without clipping or rounding.

    `blur` is a PSF's file or spec. Past an open border the scene goes on as its mirror image. The
    noise depends on the seed and on the file's name, so an image gets the same in any company.
    """
    image, name = read_image(path, axes=axes), split_name(path)[0]
    require(bool(np.isfinite(image.data).all()), f"{path}: has NaN or infinite pixels")
    psf = _psf_for(image, blur)
    ndim = _dimensions(image, psf)
    result = image.data.astype(np.result_type(image.data, np.float32))
    planes = _planes(result, image.axes, ndim, path)
    scene = planes.reshape(-1, 1, *planes.shape[-ndim:])
    if psf is not None and boundary == "open":
        scene = np.pad(
            scene, [(0, 0), (0, 0), *(((k - 1) // 2, k // 2) for k in psf.shape)], "symmetric"
        )
    rng = generator(seed, zlib.crc32(os.fsencode(name)))
    seeded = torch.Generator().manual_seed(int(rng.integers(2**63)))
    kernel = None if psf is None else torch.tensor(psf)
    _, observed = degrade(torch.tensor(scene), kernel, noise, boundary, seeded)
    planes[...] = observed.reshape(planes.shape).numpy()
    return Case(str(path), image, dataclasses.replace(image, data=result), psf)


def clean_paths(source: Path) -> list[Path]:
    """One image, or those of a folder."""
    return image_paths(source) if is_folder(source) else [source]


def paired_cases(
    clean: Path, observed: Path, blur: str | None, axes: str | None = None
) -> Iterator[Case]:
    """Clean images with the observations of the same names; or one file with another."""
    for truth, other in paired_paths(clean, observed) if is_folder(clean) else [(clean, observed)]:
        image, seen = read_image(truth, axes=axes), read_image(other, axes=axes)
        if UNKNOWN in seen.axes and seen.data.shape == image.data.shape:
            seen = dataclasses.replace(seen, axes=image.axes)
        yield Case(str(truth), image, seen, _psf_for(image, blur))


def score(case: Case, restore: Callable[..., np.ndarray], peak: float | None = None) -> Score:
    """Time `restore(observed, psf, channel_axis=, spacing=)`, and compare it with the truth.

    Args:
        peak: The range for PSNR and SSIM: by default 255 for 8 bits, else the clean image's.
    """
    ndim = _dimensions(case.clean, case.psf)
    clean, observed = (
        _planes(i.data, i.axes, ndim, case.name) for i in (case.clean, case.observed)
    )
    require(
        clean.squeeze().shape == observed.squeeze().shape,
        f"{case.name} has the shape {clean.shape}, and its observation {observed.shape}",
    )
    observed = observed.reshape(clean.shape)
    require(bool(np.isfinite(clean).all()), f"{case.name}: has NaN or infinite pixels")
    if peak is None:
        peak = 255 if case.clean.stored == np.uint8 else float(clean.max()) - float(clean.min())
    require(peak > 0, f"{case.name}: PSNR needs a range above 0; give one with --peak")
    spacing = case.clean.voxel_size("ZYX") if ndim == 3 else None
    start = time.perf_counter()
    estimate = restore(
        observed,
        case.psf,
        channel_axis=-1 - ndim if case.clean.length("S") > 2 else None,
        spacing=spacing or (1.0,) * ndim,
    )
    seconds = time.perf_counter() - start
    seen = np.isfinite(observed)
    return Score(
        psnr(observed[seen], clean[seen], peak),
        psnr(estimate, clean, peak),
        ssim(estimate, clean, peak, range(-ndim, 0)),
        seconds,
    )


def _psf_for(image: Image, blur: str | None) -> np.ndarray | None:
    """As in the command `restore`, a spec such as gaussian:1.5 has as many axes as the image."""
    return None if blur is None else read_psf(blur, ndim=_dimensions(image, None))


def _dimensions(image: Image, psf: np.ndarray | None) -> int:
    return (len(spatial_axes(image)) or 2) if psf is None else psf.ndim


def _planes(data: np.ndarray, axes: str, ndim: int, name: object) -> np.ndarray:
    """A view as `(*batch, [colour], *spatial)`, without alpha."""
    spatial = [axes.index(axis) for axis in "ZYX" if axis in axes]
    spatial = [i for i, axis in enumerate(axes) if axis == UNKNOWN] + spatial
    require(
        UNKNOWN not in axes or len(spatial) <= ndim,
        f"{name}: the file does not say what its axes are; name them with --axes",
    )
    if len(spatial) > ndim:  # A section in depth may have a Y of length 1.
        spatial.sort(key=lambda axis: data.shape[axis] > 1)
    spatial = spatial[-ndim:]
    require(
        len(spatial) == ndim,
        f"{name}: the PSF has {ndim} axes and the image's are {axes}; name them with --axes",
    )
    if "S" in axes:
        colours = 3 if data.shape[axes.index("S")] > 2 else 1
        data = data[(*[slice(None)] * axes.index("S"), slice(colours))]
        spatial.insert(0, axes.index("S"))
    return np.moveaxis(data, spatial, range(-len(spatial), 0))
