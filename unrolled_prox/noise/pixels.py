"""A plane of light, with what is known about each pixel."""

from collections.abc import Callable
from typing import NamedTuple

from .._arrays import Array


class Pixels(NamedTuple):
    """NumPy arrays or tensors of one shape, `(batch, *spatial)`.

    Attributes:
        values: Finite everywhere, and in proportion to light.
        valid: True where a pixel was observed; None if all were.
        clipped: True where it only bounds the light from below; None if none does.
        variance: That of each pixel, if it was given.
    """

    values: Array
    valid: Array | None = None
    clipped: Array | None = None
    variance: Array | None = None

    def mapped(self, function: Callable[[Array], Array]) -> "Pixels":
        return Pixels(*[None if array is None else function(array) for array in self])


class Raw(NamedTuple):
    """A user's arrays, all of one shape."""

    data: Array
    mask: Array | None = None
    variance: Array | None = None

    def mapped(self, function: Callable[[Array], Array]) -> "Raw":
        return Raw(*[None if array is None else function(array) for array in self])

    def at(self, *index: Array) -> "Raw":
        return Raw(*[None if array is None else array[index] for array in self])
