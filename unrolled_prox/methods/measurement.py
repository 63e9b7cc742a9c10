"""What every method is given."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..noise.description import Description
from .borders import Boundary

Callback = Callable[[int, Tensor], Any]


class Measurement(NamedTuple):
    """A batch of planes, and how they were measured. Arrays are `(batch, 1, *spatial)`.

    Attributes:
        values: Finite, and of order 1.
        valid: True where a pixel was observed; None if all were.
        clipped: True where it was saturated; None if none was.
        psf: Of unit sum, for all planes or for each; None for no blur.
        noise: With one level, or one for each plane.
        extents: The width of the PSF that the borders allow for.
        boundary: Along each axis, whether the scene goes on or wraps.
        spacing: The distance between samples along each axis, the least 1; None if all are.
        density: The share of the pixels that the detector samples; below 1 when upscaling.
    """

    values: Tensor
    valid: Tensor | None
    clipped: Tensor | None
    psf: Tensor | None
    noise: Description
    extents: Sequence[int]
    boundary: Sequence[Boundary]
    spacing: Sequence[float] | None = None
    density: float = 1.0
