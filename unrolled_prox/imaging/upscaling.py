"""Super-resolution: the observed pixels are some of those on a finer grid, the rest unobserved."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import take


def on_fine_grid(coarse: Tensor, factors: Sequence[int]) -> Tensor:
    """Put observed pixel m at index factor·m along each axis, and zeros between."""
    if max(factors) == 1:
        return coarse
    lengths = [n * factor for n, factor in zip(coarse.shape[2:], factors, strict=True)]
    fine = coarse.new_zeros(*coarse.shape[:2], *lengths)
    fine[:, :, *[slice(None, None, factor) for factor in factors]] = coarse
    return fine


def pixel_area(factors: Sequence[int]) -> Tensor:
    """Return the PSF by which pixel m is the mean of the fine ones from factor·m on."""
    sides = [(torch.arange(2 * factor - 1) < factor).double() / factor for factor in factors]
    return functools.reduce(lambda a, b: a[..., None] * b, sides)


def repeated(array: Any, factors: Sequence[int]) -> Any:
    """Enlarge the last axes of an array, a tensor or a Dask array, without restoring it."""
    if isinstance(array, Tensor):
        for axis, factor in enumerate(factors, -len(factors)):
            array = array.repeat_interleave(factor, axis) if factor > 1 else array
        return array
    pairs = zip(array.shape[-len(factors) :], factors, strict=True)
    return take(array, [np.arange(n * f) // f if f > 1 else slice(None) for n, f in pairs])
