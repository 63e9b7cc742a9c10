"""Taking in users' arrays and numbers."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Result = TypeVar("Result")

_REAL_TYPES = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_SINGLE_TYPES = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_WITHOUT_FLOAT64 = ("mps",)


def as_tensor(array: Any) -> Tensor:
    """Return a tensor as it is, and anything else as a tensor that shares no memory with it."""
    if isinstance(array, Tensor):
        return array
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected an array of numbers, not of {array.dtype}")
    # The copy also settles byte order, negative strides and read-only memory, which torch refuses.
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def as_real(name: str, array: Any) -> Tensor:
    """Return `array` as a float32 tensor, or float64 if it is that already."""
    tensor = as_tensor(array)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass its real part or its magnitude")
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def held_type(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return `dtype`, in single precision if the device has no other."""
    return _SINGLE_TYPES.get(dtype, dtype) if device.type in _WITHOUT_FLOAT64 else dtype


def on_device(name: str, tensor: Tensor, device: torch.device) -> Tensor:
    """Return a tensor on `device`, in its `held_type`."""
    dtype = held_type(tensor.dtype, device)
    if dtype != tensor.dtype:
        peak, limits = tensor.detach().abs().nan_to_num(0, 0).max(), torch.finfo(dtype)
        if peak > limits.max or 0 < peak < limits.tiny / limits.eps:
            raise ValueError(
                f"{name} reaches {peak:.0e}, which does not suit the float32 of the device"
                f" {device.type!r}; change its units, or use the CPU"
            )
    return tensor.to(dtype).to(device)


def real_type(array: Tensor) -> torch.dtype:
    """Return the dtype of the real part. `torch.compile` cannot trace `dtype.to_real`."""
    return _REAL_TYPES.get(array.dtype, array.dtype)


def store(module: nn.Module, name: str, value: Any) -> None:
    """Keep `value` on `module`: a parameter stays learnable, and a tensor follows `.to()`."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def is_plain(tensor: Tensor) -> bool:
    """Say whether a tensor holds its own values: it is not traced, fake or wrapped in any way."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
        and torch.func.debug_unwrap(tensor) is tensor
    )


def has_values(tensor: Tensor) -> bool:
    """Say whether Python can read a tensor: not if it is traced, fake, `meta` or under `vmap`."""
    if torch.compiler.is_compiling():
        return False
    # `vmap` hides an axis. A fake tensor names any device, but its storage is on `meta`.
    whole = torch.func.debug_unwrap(tensor)
    return whole.ndim == tensor.ndim and whole.untyped_storage().device.type != "meta"


def is_eager() -> bool:
    """Say whether new tensors are plain ones, which may outlive this call."""
    return not torch.compiler.is_compiling() and is_plain(torch.empty(0, device="cpu"))


def compile_time_constant(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let `torch.compile` take a function's result as a constant, without tracing it."""

    def constant(*arguments: Any) -> Result:
        if not torch.compiler.is_dynamo_compiling():
            return function(*arguments)
        from ._compiling import constant_result

        return constant_result(function, *arguments)

    return constant


@compile_time_constant
def has_exact_cpu_products() -> bool:
    """Say whether the CPU's matrix products are at full precision."""
    products = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return products.fp32_precision in ("none", "ieee")


def may_overwrite(*tensors: Any) -> bool:
    """Say whether a result computed from these may go into a temporary: no gradient needs it."""
    return all(
        is_plain(tensor) and not is_differentiated(tensor)
        for tensor in tensors
        if isinstance(tensor, Tensor)
    )


def over(spent: Tensor, operation: Callable[..., Tensor], *operands: Any) -> Tensor:
    """Return an operation's result, in the memory of a `spent` array unless a graph may hold that.

    A loop that makes its state anew leaves gaps in the heap, which can double its memory.
    """
    is_free = not torch.is_grad_enabled() and may_overwrite(spent, *operands)
    return operation(*operands, out=spent) if is_free else operation(*operands)


def is_differentiated(tensor: Tensor) -> bool:
    """Say whether autograd follows what is computed from a tensor, backwards or forwards."""
    is_recorded = tensor.requires_grad and torch.is_grad_enabled()
    return is_recorded or forward_ad.unpack_dual(tensor).tangent is not None


def without_autocast(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let a function compute at the precision of its arguments, even under autocast."""

    @functools.wraps(function)
    def exact(*arguments: Any, **options: Any) -> Result:
        for device in _AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return exact(*arguments, **options)
        return function(*arguments, **options)

    return exact


def lasting() -> contextlib.AbstractContextManager[Any]:
    """Return a context whose new tensors can be trained with later, even in inference mode."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        return contextlib.nullcontext()
    return torch.inference_mode(False)


@contextlib.contextmanager
def private_graph() -> Iterator[None]:
    """Record a graph whatever the caller's mode, and out of sight of its checkpointing."""
    keeping = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), keeping:
        yield
