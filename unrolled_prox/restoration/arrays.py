"""What differs between NumPy arrays, tensors and Dask arrays. None of it copies the observation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import on_host
from .._checks import require


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def checked(observed: Any) -> Any:
    """Return a tensor or a Dask array as it is, and anything else as a NumPy array."""
    if isinstance(observed, Tensor):
        is_real = not observed.is_complex()
    else:
        if isinstance(observed, np.ma.MaskedArray):
            observed = np.where(observed.mask, np.nan, observed.data.astype(float_type(observed)))
        observed = observed if is_dask(observed) else np.asarray(observed)
        is_real = observed.dtype.kind in "biuf"
        if is_real and observed.dtype.itemsize > 8:  # Torch has no long double.
            observed = observed.astype(np.float64)
    if not is_real:
        raise TypeError(f"observed must be an array of real numbers, not of {observed.dtype}")
    return observed


def device_of(array: Any) -> torch.device:
    return array.device if isinstance(array, Tensor) else torch.device("cpu")


def float_type(array: Any) -> np.dtype:
    """Return the type of the result: float64 for float64, and otherwise float32."""
    is_float = array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind == "f"
    return np.dtype(np.float64 if is_float and array.dtype.itemsize > 4 else np.float32)


def integer_limit(array: Any) -> float | None:
    """Return the largest value of an integer type; None for any other type."""
    if isinstance(array, Tensor):
        is_integer = not array.is_floating_point() and array.dtype != torch.bool
        return float(torch.iinfo(array.dtype).max) if is_integer else None
    return float(np.iinfo(array.dtype).max) if array.dtype.kind in "iu" else None


def empty_result(like: Any, shape: tuple[int, ...]) -> Tensor:
    return torch.empty(shape, dtype=getattr(torch, float_type(like).name), device=device_of(like))


def spread_over(name: str, mask: Any, observed: Any, channel_axis: int | None) -> Any:
    """Return a view of a map with the shape of `observed`. It may lack the channel axis."""
    if isinstance(mask, Tensor):
        mask = mask.detach() if isinstance(observed, Tensor) else on_host(mask)
    elif not (is_dask(mask) and is_dask(observed)):
        mask = np.asarray(mask)
    given, shape = tuple(mask.shape), tuple(observed.shape)
    if channel_axis is not None and len(given) < len(shape):
        later = len(shape) - 1 - channel_axis % len(shape)
        if len(given) > later:
            mask = mask[(..., None, *[slice(None)] * later)]
    pairs = zip(reversed(mask.shape), reversed(shape), strict=False)
    require(
        mask.ndim <= len(shape) and all(m in (1, n) for m, n in pairs),
        f"the {name} has shape {given}, which does not fit the observation's {shape}",
    )
    if is_dask(observed):
        import dask.array as da

        return da.broadcast_to(da.asarray(mask), shape)
    return mask.expand(shape) if isinstance(mask, Tensor) else np.broadcast_to(mask, shape)


def with_channels(result: Any, extra: Any) -> Any:
    """Append channels to `(item, channel, *spatial)` data, in its type."""
    if isinstance(result, Tensor):
        return torch.cat([result, extra.to(result)], 1)
    return np.concatenate([result, extra.astype(result.dtype)], 1)
