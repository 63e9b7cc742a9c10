"""For code that serves NumPy arrays and tensors alike.

`restore` decides on the host, in NumPy, and computes in torch. What both steps do is written once.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any


def library(array: Array) -> Any:
    """Return `torch` or `numpy`, whose elementwise functions have the same names."""
    return torch if isinstance(array, Tensor) else np


def on_host(array: Array) -> np.ndarray:
    """Return the values in NumPy. For a tensor on a device, this is a wait."""
    if not isinstance(array, Tensor):
        return np.asarray(array)
    array = array.detach().cpu()
    return (array.float() if array.is_floating_point() and array.itemsize < 4 else array).numpy()


def part(array: Array, axis: int, start: int, stop: int, step: int = 1) -> Array:
    """Return a slice along an axis that is counted from the end."""
    return array[(..., slice(start, stop, step), *[slice(None)] * (-1 - axis))]


def shifts(array: Array, axis: int, reach: int, fill: float | None = None) -> list[Array]:
    """Return the array moved by −reach to reach along an axis, with `fill` or its edge beyond."""
    length = array.shape[axis]
    first, last = part(array, axis, 0, 1), part(array, axis, length - 1, length)
    if fill is not None:
        first = last = library(array).full_like(first, fill)
    padded = library(array).concatenate([*[first] * reach, array, *[last] * reach], axis)
    return [part(padded, axis, start, start + length) for start in range(2 * reach + 1)]


def both(first: Array | None, second: Array | None) -> Array | None:
    """Return where two masks are true; None is true everywhere."""
    return second if first is None else first if second is None else first & second
