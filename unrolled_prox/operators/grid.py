"""The periodic grid that an array lives on, and its Fourier transform."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._tensors import compile_time_constant, is_eager, real_type
from .bands import Bands, Signal

Built = TypeVar("Built")

_MOST_GRIDS = 16


@dataclass(frozen=True)
class Grid:
    """The spatial shape, real dtype and device of a `(batch, channel, *spatial)` tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, signal: Signal) -> Grid:
        """Return the grid of an array, or of the array that coefficients describe."""
        if isinstance(signal, Bands):
            return cls(signal.shape, real_type(signal.lowpass), signal.lowpass.device)
        if not isinstance(signal, Tensor):
            raise TypeError(f"expected a tensor, not {type(signal).__name__}; use torch.as_tensor")
        if not 3 <= signal.ndim <= 5 or 0 in signal.shape:
            raise ValueError(
                "expected a (batch, channel, *spatial) tensor with 1 to 3 spatial axes, none empty,"
                f" not shape {tuple(signal.shape)}; for one image, pass image[None, None]"
            )
        if signal.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"expected float32 or float64, not {signal.dtype}; call .float()")
        return cls(tuple(signal.shape[2:]), signal.dtype, signal.device)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes, counted from the end."""
        return tuple(range(-self.ndim, 0))

    def spectrum(self, array: Tensor) -> Tensor:
        """Return the half spectrum of a real array."""
        return torch.fft.rfftn(array, dim=self.axes)

    def array(self, spectrum: Tensor) -> Tensor:
        """Return the real array that has this half spectrum."""
        return torch.fft.irfftn(spectrum, s=self.shape, dim=self.axes)

    def frequencies(self) -> list[Tensor]:
        """Return each axis's frequencies in radians per sample, to broadcast over a spectrum."""
        result = []
        for axis, length in zip(self.axes, self.shape, strict=True):
            sample = torch.fft.rfftfreq if axis == -1 else torch.fft.fftfreq
            cycles = sample(length, dtype=self.dtype, device=self.device)
            result.append(2 * math.pi * cycles.reshape(-1, *[1] * (-1 - axis)))
        return result


def constant_on_grid(build: Callable[..., Built]) -> Callable[..., Built]:
    """Make the tensors of `build(*settings, grid)` once for each of the last few grids.

    So they go to a device only once. `torch.compile` takes them as constants, and does not trace
    `build`. The settings must be hashable, and nothing may change the result.
    """

    @functools.lru_cache(maxsize=_MOST_GRIDS)
    def kept(settings: tuple[Any, ...], grid: Grid) -> Built:
        # Tensors made in inference mode would be of no use to a later call that wants gradients.
        with torch.inference_mode(False):
            return build(*settings, grid)

    @compile_time_constant
    def call(settings: tuple[Any, ...], *fields: Any) -> Built:
        grid = Grid(*fields)
        return kept(settings, grid) if is_eager() else build(*settings, grid)

    def constant(*arguments: Any) -> Built:
        grid = arguments[-1]
        # Taking an index fixes a symbolic length.
        shape = tuple(operator.index(length) for length in grid.shape)
        return call(arguments[:-1], shape, grid.dtype, grid.device)

    return constant
