"""A periodic blur that blends the PSFs of a grid of nodes, computed cell by cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .bands import accumulate, squared_magnitude
from .base import Operator
from .convolution import Convolution, require_matching_psfs, wrapped
from .grid import Grid, constant_on_grid


class _Cells(NamedTuple):
    """One axis, cut at the nodes. Each cell lies in a window that also holds all of its blur."""

    pixels: Tensor  # the pixel at each place of each window, (cell, place)
    shares: Tensor  # of the cell's one or two nodes, and 0 outside it, (node, cell, place)
    first_node: int


class BlendedFilters(Operator):
    """Hx = Σₖ psfₖ ∗ (wₖx) on one periodic grid, where the wₖ interpolate linearly between nodes.

    In a cell only the 2ᵈ nodes at its corners have a share. So a product takes 2ᵈ + 1 small FFTs
    of each cell and its margin, however many nodes there are.

    Args:
        psfs: Shape `(*nodes, *kernel)` or `(batch, channel, *nodes, *kernel)`.
        spans: Along each axis, the pixel of the first node and of the last. They may be off the
            grid, as for a tile. Beyond them the PSF stays that of the nearest node.
        grid: The grid of x and of Hx.
        before: How many pixels at the end of each axis count as lying before its start.
    """

    def __init__(
        self,
        psfs: Tensor,
        spans: Sequence[tuple[float, float]],
        grid: Grid,
        before: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        ndim, sizes = grid.ndim, [int(size) for size in psfs.shape]
        self.grid, self.leading = grid, tuple(sizes[: -2 * ndim])
        nodes, taps = tuple(sizes[-2 * ndim : -ndim]), tuple(sizes[-ndim:])
        axes = _cut(nodes, taps, tuple(spans), tuple(before or [0] * ndim), grid)
        self.window = Grid(tuple(cells.pixels.shape[1] for cells in axes), grid.dtype, grid.device)
        self.kernels = kernels = psfs.to(grid.device, grid.dtype)
        # The windows are laid out as (*cell, *place), and so are these.
        self.shares: list[tuple[Tensor, ...]] = []
        pixels = torch.zeros((), dtype=torch.long, device=grid.device)
        for axis, length, cells in zip(grid.axes, grid.shape, axes, strict=True):
            corners, count, places = cells.shares.shape
            form = [1] * (2 * ndim)
            form[axis - ndim], form[axis] = count, places
            pixels = pixels * length + cells.pixels.reshape(form)
            self.shares.append(cells.shares.reshape(corners, *form).unbind())
            kernels = kernels.narrow(axis - ndim, cells.first_node, count + corners - 1)
            kernels = wrapped(kernels, axis, places)
        self.pixels, self.transfers = pixels, self.window.spectrum(kernels)
        self.conjugates = self.transfers.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        spectra = self._spread(self._windows(x), self.transfers, -self.grid.ndim)
        return self._overlaid(self.window.array(spectra))

    def adjoint(self, y: Tensor) -> Tensor:
        spectra = self.window.spectrum(self._windows(y))
        return self._overlaid(self._collect(spectra, self.conjugates, -self.grid.ndim))

    def codomain(self, grid: Grid) -> Grid:
        return grid

    def likeness(self, grid: Grid) -> Tensor:
        # The mean of the nodes' |H|² is the transfer function of their mean autocorrelation.
        taps, nodes = self.kernels.shape[-grid.ndim :], range(-2 * grid.ndim, -grid.ndim)
        small = Grid(tuple(2 * n - 1 for n in taps), grid.dtype, grid.device)
        power = squared_magnitude(torch.fft.rfftn(self.kernels, small.shape)).mean(tuple(nodes))
        correlation = torch.fft.fftshift(small.array(power + 0j), grid.axes)
        return Convolution(correlation).on(grid).transfer.real.clamp_min(0)

    def _spread(self, windows: Tensor, transfers: Tensor, axis: int, total: Any = None) -> Tensor:
        """Add the spectra of the blurred cells to `total`, for their corners from `axis` on."""
        if axis == 0:
            return accumulate(total, transfers, self.window.spectrum(windows))
        for share, corner in self._corners(transfers, axis):
            total = self._spread(windows * share, corner, axis + 1, total)
        return total

    def _collect(self, spectra: Tensor, conjugates: Tensor, axis: int) -> Tensor:
        """The adjoint of `_spread`."""
        if axis == 0:
            return self.window.array(spectra * conjugates)
        total: Any = None
        for share, corner in self._corners(conjugates, axis):
            total = accumulate(total, share, self._collect(spectra, corner, axis + 1))
        return total

    def _corners(self, transfers: Tensor, axis: int) -> list[tuple[Tensor, Tensor]]:
        """Return the share and the transfers of each cell's lower node, and of its upper one."""
        cell_axis = axis - self.grid.ndim
        return [
            (share, transfers.narrow(cell_axis, corner, share.shape[cell_axis]))
            for corner, share in enumerate(self.shares[axis])
        ]

    def _windows(self, x: Tensor) -> Tensor:
        """`(batch, channel, *spatial)` to `(batch, channel, *cell, *place)`."""
        require_matching_psfs(self.leading, x)
        if x.shape[2:] != self.grid.shape:
            raise ValueError(f"x is {tuple(x.shape)}, but this blur is on {self.grid}")
        rows = x.flatten(2).gather(2, self.pixels.flatten().expand(*x.shape[:2], -1))
        return rows.unflatten(2, self.pixels.shape)

    def _overlaid(self, windows: Tensor) -> Tensor:
        """The adjoint of `_windows`."""
        total = windows.new_zeros(*windows.shape[:2], *self.grid.shape).flatten(2)
        total = total.index_add(2, self.pixels.flatten(), windows.flatten(2))
        return total.unflatten(2, self.grid.shape)


@constant_on_grid
def _cut(
    nodes: Sequence[int],
    taps: Sequence[int],
    spans: Sequence[tuple[float, float]],
    before: Sequence[int],
    grid: Grid,
) -> list[_Cells]:
    axes = zip(nodes, taps, spans, before, grid.shape, strict=True)
    return [_cells(*each, grid) for each in axes]


def _cells(
    nodes: int, taps: int, span: tuple[float, float], before: int, length: int, grid: Grid
) -> _Cells:
    from scipy.fft import next_fast_len

    in_nodes = np.interp(np.arange(length) - before, span, [0, nodes - 1])
    cell = np.minimum(in_nodes.astype(int), max(nodes - 2, 0))
    used = np.arange(cell[0], cell[-1] + 1)
    starts, stops = (np.searchsorted(cell, used, side) for side in ("left", "right"))
    places = next_fast_len(int((stops - starts).max()) + taps - 1, real=True)
    positions = np.add.outer(starts - taps // 2, np.arange(places))
    if nodes == 1:  # The blur is periodic along this axis, and needs no margin.
        positions = np.arange(length)[None]
    is_inside = (positions >= starts[:, None]) & (positions < stops[:, None])
    upper = in_nodes[positions % length] - used[:, None]
    shares = np.stack([1 - upper, upper][:nodes]) * is_inside
    return _Cells(
        torch.tensor((positions - before) % length, device=grid.device),
        torch.tensor(shares, dtype=grid.dtype, device=grid.device),
        int(used[0]),
    )
