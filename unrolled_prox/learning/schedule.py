"""Learned numbers per layer, which may also depend on the problem."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .lazy import LazyModule, has_shape, learned, materialise, mismatch, random_weights, unshaped

EMBEDDING_WIDTH = 24
_HIDDEN_WIDTH = 48
# The exponential of a number this large is far from overflow, and from zero.
_LIMIT = 12.0


def bounded(value: Tensor) -> Tensor:
    """Squash a logarithm smoothly into ±12, leaving small values as they are."""
    return _LIMIT * torch.tanh(value / _LIMIT)


class Schedule(LazyModule):
    """A row of numbers for each layer, all zero at first, plus a linear map of an embedding.

    Args:
        rows: The number of layers, or 1 if they are tied.
        conditioned: Whether to read an embedding.
        what: What the columns count, for error messages.
    """

    def __init__(self, rows: int, conditioned: bool, what: str) -> None:
        super().__init__()
        self.rows, self.what = rows, what
        self.table = unshaped()
        self.mixing = unshaped() if conditioned else None

    @property
    def count(self) -> int | None:
        """How many numbers a layer has, or None until a problem or a state dict has said so."""
        return _columns(self.table) if has_shape(self.table) else None

    def forward(self, layer: int, count: int, like: Tensor, embedding: Tensor | None) -> Tensor:
        """Return the layer's numbers, `(batch or 1, count)`, on the device and dtype of `like`."""
        table = materialise(self.table, lambda: torch.zeros(self.rows, count))
        if _columns(table) != count:
            raise mismatch(self.what, _columns(table), count)
        if count == 0:
            return like.new_zeros(1, 0)
        row = min(layer, self.rows - 1)
        values = table[row : row + 1].to(like)
        if self.mixing is not None and embedding is not None:
            mixing = materialise(self.mixing, lambda: torch.zeros(*table.shape, EMBEDDING_WIDTH))
            # Not a matrix product, which autocast would round.
            values = values + (mixing[row].to(like) * embedding[:, None]).sum(2)
        return bounded(values)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        state, prefix = arguments[:2]
        stored = state.get(prefix + "table")
        if stored is not None and has_shape(stored) and stored.ndim and len(stored) != self.rows:
            # As torch does for any other shape that does not fit.
            raise RuntimeError(
                f"{prefix}table is for {len(stored)} layers, but this network has {self.rows} that"
                " are not tied; unroll it with the same layers and tied"
            )
        super()._load_from_state_dict(*arguments)


def _columns(table: Tensor) -> int:
    return table.shape[1] if table.ndim else 0


class Embedding(nn.Module):
    """A perceptron from `(batch, features)` numbers that describe a problem to an embedding."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.first = learned(lambda: random_weights((_HIDDEN_WIDTH, features + 1), 1.0, seed=1))
        self.second = learned(lambda: random_weights((EMBEDDING_WIDTH, _HIDDEN_WIDTH), 1.0, seed=2))

    def forward(self, features: Tensor) -> Tensor:
        with_one = functional.pad(features, (0, 1), value=1.0)
        hidden = functional.silu((self.first.to(features) * with_one[:, None]).sum(2))
        return torch.tanh((self.second.to(features) * hidden[:, None]).sum(2)) / 2
