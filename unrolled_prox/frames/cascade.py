"""The dual tree's short filters, level by level, as banded matrices.

Each level filters a real array in which the even samples along an axis belong to tree A and the odd
ones to tree B. Sums and differences of the trees then give the complex subbands.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._pytorch_wavelets import filter_set
from .banded import Banded

Taps = Mapping[str, np.ndarray]


@functools.lru_cache(maxsize=16)
def cascade(
    levels: int, biort: str, qshift: str, shape: tuple[int, ...], merging: bool
) -> list[list[Banded]]:
    """Return each level's filters along each axis, in the order in which they run."""
    taps = filter_set(biort) | filter_set(qshift)
    stages: list[list[Banded]] = [[] for _ in range(levels)]
    for level, axis in itertools.product(range(levels), range(-len(shape), 0)):
        # A ± iB has √2 times the norm of the two trees, and the cascade carries the gain.
        gain = math.sqrt(1 / 2) if level == 0 and axis != -1 else 1.0
        matrices = functools.partial(_later_level if level else _first_level, taps, gain)
        halving, outputs = 2 if level else 1, shape[axis] >> level
        if merging:
            transposes = functools.partial(_transposes, matrices, halving)
            banded = Banded(transposes, outputs, halving, True, axis == -1)
        else:
            banded = Banded(matrices, outputs * halving, halving**2, False, axis == -1)
        stages[level].append(banded)
    return stages[::-1] if merging else stages


def _first_level(taps: Taps, gain: float, n: int) -> np.ndarray:
    """Return the `(2, n, n)` lowpass and highpass matrices: both trees share one filter."""
    return gain * np.stack([_circulant(taps[key], n) for key in ("h0o", "h1o")])


def _later_level(taps: Taps, gain: float, n: int) -> np.ndarray:
    """Return the `(2, n/2, n)` matrices that filter and halve each tree by its own filter."""
    matrices = np.zeros((2, n // 2, n))
    # The pass, the tree written, the tree read, and the filter.
    routes = [(0, 0, 0, "h0b"), (0, 1, 1, "h0a"), (1, 0, 1, "h1a"), (1, 1, 0, "h1b")]
    for index, written, read, key in routes:
        matrices[index, written::2, read::2] = _circulant(taps[key], n // 2)[::2]
    return gain * matrices


def _transposes(matrices: Any, halving: int, n: int) -> np.ndarray:
    return matrices(n * halving).transpose(0, 2, 1)


def _circulant(taps: np.ndarray, n: int) -> np.ndarray:
    """Return the matrix of periodic convolution by a filter centred on tap `len(taps) // 2`."""
    column = np.bincount((np.arange(len(taps)) - len(taps) // 2) % n, taps, n)
    return column[np.subtract.outer(np.arange(n), np.arange(n)) % n]
