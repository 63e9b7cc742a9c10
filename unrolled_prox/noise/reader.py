"""The network that tells noise from texture, given a plane's `Blocks`.

In each of a few rounds the blocks are rated, the best of them are pooled into a summary of the
plane, and each block is seen again in the light of that summary. One piece of code runs it in
NumPy, for the survey, and in torch, for `train/noise_reader.py`.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy

from .._arrays import Array, library
from .spectrum import RINGS

SHIPPED = Path(__file__).with_name("reader.safetensors")
_ROUNDS, _HEADS = 3, 4
# The first columns of the table, the powers in the rings, are also pooled as they are.
_PLAIN = len(RINGS) + 1


class Answer(NamedTuple):
    """For each of a batch of planes. Variances are logarithms, in the blocks' unit.

    Each variance is a quantile of what it may be: for a grey image, a low one.

    Attributes:
        level: The mean of the blocks' variances; the geometric mean if they grow with the light.
        rings: The power in each of the `RINGS`, at that level.
        stripes: The variance of the columns' offsets, and of the rows'.
        odds: The log odds that the noise grows with the light, that it is correlated, and that the
            columns and the rows have stripes.
        local: Each block's variance, over the level.
        doubt: The logarithm of the likely error of `local`.
    """

    level: Array
    rings: Array
    stripes: Array
    odds: Array
    local: Array
    doubt: Array


def layer_shapes(features: int, overall: int, width: int) -> dict[str, tuple[int, int]]:
    """Return each layer's numbers of inputs and outputs."""
    shapes = {"block": (features, width), "plane": (overall, width)}
    for turn in range(_ROUNDS):
        shapes |= {f"{name}{turn}": (width, width) for name in ("tell", "see", "note", "add")}
        shapes[f"rate{turn}"] = width, _HEADS
        shapes[f"sum{turn}"] = 2 * width + _HEADS * _PLAIN, width
    return shapes | {
        "tell": (width, width),
        "see": (width, width),
        "local": (width, 2),
        "think": (width + _HEADS * _PLAIN, width),
        "answer": (2 * width + _HEADS * _PLAIN, 7 + len(RINGS)),
    }


def read(weights: Mapping[str, Array], table: Array, overall: Array, absent: Array = 0) -> Answer:
    """Run the network on `(plane, block, feature)` tables and `(plane, feature)` numbers.

    `absent` is −∞ at the rows of `(plane, block, 1)` that only pad a batch.
    """
    xp = library(table)

    def layer(name: str, x: Array) -> Array:
        return x @ weights[f"{name}_weight"] + weights[f"{name}_bias"]

    def seen(turn: int | str) -> Array:
        return _rectified(layer(f"see{turn}", blocks) + layer(f"tell{turn}", summary)[:, None])

    blocks, summary = layer("block", table), layer("plane", overall)
    for turn in range(_ROUNDS):
        blocks = blocks + layer(f"note{turn}", seen(turn))
        rating = layer(f"rate{turn}", blocks) + absent
        trust = xp.exp(rating - xp.amax(rating, 1)[:, None])
        trust = trust / trust.sum(1)[:, None]
        heads = blocks.reshape(*blocks.shape[:2], _HEADS, -1)
        pooled = (heads * trust[..., None]).sum(1).reshape(len(table), -1)
        plain = (trust.swapaxes(1, 2) @ table[..., :_PLAIN]).reshape(len(table), -1)
        news = _rectified(layer(f"sum{turn}", xp.concatenate([summary, pooled, plain], 1)))
        summary = summary + layer(f"add{turn}", news)
    known = xp.concatenate([summary, plain], 1)
    answer = 2 * layer("answer", xp.concatenate([known, _rectified(layer("think", known))], 1))
    level, local = answer[:, 0], layer("local", seen(""))
    return Answer(
        level,
        level[:, None] + answer[:, 7:],
        answer[:, 1:3],
        answer[:, 3:7],
        local[..., 0],
        local[..., 1],
    )


@functools.cache
def shipped_weights() -> dict[str, np.ndarray]:
    """Return the weights that come with the package."""
    return {name: w.astype("f4") for name, w in safetensors.numpy.load_file(SHIPPED).items()}


def _rectified(x: Array) -> Array:
    return x.clip(0, None) if isinstance(x, np.ndarray) else x.relu()
