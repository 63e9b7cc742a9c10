"""For code that serves NumPy arrays and tensors alike.

`restore` decides on the host, in NumPy, and computes in torch. What both steps do is written once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any

_MOST_SAMPLES = 2**16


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


def over_window(
    combine: Callable[[Array, Array], Array], array: Array, ndim: int, reach: int
) -> Array:
    """Combine each value with all within `reach` along the last `ndim` axes. The edges go on."""
    for axis in range(-ndim, 0):
        array = functools.reduce(combine, shifts(array, axis, reach))
    return array


def sample_of(values: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Return the valid values in a row; of a large array, an even share of them."""
    row = values.ravel() if valid is None else values[valid]
    return row[:: (len(row) // _MOST_SAMPLES) | 1]


def least_step(values: np.ndarray) -> float:
    """Return the least difference between values: one count, or next to 0 for real numbers."""
    steps = np.diff(np.unique(values))
    steps = steps[steps > 1e-6 * np.quantile(abs(values), 0.99, method="lower")]  # no rounding
    return float(steps.min()) if steps.size else 0.0


def evenly(count: int, most: int) -> np.ndarray:
    """Return at most so many of the indices below `count`, in step with no row of any grid."""
    if count <= most:
        return np.arange(count)
    jitter = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(((np.arange(most) + jitter) * count / most).astype(int))


def rounded(value: Any) -> float:
    """Keep six digits. A decision is then constant near the data, as gradients assume."""
    return float(f"{value:.6g}")


def take(array: Any, indices: Sequence[slice | np.ndarray]) -> Any:
    """Index the last axes of an array, a tensor or a Dask array, each by itself."""
    array = array[(..., *(i if isinstance(i, slice) else slice(None) for i in indices))]
    for axis, index in enumerate(indices, array.ndim - len(indices)):
        if not isinstance(index, slice):
            array = array[(*[slice(None)] * axis, index)]
    return array
