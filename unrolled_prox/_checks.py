"""Checks on arguments, which must not break tracing or wait for a device inside an iteration."""

import contextlib
import math
import numbers
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

from ._tensors import has_values


class _Checking(threading.local):
    is_on = True


_checking = _Checking()


def unchecked() -> contextlib.AbstractContextManager[None]:
    """Return a context in which this thread's checks read no tensor, and so never wait for one.

    Shapes and plain numbers are still checked, and a solve to a tolerance still tests it.
    """
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _checks_off()


@contextlib.contextmanager
def _checks_off() -> Iterator[None]:
    was_on, _checking.is_on = _checking.is_on, False
    try:
        yield
    finally:
        _checking.is_on = was_on


def is_readable(tensor: Tensor) -> bool:
    """Say whether a check may read the values: the tensor has some, and this is not `unchecked`."""
    return has_values(tensor) and _checking.is_on


def fits(array: Tensor, target: Tensor) -> bool:
    """Say whether `array` broadcasts to the shape of `target`."""
    pairs = zip(reversed(array.shape), reversed(target.shape), strict=False)
    return array.ndim <= target.ndim and all(m in (1, n) for m, n in pairs)


def require(condition: Tensor | bool, message: str) -> None:
    """Raise ValueError(message) if any readable element of `condition` is false."""
    if isinstance(condition, Tensor):
        condition = not is_readable(condition) or bool(condition.all())
    if not condition:
        raise ValueError(message)


def require_positive(name: str, value: float | Tensor, *, or_zero: bool = False) -> None:
    """Require a finite number, or tensor of numbers, above zero (or at zero too)."""
    if not isinstance(value, numbers.Real | Tensor):
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}")
    shown = "" if isinstance(value, Tensor) else f", not {value}"
    in_range = (value >= 0 if or_zero else value > 0) & (value < math.inf)
    require(in_range, f"{name} must be finite and {'at least' if or_zero else 'above'} 0{shown}")


def require_per_item(name: str, value: object, batch: int) -> None:
    """Require a number, or a tensor with one for all items of the batch or one for each."""
    if isinstance(value, Tensor) and (value.ndim > 1 or value.numel() not in (1, batch)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the batch has {batch} items; give a"
            f" number, or shape ({batch},)"
        )


def require_count(name: str, value: int, minimum: int = 1, maximum: float = math.inf) -> None:
    """Require a whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    require(
        value <= maximum, f"{name} is {value}, which no memory would hold; use at most {maximum}"
    )
