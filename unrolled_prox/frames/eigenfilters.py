"""A filter bank designed from an image."""

from typing import Any

import torch
from torch import Tensor

from .._checks import require, require_count
from .._tensors import as_real
from ..operators.bands import squared_magnitude
from ..operators.grid import Grid
from .filter_bank import FilterBank

# Of neighbouring samples, in the usual model of a photograph.
_CORRELATION = 0.95


class EigenfilterBank(FilterBank):
    """The bank of N filters of N taps that packs an image's energy into the fewest channels.

    The first filter is constant. The others are the eigenvectors of the image's autocorrelation
    matrix among the filters of zero mean, strongest first. As they are an orthonormal basis of a
    window, the frame bounds along each axis are the least and the most windows that cover a sample:
    1 and 2 by default. The frame is tight only if D divides N.

    Args:
        image: Shape `(batch, channel, *spatial)`; white noise in it does not change the filters.
            One bank serves all its items and axes. By default, a model of a photograph.
        channels: N.
        decimation: D, at most N.
    """

    def __init__(self, image: Any = None, channels: int = 14, decimation: int = 8) -> None:
        require_count("channels", channels, minimum=2)
        lags = torch.arange(channels, device="cpu")
        correlation = (
            _CORRELATION ** lags.double() if image is None else _autocorrelation(image, lags)
        )
        constant = torch.full((channels, 1), channels**-0.5, dtype=torch.float64, device="cpu")
        zero_mean = torch.linalg.qr(constant, mode="complete").Q[:, 1:]
        matrix = correlation[(lags[:, None] - lags).abs()]
        eigenvectors = torch.linalg.eigh(zero_mean.T @ matrix @ zero_mean).eigenvectors.flip(1)
        super().__init__(torch.cat([constant, zero_mean @ eigenvectors], 1).T.tolist(), decimation)


def _autocorrelation(image: Any, lags: Tensor) -> Tensor:
    """Return the periodic autocorrelation at these lags, summed over the items and the axes."""
    pixels = as_real("the image", image).detach().to("cpu", torch.float64)
    grid = Grid.of(pixels)
    require(pixels.isfinite(), "the image has NaN or infinite values; fill them in first")
    centred = pixels - pixels.mean(grid.axes, keepdim=True)
    table = grid.array(squared_magnitude(grid.spectrum(centred))).sum((0, 1))
    lines = [table.movedim(axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(grid.shape)]
    return torch.stack([line[lags % len(line)] for line in lines]).sum(0)
