"""Between the dual tree's complex subbands and the real passes that hold its trees interleaved."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


class Subbands:
    """Moves between complex subbands and passes in scratch memory.

    A view costs as much as a small subband's arithmetic, so all are worked out once.

    Args:
        groups: Passes of shape `(pass, ..., item, *spatial)`, in the order of the subbands.
        ndim: The number of spatial axes.
    """

    def __init__(self, groups: Sequence[Tensor], ndim: int) -> None:
        self.signs, self.dtype = ndim - 1, groups[0].dtype.to_complex()
        spatial = [n // 2 for n in groups[0].shape[-ndim:]]
        counts = [2**self.signs << (group.ndim - ndim - 1) for group in groups]
        self.shape = (sum(counts), *spatial)
        model = torch.empty(groups[0].shape[-ndim - 1], *self.shape, device="meta")
        self.trees: list[tuple[Tensor, ...]] = []
        self.places: list[list[tuple[Any, ...]]] = []
        for group, part in zip(groups, model.split(counts, 1), strict=True):
            # Along the last axis, reading the interleaved trees as complex numbers gives A + iB.
            trees = group.view(self.dtype).movedim(-ndim - 1, 0)
            for axis in range(-ndim, -1):
                trees = trees.unflatten(axis, (-1, 2)).movedim(axis, 0)
            # The subbands in the shape of the trees, with a sign for each tree.
            part = part.view(*trees.shape[self.signs : -ndim], *[2] * self.signs, *spatial)
            first = part.ndim - ndim - self.signs
            part = part.movedim(tuple(range(first, first + self.signs)), tuple(range(self.signs)))
            self.trees.append(self._halves(trees))
            self.places.append(
                [(h.shape, h.stride(), h.storage_offset()) for h in self._halves(part)]
            )

    def combined(self, leading: torch.Size) -> Tensor:
        """Return the subbands, `(batch, channel, subband, *spatial)`."""
        subbands = torch.empty((*leading, *self.shape), dtype=self.dtype, device="cpu")
        for trees, signs in zip(self.trees, self._by_sign(subbands), strict=True):
            _combine(trees, signs, self.signs)
        return subbands

    def separate(self, subbands: Tensor) -> None:
        """The adjoint of `combined`: write the passes."""
        dense = subbands.resolve_conj().contiguous()
        for trees, signs in zip(self.trees, self._by_sign(dense), strict=True):
            _separate(signs, trees, self.signs)

    def _halves(self, array: Tensor) -> tuple[Tensor, ...]:
        return array.unbind() if self.signs else (array,)

    def _by_sign(self, dense: Tensor) -> Iterator[list[Tensor]]:
        start = dense.storage_offset()
        for places in self.places:
            yield [dense.as_strided(shape, strides, start + at) for shape, strides, at in places]


def _combine(trees: Sequence[Tensor], out: Sequence[Tensor], axes: int) -> None:
    """Write A + iB and A − iB to `out`, for the trees A and B along each of `axes` axes."""
    if axes == 0:
        out[0].copy_(trees[0])
        return
    a, b = trees
    for sign, half in zip((1j, -1j), out, strict=True):
        if axes == 1:
            torch.add(a, b, alpha=sign, out=half)
        else:
            _combine(torch.add(a, b, alpha=sign).unbind(), half.unbind(), axes - 1)


def _separate(subbands: Sequence[Tensor], out: Sequence[Tensor], axes: int) -> None:
    """The adjoint of `_combine`."""
    if axes == 0:
        out[0].copy_(subbands[0])
        return
    (plus, minus), (a, b) = subbands, out
    if axes == 1:
        torch.add(plus, minus, out=a)
        torch.sub(minus, plus, out=b).mul_(1j)
    else:
        _separate((plus + minus).unbind(), a.unbind(), axes - 1)
        _separate((minus - plus).mul_(1j).unbind(), b.unbind(), axes - 1)
