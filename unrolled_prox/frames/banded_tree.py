"""The dual tree as a cascade of short filters, which is the quick way to compute it on a CPU.

Each level filters a real array in which the even samples along an axis belong to tree A and the odd
ones to tree B. Sums and differences of the trees then give the complex subbands.
"""

import copy
import functools
import itertools
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import is_differentiated, is_plain, real_type
from ..operators.bands import Bands
from ..operators.grid import Grid
from ._pytorch_wavelets import filter_set
from .banded import Banded, Pipeline, Scratch
from .filter_tree import FilterTree
from .layout import require_layout

Taps = Mapping[str, np.ndarray]

# Each of a thread's two buffers holds what 1280² pixels need. More takes memory for one call.
_SCRATCH_BYTES = 28 * 2**20
_MOST_PLANNED = 16


class BandedTree(FilterTree):
    """A `FilterTree` of the dual tree, whose `forward` and `adjoint` take no FFT.

    Args:
        levels: As for `FilterTree`.
        grid: On the CPU, with lengths that are multiples of 2^levels.
        biort: pytorch-wavelets' filter set for the first level.
        qshift: Its filter set for the other levels.
    """

    prefers_spectrum = False

    def __init__(
        self, levels: Sequence[Sequence[Tensor]], grid: Grid, biort: str, qshift: str
    ) -> None:
        super().__init__(levels, grid, is_complex=True)
        self.design = len(levels), biort, qshift

    def forward(self, x: Tensor) -> Bands:
        if x.shape[2:] != self.grid.shape or x.dtype != self.grid.dtype:
            raise ValueError(f"x is {tuple(x.shape)} {x.dtype}, but this tree is on {self.grid}")
        if not is_plain(x):
            return super().forward(x)
        return Bands(self._run(False, x), self.grid.shape)

    def adjoint(self, y: Bands) -> Tensor:
        require_layout(y, self.layout, self.grid.dtype)
        if not all(map(is_plain, y.arrays)):
            return super().adjoint(y)
        return self._run(True, *y.arrays)[0]

    def _run(self, merging: bool, *arrays: Tensor) -> tuple[Tensor, ...]:
        def kernel(*arrays: Tensor) -> tuple[Tensor, ...]:
            return tuple(torch.ops.unrolled_prox.dual_tree(arrays, merging, *self.design))

        if not any(map(is_differentiated, arrays)):
            return kernel(*arrays)
        maps = self._forward_arrays, self._adjoint_arrays
        return _Linear.apply(maps[merging], maps[not merging], kernel, *arrays)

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
    x = None
    for level, details in zip(levels, arrays[-2::-1], strict=True):
        if x is None:
            level.lowpass_subbands.separate(arrays[-1])
        else:
            level.lowpass.copy_(x)
        level.details.separate(details)
        level.pipeline.run()
        x = level.pipeline.output
    return [x.unflatten(0, leading).clone()]


# As one operator, its scratch memory is hidden from whatever records or replays operations.
_library = torch.library.Library("unrolled_prox", "FRAGMENT")
_library.define(
    "dual_tree(Tensor[] arrays, bool merging, int levels, str biort, str qshift) -> Tensor[]"
)
_library.impl("dual_tree", _transform, "CPU")


@functools.lru_cache(maxsize=_MOST_PLANNED)
def _cascade(
    levels: int, biort: str, qshift: str, shape: tuple[int, ...], merging: bool
) -> list[list[Banded]]:
    """Return each level's filters along each axis, in the order in which they run."""
    taps = filter_set(biort) | filter_set(qshift)
    cascade: list[list[Banded]] = [[] for _ in range(levels)]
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
        cascade[level].append(banded)
    return cascade[::-1] if merging else cascade


