"""The split of an operator into groups of orthogonal rows (Pustelnik, Chaux and Pesquet, "Parallel
proximal algorithm for image restoration using hybrid regularization", section 3).

Shifts of a small filter that do not overlap are orthogonal. So a convolution T splits into groups
of rows Tᵢ for which TᵢTᵢ* is diagonal, and a separable function of Tᵢx has an exact prox.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._checks import require
from .bands import Signal, per_item
from .base import Composition, Operator
from .convolution import Convolution
from .decimation import Decimation
from .finite_convolution import FiniteConvolution
from .gradient_filters import GradientFilters
from .grid import Grid, constant_on_grid

# Each group keeps a copy of x. This many samples in all take a few gigabytes to iterate on.
MOST_SAMPLES = 2**27


class Groups:
    """The groups Tᵢ of an operator T, each acting on its own copy uᵢ of x.

    The copies are stacked, as `(batch, channel, group, *spatial)`. The outputs Tᵢuᵢ interleave
    into one array shaped like Tx, so that one call of a prox serves all the groups.

    Attributes:
        count: The number of groups.
        energy: The diagonal Δ of TᵢTᵢ*, which broadcasts against Tx; 1 for a row of zeros.
    """

    count: int
    energy: float | Tensor

    def forward(self, copies: Tensor) -> Signal:
        """Return the Tᵢuᵢ, interleaved."""
        raise NotImplementedError

    def adjoint(self, y: Signal) -> Tensor:
        """Return the Tᵢ*yᵢ, stacked."""
        raise NotImplementedError

    def scaled(self, step: Tensor, like: Signal) -> Tensor:
        """Return step·Δ, for one step per batch item and an output `like`."""
        return self.energy * (step if isinstance(self.energy, float) else per_item(step, like))


class OneGroup(Groups):
    """An operator that needs no split, because LL* = χI."""

    count = 1

    def __init__(self, operator: Operator, chi: float) -> None:
        self.operator, self.energy = operator, chi

    def forward(self, copies: Tensor) -> Signal:
        return self.operator(copies[:, :, 0])

    def adjoint(self, y: Signal) -> Tensor:
        return self.operator.adjoint(y)[:, :, None]


@dataclass(frozen=True)
class _Axis:
    """Along one axis, output m reads `taps` samples from `first + stride·m` on."""

    length: int
    outputs: int
    taps: int
    first: int
    wraps: bool
    stride: int = 1

    @property
    def groups(self) -> int:
        """The fewest groups in which no two windows overlap."""
        apart = math.ceil(self.taps / self.stride)
        if not self.wraps:
            return min(apart, self.outputs)
        # Around a circle, no run of groups may be cut short, so the runs share out the remainder.
        return math.ceil(self.outputs / (self.outputs // apart))

    def group_of(self, output: Tensor) -> Tensor:
        """Return the group of each output."""
        if not self.wraps:
            return output % self.groups
        short, longer = divmod(self.outputs, self.outputs // math.ceil(self.taps / self.stride))
        past = output - (self.outputs - longer * (short + 1))
        return torch.where(past < 0, output % short, past % (short + 1))


class WindowGroups(Groups):
    """The groups of an operator whose rows are shifts of the same filters.

    Args:
        axes: Where the windows lie.
        filters: Shape `(batch or 1, channel or 1, direction, tap)`; one direction, or orthonormal.
        directional: Whether the output has an axis of directions after the channels.
    """

    def __init__(self, axes: list[_Axis], filters: Tensor, directional: bool) -> None:
        self.filters, self.directional = filters, directional
        self.shape = tuple(axis.length for axis in axes)
        self.output_shape = tuple(axis.outputs for axis in axes)
        self.count = math.prod([axis.groups for axis in axes])
        require(
            max(
                self.count * math.prod(self.shape), filters.shape[-1] * math.prod(self.output_shape)
            )
            <= MOST_SAMPLES,
            f"a filter this large splits into {self.count} groups, each with a copy of the data;"
            " use PPXAPlus, which needs none",
        )
        # These broadcast to (*tap, *output).
        group = sample = torch.zeros((), dtype=torch.long, device=filters.device)
        inside = torch.ones_like(sample, dtype=torch.bool)
        for index, axis in enumerate(axes):
            later = [1] * (len(axes) - 1 - index)
            output = torch.arange(axis.outputs, device=filters.device).reshape(-1, *later)
            tap = torch.arange(axis.taps, device=filters.device).reshape(
                -1, *later, *[1] * len(axes)
            )
            position = axis.first + axis.stride * output + tap
            inside = inside & (((position >= 0) & (position < axis.length)) | axis.wraps)
            sample = sample * axis.length + position % axis.length
            group = group * axis.groups + axis.group_of(output)
        self.reads = (group * math.prod(self.shape) + sample).flatten()
        self.inside = inside.reshape(filters.shape[-1], -1).to(filters.dtype)
        if directional:
            self.energy = 1.0
        else:
            energy = self._as_output(filters.square() @ self.inside)
            self.energy = torch.where(energy > 0, energy, 1)

    def forward(self, copies: Tensor) -> Tensor:
        flat = copies.flatten(2)
        windows = flat.gather(2, self.reads.expand(*flat.shape[:2], -1))
        return self._as_output(
            self.filters @ (windows.unflatten(2, self.inside.shape) * self.inside)
        )

    def adjoint(self, y: Tensor) -> Tensor:
        windows = (
            self.filters.mT @ y.reshape(*y.shape[:2], -1, self.inside.shape[1])
        ) * self.inside
        flat = y.new_zeros(*y.shape[:2], self.count * math.prod(self.shape))
        flat = flat.scatter_add(2, self.reads.expand(*y.shape[:2], -1), windows.flatten(2))
        return flat.unflatten(2, (self.count, *self.shape))

    def _as_output(self, flat: Tensor) -> Tensor:
        return (flat if self.directional else flat[:, :, 0]).unflatten(-1, self.output_shape)


def split(operator: Operator, grid: Grid) -> Groups | None:
    """Return the groups of an operator that is not yet `on` the grid, or None if it has none."""
    bound = operator.on(grid)
    chi = bound.cogram(grid)
    if chi is not None:
        return OneGroup(bound, chi)
    windows = _windows(operator, grid)
    if windows is None or any(axis.wraps and axis.taps > axis.length for axis in windows[0]):
        return None
    return WindowGroups(*windows, directional=isinstance(operator, GradientFilters))


def _windows(operator: Operator, grid: Grid) -> tuple[list[_Axis], Tensor] | None:
    """Return where an operator's windows lie and its filters, if its rows are shifts."""
    if isinstance(operator, GradientFilters):
        size, wraps = operator.size, operator.boundary == "periodic"
        axes = [_Axis(n, n if wraps else n - size + 1, size, 0, wraps) for n in grid.shape]
        return axes, _gradient_taps(operator.filters, grid).flatten(1)[None, None]
    if isinstance(operator, Convolution):
        return _blur_windows(operator.psf, "periodic", grid)
    if isinstance(operator, FiniteConvolution):
        return _blur_windows(operator.periodic.psf, operator.boundary, grid)
    if isinstance(operator, Composition) and isinstance(operator.outer, Decimation):
        windows = _windows(operator.inner, grid)
        if windows is not None:
            decimated = zip(windows[0], *operator.outer.per_axis(grid.ndim), strict=True)
            return [_decimate(*each) for each in decimated], windows[1]
    return None


@constant_on_grid
def _gradient_taps(filters: str, grid: Grid) -> Tensor:
    taps = GradientFilters(filters).taps(grid.ndim)
    return torch.tensor(taps, dtype=grid.dtype, device=grid.device)


def _blur_windows(psf: Tensor, boundary: str, grid: Grid) -> tuple[list[_Axis], Tensor]:
    axes = [
        _Axis(n, n - q + 1, q, 0, wraps=False)
        if boundary == "valid"
        else _Axis(n, n, q, -((q - 1) // 2), wraps=boundary == "periodic")
        for n, q in zip(grid.shape, psf.shape[-grid.ndim :], strict=True)
    ]
    taps = psf.to(grid.device, grid.dtype).flip(grid.axes).flatten(-grid.ndim)
    return axes, taps.reshape(*(psf.shape[: -grid.ndim] or (1, 1)), 1, -1)


def _decimate(axis: _Axis, factor: int, offset: int) -> _Axis:
    first, stride = axis.first + axis.stride * offset, axis.stride * factor
    return replace(axis, outputs=axis.outputs // factor, first=first, stride=stride)
