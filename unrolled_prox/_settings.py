"""Numbers that a module holds in float32, yet gives whole to a float64 problem."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._tensors import lasting, real_type, store

# Up to this many numbers go to a device as the arguments of kernels, which is no copy.
_FEW = 32
_LARGEST = torch.finfo(torch.float32).max


class Settings(nn.Module):
    """A module whose plain numbers become float32 buffers, as some devices have no float64.

    It remembers what was rounded, and `setting` undoes that wherever the buffer is unchanged.
    """

    def __init__(self) -> None:
        super().__init__()
        self._unrounded: dict[str, list[float]] = {}

    def store_setting(self, name: str, value: Any) -> None:
        """Keep a tensor or None as it is, and a number or nested lists of them as a buffer."""
        if value is not None and not isinstance(value, Tensor):
            shape, self._unrounded[name] = _flattened(value)
            held = [n if abs(n) <= _LARGEST else n * math.inf for n in self._unrounded[name]]
            with lasting():
                value = filled(held, torch.float32, "cpu").reshape(shape)
        store(self, name, value)

    def setting(self, name: str, like: Tensor) -> Tensor:
        """Return a setting on the device, and at the precision, of `like`."""
        held, dtype = getattr(self, name), real_type(like)
        if held.device != like.device and held.device.type == "cpu" and 0 < held.numel() <= _FEW:
            zero = torch.zeros((), dtype=dtype, device=like.device)
            held = torch.stack([zero + each.to(dtype) for each in held.flatten()]).view(held.shape)
        held = held.to(like.device, dtype)
        unrounded = self._unrounded.get(name, ())
        if dtype != torch.float64 or len(unrounded) != held.numel():
            return held
        whole = filled(unrounded, dtype, like.device).view(held.shape)
        return torch.where(held == whole.float(), whole, held)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        for name in self._unrounded:
            stored = state.get(prefix + name)
            is_double = stored is not None and stored.dtype == torch.float64 and not stored.is_meta
            if is_double and (stored != stored.float()).any():
                self._unrounded[name] = stored.flatten().tolist()
        super()._load_from_state_dict(*arguments, **options)


def filled(values: Any, dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """Return a vector of these numbers, without a copy from the host if they are few."""
    if not 0 < len(values) <= _FEW:
        return torch.tensor(values, dtype=dtype, device=device)
    return torch.stack([torch.full((), value, dtype=dtype, device=device) for value in values])


def _flattened(value: Any) -> tuple[tuple[int, ...], list[float]]:
    """Return the shape and the numbers of nested lists. NumPy would not compile."""
    if isinstance(value, np.ndarray):
        return value.shape, value.astype(float).ravel().tolist()
    if not isinstance(value, list | tuple | range):
        return (), [float(value)]
    parts = [_flattened(part) for part in value]
    shapes = [shape for shape, _ in parts] or [()]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"the rows of {value} differ in length")
    return (len(parts), *shapes[0]), [number for _, numbers in parts for number in numbers]


def numbers_in(value: Any) -> list[Any]:
    """Return what to check of a setting: a tensor whole, or else each of its plain numbers."""
    return [value] if isinstance(value, Tensor) else _flattened(value)[1]
