"""Counts what would cost on a GPU: reads of a tensor by the host, and copies from it."""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS = ("_local_scalar_dense", "nonzero", "aten.equal", "masked_select", "_linalg_check_errors")


class Traffic(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.uploads = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name, result = str(operation), operation(*args, **(kwargs or {}))
        if any(read in name for read in _READS):
            self.reads.append(name)
        if "lift_fresh" in name:  # a tensor made of the host's numbers
            self.uploads.append(name)
        elif "_to_copy" in name and args[0].device != result.device:
            (self.uploads if args[0].device.type == "cpu" else self.reads).append(name)
        return result


class _Conversions(TorchFunctionMode):
    """What the dispatcher does not see."""

    def __init__(self, traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.tolist, torch.Tensor.numpy):
            self.traffic.reads.append(function.__name__)
        if function in (torch.tensor, torch.Tensor.new_tensor):
            self.traffic.uploads.append(function.__name__)
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def traffic():
    """Yield an object whose `reads` and `uploads` list those of the block."""
    with Traffic() as counted, _Conversions(counted):
        yield counted
