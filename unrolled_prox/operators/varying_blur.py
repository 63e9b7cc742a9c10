"""A blur whose PSF changes from place to place."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks import require
from .._tensors import store
from .base import Operator
from .blended_filters import BlendedFilters
from .convolution import as_psf
from .finite_convolution import Boundary, FiniteBlur
from .grid import Grid


class VaryingBlur(FiniteBlur):
    """`(Hx)[n] = Σₖ Σₘ psfs[k][n − m + centre] wₖ[m] x[m]`: a PSF that varies over the field.

    The nodes k are evenly spaced from the first pixel of Hx to its last, and the shares wₖ
    interpolate linearly between them. So a point of the scene spreads by the blend of the PSFs
    round it. H*H has no structure, so PPXA+ takes conjugate gradients.

    Args:
        psfs: Shape `(*nodes, *kernel)`, with one node axis for each spatial axis; a length of 1
            means no change along it. Or `(batch, channel, *nodes, *kernel)` for a grid per item or
            colour, where either may be 1. Each PSF has its centre at index `n // 2` on each axis,
            and is used as given, without normalising. Pass an `nn.Parameter` to learn them.
        boundary: `"zero"` takes x as zero outside, and keeps its shape. With `"valid"` the scene
            goes on past the frame, as a real one does: x is longer than Hx by taps − 1 along each
            axis, and its margin spreads as the nearest pixel of the frame does.
    """

    psfs: Tensor

    def __init__(self, psfs: Any, boundary: Boundary = "zero") -> None:
        super().__init__(boundary)
        psfs = as_psf(psfs)
        require(
            psfs.ndim in (2, 4, 6, 8),
            f"the PSFs have shape {tuple(psfs.shape)}; give (*nodes, *kernel), with as many node"
            " axes as kernel axes, or (batch, channel, *nodes, *kernel)",
        )
        store(self, "psfs", psfs)

    def _taps(self, grid: Grid) -> tuple[int, ...]:
        shape, ndim = tuple(self.psfs.shape), grid.ndim
        require(
            len(shape) in (2 * ndim, 2 * ndim + 2),
            f"the PSFs have shape {shape}, but the data has {ndim} spatial axes: give them"
            f" {2 * ndim} axes for (*nodes, *kernel), or {2 * ndim + 2} for (batch, channel, ...)",
        )
        return shape[-ndim:]

    def _periodic_on(self, grid: Grid, spans: Sequence[tuple[int, int]]) -> Operator:
        nodes = tuple(self.psfs.shape[-2 * grid.ndim : -grid.ndim])
        lengths = tuple(last - first + 1 for first, last in spans)
        require(
            all(count <= length for count, length in zip(nodes, lengths, strict=True)),
            f"there are {nodes} nodes for {lengths} pixels; give (*nodes, *kernel), with at most"
            " one node for each pixel",
        )
        return BlendedFilters(self.psfs, [(int(a), int(b)) for a, b in spans], grid)
