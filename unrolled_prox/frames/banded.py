"""Separable periodic filtering as matrix products on overlapping blocks.

A block of 16 outputs of a 19-tap filter is a 16 × 34 matrix times 34 inputs. Half of that matrix is
zero, yet on a CPU the product beats both an FFT and a convolution routine. It is so quick that
making views and mapping fresh memory would cost as much, so both are done once, in a `Pipeline`.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

# The outputs of one product. Fewer would waste less on zeros, but would run at a lower rate.
_BLOCK = 16
# Up to this length the whole matrix is as cheap as its blocks.
_DENSE_LENGTH = 64
_MOST_LOOPS = 8


class Banded:
    """A lowpass and a highpass matrix, cut into blocks of rows that are all alike.

    Args:
        matrices: Returns them whole, as `(2, outputs, n)`, for any n that `period` divides. A
            filter reaches at most 32 samples to either side.
        length: The number of inputs.
        period: The shift of the inputs after which the rows repeat.
        merging: Whether each matrix has an input of its own, and their outputs are added.
        is_last_axis: Whether the inputs are neighbours in memory.

    Attributes:
        blocks: One block of each matrix, `(2, outputs, width)`.
        stride: The distance between the inputs of one block and of the next.
        before: How far the first block reads before the first input.
        after: How far the last block reads after the last input.
    """

    def __init__(
        self,
        matrices: Callable[[int], np.ndarray],
        length: int,
        period: int,
        merging: bool,
        is_last_axis: bool,
    ) -> None:
        self.length, self.stride, self.before = length, length, 0
        if length <= _DENSE_LENGTH:
            self.blocks = matrices(length)
        else:
            outputs = _BLOCK if merging or is_last_axis else _BLOCK / 2
            best = 1.2 * outputs * period / matrices(period).shape[1]
            strides = (n for n in range(2, _DENSE_LENGTH + 1, 2) if n % period == length % n == 0)
            # Outputs that fill whole vector registers are worth a stride that is further off.
            whole = 8 * period // matrices(period).shape[1]
            self.stride = min(
                strides, key=lambda n: abs(math.log(n / best)) + 0.5 * (n % whole > 0)
            )
            margin = math.ceil(_DENSE_LENGTH / 2 / self.stride)
            middle = np.split(matrices((2 * margin + 1) * self.stride), 2 * margin + 1, 1)[margin]
            start = margin * self.stride
            used = [*np.flatnonzero(middle.any((0, 1))), start, start + self.stride - 1]
            first, stop = min(used), max(used) + 1
            if merging and is_last_axis:  # The padded rows are also read as complex numbers.
                first, stop = first - first % 2, stop + stop % 2
            self.before, self.blocks = start - first, middle[..., first:stop]
        self.width = self.blocks.shape[2]
        self.after = self.width - self.stride - self.before


class Scratch:
    """Two buffers that the steps of pipelines write in turn, each reading the one before."""

    def __init__(self, size: int) -> None:
        # The system maps a page only when it is first written, so spare room costs nothing.
        self.buffers, self.has_grown = (_buffer(size), _buffer(size)), False

    def take(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """Return an array that shares no memory with the one taken last."""
        last, buffer = self.buffers
        size = math.prod(shape) * dtype.itemsize
        if size > len(buffer):
            buffer, self.has_grown = _buffer(size), True
        self.buffers = buffer, last
        return buffer[:size].view(dtype).view(*shape)


def _buffer(size: int) -> Tensor:
    return torch.empty(size, dtype=torch.uint8, device="cpu")


class Pipeline:
    """Filters an array along each axis in turn: fill `input`, call `run`, and read `output`.

    The array of 2ᵈ passes, one for each choice of lowpass or highpass along each axis, has shape
    `(pass of the last axis, ..., pass of the first axis, item, *spatial)`. A merged `output` has
    its last axis cut into blocks, as `(item, ..., block, sample)`.

    Args:
        filters: Those of each axis.
        merging: Whether to filter the passes and add them, or else to split one array into them.
        items: The number of arrays.
        dtype: Theirs.
        scratch: Holds `input` and `output`, which last until another pipeline uses it.
    """

    def __init__(
        self,
        filters: Sequence[Banded],
        merging: bool,
        items: int,
        dtype: torch.dtype,
        scratch: Scratch,
    ) -> None:
        self._steps: list[Callable[[], object]] = []
        self._take = functools.partial(scratch.take, dtype=dtype)
        self._dtype, self._passes = dtype, 2 if merging else 1
        *others, last = filters
        # In memory, each pass follows its axis, so that one product reads or writes both.
        padded = [f.before + f.length + f.after for f in filters]
        layout = [k for n in padded[:-1] for k in (n, self._passes)]
        x = self._take((items, *layout, self._passes, padded[-1]))
        pass_axes = [x.ndim - 2, *range(x.ndim - 3, 1, -2)]
        whole = x.permute(*pass_axes, 0, *range(1, x.ndim - 2, 2), -1)
        self.input = self._wrap_around(whole if merging else whole[(0,) * len(filters)], filters)
        # The last axis is the slowest to filter, so it comes when there are the fewest arrays.
        x = x.view(items, -1) if merging else self._split_rows(x.view(-1, padded[-1]), last)
        x = x.view(items if merging else 2 * items, -1)
        for banded in others:
            x = self._filter_columns(x, banded)
        if merging:
            x = self._merge_rows(x.view(-1, 2, padded[-1]), last)
        lengths = [f.length // f.stride * f.blocks.shape[1] for f in filters]
        if merging:
            self.output = x.unflatten(0, (items, *lengths[:-1]))
        else:
            x = x.view(2, items, *[k for n in lengths[:-1] for k in (n, 2)], lengths[-1])
            self.output = x.permute(0, *range(x.ndim - 2, 2, -2), 1, *range(2, x.ndim, 2))

    def run(self) -> None:
        for step in self._steps:
            step()

    def _wrap_around(self, padded: Tensor, filters: Sequence[Banded]) -> Tensor:
        """Plan to fill the margins periodically, and return what they surround."""
        for axis, f in enumerate(filters, -len(filters)):
            margins = [(0, f.length, f.before), (f.before + f.length, f.before, f.after)]
            # First in the list, as the margins of earlier axes copy those of the later ones.
            self._steps[:0] = [
                functools.partial(padded.narrow(axis, to, n).copy_, padded.narrow(axis, source, n))
                for to, source, n in margins
                if n
            ]
            padded = padded.narrow(axis, f.before, f.length)
        return padded

    def _filter_columns(self, x: Tensor, f: Banded) -> Tensor:
        """Plan to filter the first axis of each row of x. Its outputs become rows in turn."""
        rows = (f.before + f.length + f.after) * self._passes
        windows = x.view(len(x), rows, -1).unfold(
            1, f.width * self._passes, f.stride * self._passes
        )
        # A product takes one batch axis. Of two, it loops over a short one, or they are joined.
        batches = windows.mT
        if len(batches) > _MOST_LOOPS or batches.shape[1] == 1:
            batches = self._gathered(batches, batches.shape[1] > 1).flatten(0, 1)[None]
        blocks = torch.tensor(f.blocks, dtype=self._dtype, device="cpu")
        matrix = (
            blocks.permute(1, 2, 0).flatten(1)
            if self._passes == 2
            else blocks.transpose(0, 1).flatten(0, 1)
        )
        out = self._take((*batches.shape[:2], len(matrix), batches.shape[3]))
        for batch, part in zip(batches, out, strict=True):
            self._plan(torch.bmm, matrix.expand(len(batch), -1, -1), batch, out=part)
        return out.flatten(0, 2)

    def _split_rows(self, x: Tensor, f: Banded) -> Tensor:
        """Plan to filter `(row, padded)` into `(pass, row, outputs)`."""
        windows = x.unfold(1, f.width, f.stride)
        windows = self._gathered(windows, not windows.is_contiguous()).view(-1, f.width)
        out = self._take((2, len(windows), f.blocks.shape[1]))
        for (taps, matrix), part in zip(self._trimmed(f), out, strict=True):
            self._plan(torch.mm, windows[:, taps], matrix, out=part)
        return out

    def _merge_rows(self, x: Tensor, f: Banded) -> Tensor:
        """Plan to filter `(row, pass, padded)` into `(row, block, output)`, without a copy."""
        lows, highs = x.unfold(2, f.width, f.stride).permute(1, 2, 0, 3)
        out = self._take((len(lows), len(x), f.blocks.shape[1]))
        (low_taps, low), (high_taps, high) = self._trimmed(f)
        each = len(lows), -1, -1
        self._plan(torch.bmm, lows[..., low_taps], low.expand(each), out=out)
        self._plan(out.baddbmm_, highs[..., high_taps], high.expand(each))
        return out.transpose(0, 1)

    def _trimmed(self, f: Banded) -> Iterator[tuple[slice, Tensor]]:
        """Yield the inputs that each filter reads, as one is shorter, and its transposed block."""
        for block in f.blocks:
            used = np.flatnonzero(block.any(0))
            taps = slice(used[0], used[-1] + 1)
            yield taps, torch.tensor(block[:, taps].T.copy(), dtype=self._dtype, device="cpu")

    def _gathered(self, windows: Tensor, is_needed: bool) -> Tensor:
        """Plan to copy overlapping windows apart, where a product cannot read them in place."""
        if not is_needed:
            return windows
        copy = self._take(windows.shape)
        self._plan(copy.copy_, windows)
        return copy

    def _plan(self, operation: Callable[..., object], *inputs: Tensor, **out: Tensor) -> None:
        self._steps.append(functools.partial(operation, *inputs, **out))
