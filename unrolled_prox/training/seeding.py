"""Random numbers that depend on a few integers alone, so that any step can be replayed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def generator(seed: int, *keys: int) -> np.random.Generator:
    """An independent stream for each `(seed, *keys)`, such as `(seed, step, sample)`."""
    # Not `default_rng([seed, *keys])`, to which trailing zeros make no difference.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=keys))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


@contextmanager
def seeded_torch(rng: np.random.Generator, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generators from `rng` inside the block, and put them back after it.

    This is for code that takes no generator: torchvision's transforms, dropout, initialisers.
    """
    seed = int(rng.integers(2**63))
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
