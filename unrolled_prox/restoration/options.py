"""The options of `restore`, checked."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch

from .._checks import require, require_count, require_positive
from ..imaging.forward import Boundary
from ..learning.unrolled import Unrolled
from ..methods.base import Method
from ..methods.model import Model
from ..methods.names import METHODS
from ..noise.encoding import Encoding
from ..solvers.base import Solver

DEFAULT_MEMORY = 2e9
# A width up to this is quick, so it is allowed even if the image is smaller.
_ANY_RESOLUTION = 64


@dataclass(frozen=True)
class Options:
    """The arguments of `restore` that all items share, with one number per axis where it takes one.

    `module` is the solver or the network that the user gave as the method. `spacing` is relative
    to the least, or None if it is the same along every axis.
    """

    method: Method
    module: Solver | Unrolled | Model | None
    strength: float
    boundary: Boundary
    tile: Literal["auto"] | tuple[int, ...] | None
    device: torch.device
    upscale: tuple[int, ...]
    spacing: tuple[float, ...] | None
    saturation: float | None
    memory: float
    iterations: int | None
    tol: float | None
    bad_pixels: bool
    encoding: Encoding | None
    floor: Literal["auto"] | float | None
    resolution: tuple[float, ...] | None

    def __post_init__(self) -> None:
        require_positive("strength", self.strength)
        require(
            self.boundary in ("open", "periodic"),
            f'boundary is {self.boundary!r}; use "open" or "periodic"',
        )
        require_positive("memory", self.memory)
        if self.saturation is not None and self.saturation != math.inf:
            require_positive("saturation", self.saturation)
        if self.iterations is not None:
            require_count("iterations", self.iterations)
        if self.tol is not None:
            require_positive("tol", self.tol)
        require(
            not self.sets_stopping or isinstance(self.module, Solver) or self.method.iterates,
            "iterations and tol are for solvers; a network has a fixed number of layers",
        )
        require(
            self.floor in ("auto", None)
            or (isinstance(self.floor, numbers.Real) and math.isfinite(self.floor)),
            f'floor is {self.floor!r}; use "auto", None or a level in the units of the data',
        )

    @property
    def sets_stopping(self) -> bool:
        return self.iterations is not None or self.tol is not None


def read_method(method: Any, device: torch.device) -> str | Solver | Unrolled | Model:
    """Return `method`, or the model in the file that it names."""
    if isinstance(method, Solver | Unrolled | Model) or (
        isinstance(method, str) and method in METHODS
    ):
        return method
    choices = f"one of {tuple(METHODS)}, a solver such as PPXAPlus(), a model, or its file"
    if not isinstance(method, str | os.PathLike):
        raise TypeError(f"method is {method!r}; use {choices}")
    require(Path(method).is_file(), f"method is {str(method)!r}, which is no file; use {choices}")
    return Model.load(method).requires_grad_(False).to(device)


def read_device(device: Any, default: torch.device) -> torch.device:
    """Return a device that exists here."""
    if device is None:
        return default
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"cannot use the device {device!r}: {str(error).splitlines()[0]}"
        ) from None


def read_tile(tile: Any, ndim: int) -> Literal["auto"] | tuple[int, ...] | None:
    """Return "auto", the sides of the tiles, or None for no tiles."""
    if tile is None or tile is False:
        return None
    if isinstance(tile, str):
        require(tile == "auto", f'tile is {tile!r}; use "auto", None or a number of pixels')
        return "auto"
    return counts_per_axis("tile", tile, ndim)


def read_spacing(spacing: Sequence[float] | None, upscale: Sequence[int]) -> Any:
    """Return the spacing of the result's samples over the least, or None if all are equal."""
    if spacing is None:
        return None
    require(
        len(spacing) == len(upscale),
        f"spacing has {len(spacing)} sizes; give one for each of the {len(upscale)} spatial axes",
    )
    sizes = [float(size) / factor for size, factor in zip(spacing, upscale, strict=True)]
    for size in sizes:
        require_positive("spacing", size)
    return None if max(sizes) < 1.05 * min(sizes) else tuple(size / min(sizes) for size in sizes)


def read_resolution(resolution: Any, shape: Sequence[int]) -> tuple[float, ...] | None:
    """Return a width for each axis of a result of this shape, given one for all or for each."""
    if resolution is None:
        return None
    widths = _per_axis("resolution", resolution, len(shape))
    for width in widths:
        require_positive("resolution", width, or_zero=True)
        require(
            width <= max(*shape, _ANY_RESOLUTION),
            f"resolution is in pixels, and the result is only {max(shape)} long",
        )
    return tuple(map(float, widths))


def counts_per_axis(name: str, value: Any, ndim: int) -> tuple[int, ...]:
    """Return one whole number for each spatial axis, given one for all or one for each."""
    counts = _per_axis(name, value, ndim)
    for count in counts:
        require_count(name, count)
    return tuple(map(int, counts))


def _per_axis(name: str, value: Any, ndim: int) -> tuple[Any, ...]:
    values = (value,) * ndim if isinstance(value, numbers.Number) else tuple(value)
    require(
        len(values) == ndim, f"{name} is {value}; give one number, or one for each of {ndim} axes"
    )
    return values
