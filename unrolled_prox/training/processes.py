"""The processes that `torchrun` starts, or the single one without it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from ..restoration.options import read_device


def rank() -> int:
    """This process's number among all those of the run."""
    return dist.get_rank() if _joined() else int(os.environ.get("RANK", 0))


def count() -> int:
    """How many processes the run has."""
    return dist.get_world_size() if _joined() else int(os.environ.get("WORLD_SIZE", 1))


def share(batch_size: int) -> range:
    """The samples of a batch that fall to this process.

    Seed each sample by its index, and the batch is the same whatever the number of processes.
    """
    if batch_size % count():
        raise ValueError(
            f"a batch of {batch_size} cannot be split evenly among {count()} processes: "
            f"make the batch size a multiple of {count()}"
        )
    return range(rank(), batch_size, count())


def own_device(device: str | torch.device) -> torch.device:
    """`device`, where a plain "cuda" means the GPU that `torchrun` gave this process."""
    if str(device) == "cuda" and "LOCAL_RANK" in os.environ:
        device = f"cuda:{os.environ['LOCAL_RANK']}"
    return read_device(device, torch.device("cpu"))


@contextmanager
def group(device: torch.device) -> Iterator[None]:
    """Join the other processes for the length of the block, unless the caller already has."""
    if count() == 1 or _joined():
        yield
        return
    if device.type == "cuda":
        dist.init_process_group("nccl", device_id=device)
    else:
        dist.init_process_group("gloo")
    try:
        yield
    finally:
        dist.destroy_process_group()


def mean(value: Tensor) -> float:
    """The mean over the processes of a scalar that each of them holds."""
    if count() > 1:
        value = value.detach().clone()
        dist.all_reduce(value)
    return value.item() / count()


def agree(value: int, device: torch.device) -> bool:
    """Whether every process holds the same `value`. Each waits here for all the others."""
    if count() == 1:
        return True
    extremes = torch.tensor([value, -value], device=device)
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    return not extremes.sum().item()


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
