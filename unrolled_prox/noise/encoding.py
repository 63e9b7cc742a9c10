"""Tone curves. A lens blurs light, and a picture's values are not in proportion to it."""

import numbers
from typing import Any, NamedTuple

from .._arrays import Array, library
from .._checks import require, require_positive


class Encoding(NamedTuple):
    """light = ((v + lift) / (1 + lift))^gamma for v = value / white, but straight below `knee`."""

    gamma: float
    lift: float
    knee: float
    white: float

    @classmethod
    def read(cls, encoding: Any, white: float) -> "Encoding | None":
        """Return the curve that `restore`'s arguments name; None if it is straight."""
        require_positive("white", white)
        if encoding == "srgb":
            return cls(2.4, 0.055, 0.04045, white)
        require(
            encoding == "linear" or isinstance(encoding, numbers.Real),
            f'encoding is {encoding!r}; use "linear", "srgb" or a gamma such as 2.2',
        )
        if encoding in ("linear", 1):
            return None
        require_positive("encoding", encoding)
        # A pure power is flat at black, where no error could then be seen.
        return cls(float(encoding), 0.0, 0.04, white)

    @property
    def _toe(self) -> float:
        return ((self.knee + self.lift) / (1 + self.lift)) ** self.gamma / self.knee

    def decode(self, values: Array) -> Array:
        """Return the light, on the scale of the values."""
        v = values / self.white
        curve = ((v.clip(self.knee, None) + self.lift) / (1 + self.lift)) ** self.gamma
        return library(v).where(v < self.knee, v * self._toe, curve) * self.white

    def encode(self, light: Array) -> Array:
        """Undo `decode`."""
        v, knee = light / self.white, self.knee * self._toe
        curve = v.clip(knee, None) ** (1 / self.gamma) * (1 + self.lift) - self.lift
        return library(v).where(v < knee, v / self._toe, curve) * self.white

    def slope(self, values: Array) -> Array:
        """Return the derivative of `decode`."""
        v = values / self.white
        base = (v.clip(self.knee, None) + self.lift) / (1 + self.lift)
        curve = self.gamma / (1 + self.lift) * base ** (self.gamma - 1)
        return library(v).where(v < self.knee, self._toe, curve)