class _Subbands:
    """Moves between complex subbands and the passes of interleaved trees that they come from.

    Args:
        groups: Passes of shape `(pass, ..., item, *spatial)`, in the order of the subbands.
        ndim: The number of spatial axes.
    """

    def __init__(self, groups: Sequence[Tensor], ndim: int) -> None:
        self.ndim, self.dtype = ndim, groups[0].dtype.to_complex()
        self.shape = [n // 2 for n in groups[0].shape[-ndim:]]
        self.variants = 2 ** (ndim - 1)
        self.counts = [self.variants << (group.ndim - ndim - 1) for group in groups]
        self.trees = []
        for group in groups:
            # Along the last axis, reading the interleaved trees as complex numbers gives A + iB.
            trees = group.view(self.dtype).movedim(-ndim - 1, 0)
            for axis in range(-ndim, -1):
                trees = trees.unflatten(axis, (-1, 2)).movedim(axis, 0)
            self.trees.append(trees)

    def combined(self, leading: torch.Size) -> Tensor:
        """Return the subbands, `(batch, channel, subband, *spatial)`."""
        subbands = torch.empty(
            (*leading, sum(self.counts), *self.shape), dtype=self.dtype, device="cpu"
        )
        for trees, signs in zip(self.trees, self._by_sign(subbands), strict=True):
            _combine(trees, signs, self.ndim - 1)
        return subbands

    def separate(self, subbands: Tensor) -> None:
        """The adjoint of `combined`: write the passes."""
        for trees, signs in zip(self.trees, self._by_sign(subbands.resolve_conj()), strict=True):
            _separate(signs, trees, self.ndim - 1)

    def _by_sign(self, subbands: Tensor) -> Iterator[Tensor]:
        """Yield each group's subbands in the shape of its `trees`, with a sign for each tree."""
        signs = self.ndim - 1
        for trees, group in zip(self.trees, subbands.split_with_sizes(self.counts, 2), strict=True):
            group = group.reshape(*trees.shape[signs : -self.ndim], *[2] * signs, *self.shape)
            first = group.ndim - self.ndim - signs
            yield group.permute(*range(first, first + signs), *range(first), *range(-self.ndim, 0))


class _Level:
    """One level's pipeline in one direction, and the views of its passes."""

    def __init__(self, pipeline: Pipeline, passes: Tensor, ndim: int) -> None:
        self.pipeline = pipeline
        groups: list[Tensor] = []
        for _ in range(ndim):
            passes, highpass = passes.unbind()
            groups.insert(0, highpass)
        self.lowpass = passes
        self.details, self.lowpass_subbands = _Subbands(groups, ndim), _Subbands([passes], ndim)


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
            for filters in _cascade(*design, shape, merging):
                pipeline = Pipeline(filters, merging, items, dtype, scratch)
                passes = pipeline.input if merging else pipeline.output
                levels.append(_Level(pipeline, passes, len(shape)))
        if not scratch.has_grown:
            self.planned = dict([*self.planned.items(), (key, levels)][-_MOST_PLANNED:])
        return levels


_workspace = _Workspace()


class _Linear(torch.autograd.Function):
    """A linear map of tensors. Its backward is its adjoint, so it saves nothing.

    `apply` and `adjoint` are differentiable, and choose their route anew for the gradients that
    they get. `kernel` computes `apply` on scratch memory.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(apply: Any, adjoint: Any, kernel: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        return kernel(*inputs)  # Autocast leaves alone a product that is given its output.

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.maps = inputs[:2]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *context.maps[1](*gradients)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[Tensor, ...]:
        return context.maps[0](*tangents[3:])


def _combine(trees: Tensor, out: Tensor, axes: int) -> None:
    """Write A + iB and A − iB to `out`, for the trees A and B along each of the first `axes`."""
    if axes == 0:
        out.copy_(trees)
        return
    a, b = trees.unbind()
    for sign, half in zip((1j, -1j), out.unbind(), strict=True):
        if axes == 1:
            torch.add(a, b, alpha=sign, out=half)
        else:
            _combine(torch.add(a, b, alpha=sign), half, axes - 1)


def _separate(subbands: Tensor, out: Tensor, axes: int) -> None:
    """The adjoint of `_combine`."""
    if axes == 0:
        out.copy_(subbands)
        return
    (plus, minus), (a, b) = subbands.unbind(), out.unbind()
    if axes == 1:
        torch.add(plus, minus, out=a)
        torch.sub(minus, plus, out=b).mul_(1j)
    else:
        _separate(plus + minus, a, axes - 1)
        _separate((minus - plus).mul_(1j), b, axes - 1)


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
