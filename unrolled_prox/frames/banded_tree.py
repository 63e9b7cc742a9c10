"""The dual tree as a cascade of short filters, which is the quick way to compute it on a CPU."""

import copy
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import is_differentiated, is_plain, real_type
from ..operators.bands import Bands
from ..operators.base import Gram
from ..operators.by_adjoint import ByAdjoint
from ..operators.grid import Grid
from .banded import Pipeline, Scratch
from .cascade import cascade
from .filter_tree import FilterTree
from .interleaved_trees import Subbands
from .layout import require_layout

# Each of a thread's two buffers holds what 1280² pixels need. More takes memory for one call.
_SCRATCH_BYTES = 28 * 2**20
_MOST_PLANNED = 16


class BandedTree(FilterTree):
    """A `FilterTree` of the dual tree, whose `forward` and `adjoint` take no FFT.

    Args:
        levels: As for `FilterTree`.
        grid: On the CPU, with lengths that are multiples of 2^levels.
        gram: As for `FilterTree`.
        biort: pytorch-wavelets' filter set for the first level.
        qshift: Its filter set for the other levels.
    """

    prefers_spectrum = False

    def __init__(
        self, levels: Sequence[Sequence[Tensor]], grid: Grid, gram: Gram, biort: str, qshift: str
    ) -> None:
        super().__init__(levels, grid, is_complex=True, gram=gram)
        self.design = len(levels), biort, qshift

    def forward(self, x: Tensor) -> Bands:
        if x.shape[2:] != self.grid.shape or x.dtype != self.grid.dtype:
            raise ValueError(f"x is {tuple(x.shape)} {x.dtype}, but this tree is on {self.grid}")
        if not _is_suited(x):
            return super().forward(x)
        return Bands(self._run(False, x), self.grid.shape)

    def adjoint(self, y: Bands) -> Tensor:
        require_layout(y, self.layout, self.grid.dtype)
        if not all(map(_is_suited, y.arrays)):
            return super().adjoint(y)
        return self._run(True, *y.arrays)[0]

    def _run(self, merging: bool, *arrays: Tensor) -> tuple[Tensor, ...]:
        def kernel(*arrays: Tensor) -> tuple[Tensor, ...]:
            return tuple(torch.ops.unrolled_prox.dual_tree(arrays, merging, *self.design))

        if torch.compiler.is_compiling() or not any(map(is_differentiated, arrays)):
            return kernel(*arrays)
        maps = self._forward_arrays, self._adjoint_arrays
        return ByAdjoint.apply(maps[merging], maps[not merging], kernel, *arrays)

    def _forward_arrays(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.forward(x).arrays

    def _adjoint_arrays(self, *arrays: Tensor) -> tuple[Tensor]:
        return (self.adjoint(Bands(arrays, self.grid.shape)),)


def _transform(arrays: Sequence[Tensor], merging: bool, *design: Any) -> list[Tensor]:
    """Return the subbands of one array or, if `merging`, the adjoint of subbands."""
    first = arrays[0]
    leading = first.shape[:2]
    shape = tuple(2 * n for n in first.shape[3:]) if merging else first.shape[2:]
    levels = _workspace.levels(design, shape, real_type(first), merging, leading.numel())
    if not merging:
        x, results = first.flatten(0, 1), []
        for level in levels:
            level.pipeline.input.copy_(x)
            level.pipeline.run()
            x = level.lowpass
            results.append(level.details.combined(leading))
        return [*results, level.lowpass_subbands.combined(leading)]
    levels[0].lowpass_subbands.separate(arrays[-1])
    for index, (level, details) in enumerate(zip(levels, arrays[-2::-1], strict=True)):
        if index:
            coarser = levels[index - 1].pipeline.output
            level.lowpass.view(coarser.shape).copy_(coarser)
        level.details.separate(details)
        level.pipeline.run()
    merged = levels[-1].pipeline.output
    x = merged.new_empty(*leading, *shape)
    x.view(merged.shape).copy_(merged)
    return [x]


def _shapes(arrays: Sequence[Tensor], merging: bool, levels: int, *filters: str) -> list[Tensor]:
    """Return empty arrays like those of `_transform`."""
    first, leading = arrays[0], arrays[0].shape[:2]
    if merging:
        shape = [2 * n for n in first.shape[3:]]
        return [first.new_empty(*leading, *shape, dtype=real_type(first))]
    shape, passes = list(first.shape[2:]), 2 ** (first.ndim - 2)
    layout = [(passes - 1, level) for level in range(1, levels + 1)] + [(1, levels)]
    shapes = [(count * passes // 2, *[n // 2**level for n in shape]) for count, level in layout]
    return [first.new_empty(*leading, *each, dtype=first.dtype.to_complex()) for each in shapes]


def _keep_settings(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.settings = inputs[1:]


def _backward(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    merging, *design = ctx.settings
    return torch.ops.unrolled_prox.dual_tree(gradients, not merging, *design), *[None] * 4


def _is_suited(tensor: Tensor) -> bool:
    """Say whether the operator takes a tensor. If not, the Fourier route does."""
    return torch.compiler.is_compiling() or is_plain(tensor)


# As one operator, its scratch memory is hidden from whatever compiles or replays operations.
_library = torch.library.Library("unrolled_prox", "FRAGMENT")
_library.define(
    "dual_tree(Tensor[] arrays, bool merging, int levels, str biort, str qshift) -> Tensor[]"
)
_library.impl("dual_tree", _transform, "CPU")
torch.library.register_fake("unrolled_prox::dual_tree", _shapes, lib=_library)
torch.library.register_autograd(
    "unrolled_prox::dual_tree", _backward, setup_context=_keep_settings, lib=_library
)


class _Level:
    """One level's pipeline in one direction, and the views of its passes."""

    def __init__(self, pipeline: Pipeline, passes: Tensor, ndim: int) -> None:
        self.pipeline = pipeline
        groups: list[Tensor] = []
        for _ in range(ndim):
            passes, highpass = passes.unbind()
            groups.insert(0, highpass)
        self.lowpass = passes
        self.details, self.lowpass_subbands = Subbands(groups, ndim), Subbands([passes], ndim)


class _Workspace(threading.local):
    """A thread's scratch memory, and the few transforms last planned on it."""

    def __init__(self) -> None:
        self.scratch: Scratch | None = None
        self.planned: dict[tuple[Any, ...], list[_Level]] = {}

    def levels(
        self,
        design: tuple[Any, ...],
        shape: tuple[int, ...],
        dtype: torch.dtype,
        merging: bool,
        items: int,
    ) -> list[_Level]:
        """Return the levels of one direction, in the order in which they run."""
        key = design, shape, dtype, merging, items
        if key in self.planned:
            return self.planned[key]
        with torch.inference_mode(False):
            self.scratch = self.scratch or Scratch(_SCRATCH_BYTES)
            scratch, levels = copy.copy(self.scratch), []
            for filters in cascade(*design, shape, merging):
                pipeline = Pipeline(filters, merging, items, dtype, scratch)
                passes = pipeline.input if merging else pipeline.output
                levels.append(_Level(pipeline, passes, len(shape)))
        if not scratch.has_grown:
            self.planned = dict([*self.planned.items(), (key, levels)][-_MOST_PLANNED:])
        return levels


_workspace = _Workspace()
