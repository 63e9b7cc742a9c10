"""An estimate, and the correction that makes it keep the light whatever the prior did."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import shifts
from ..operators.bands import per_item
from .view import View

# Light is balanced in cells of this side, smoothed twice over their neighbours. That takes in
# about 4,000 pixels of a plane, so the correction has a sixtieth of one pixel's noise.
_CELL = 16
# As a share of the typical residual: the light that a pixel on the floor counts as having.
_TRACE = 0.01


class Estimate(NamedTuple):
    """What a method returns, in the view's units.

    Attributes:
        scene: On the observed pixels.
        predicted: What the forward model makes of it, and of the scene beyond the borders.
        floor: The level that it is not to be below, which broadcasts; None if there is none.
        whole: The scene on a periodic grid that starts with the observed pixels, if the method
            can tell what lies just beyond the borders.
    """

    scene: Tensor
    predicted: Tensor
    floor: Tensor | None = None
    whole: Tensor | None = None

    def through(self, blur: Callable[[Tensor], Tensor]) -> "Estimate":
        """Blur the scene with what lies round it, since a star just outside shines in."""
        if self.whole is None:
            return self._replace(scene=blur(self.scene))
        sides = list(zip(self.scene.shape[2:], self.whole.shape[2:], strict=True))
        rims = [(length - n) // 2 for n, length in sides]
        inside: Any = (..., *[slice(rim, rim + n) for rim, (n, _) in zip(rims, sides, strict=True)])
        wide = self.whole.roll(rims, list(range(-len(rims), 0)))
        wide[inside] = self.scene
        return self._replace(scene=blur(wide)[inside], whole=None)


def keeping_light(view: View, estimate: Estimate, may_dim: bool = True) -> Estimate:
    """Return the estimate as `(picture, channel, *spatial)`, with the light that the data has.

    With G a wide smoothing of the valid pixels, that is x + u·G(y − Hx) / G(Hu). The light goes
    back evenly, u = 1, or above a floor to where light already is: u = x − floor.

    Args:
        view: What was restored.
        estimate: Of its planes.
        may_dim: Whether light is taken away too. A floor that the user set may be above the data.
    """
    scene, predicted, floor, whole = estimate
    scene, predicted = view.as_channels(scene), view.as_channels(predicted)
    missing, counted = (
        view.as_channels(view.noise.law.signal(view.values)) - predicted,
        measured(view),
    )
    above = seen = torch.ones_like(missing[:, :1])
    if floor is not None:
        floor = floor[:: view.planes] / math.sqrt(view.planes)
        raised = (floor - scene).clamp_min(0)  # A blur moves little of this between cells.
        scene, predicted, missing = scene + raised, predicted + raised, missing - raised
        trace = _TRACE * per_item(_typical(missing, counted), scene)
        above, seen = scene - floor + trace, (predicted - floor).clamp_min(0) + trace
    total, light = (_in_cells(a if counted is None else a * counted) for a in (missing, seen))
    share = _smoothed(total / (light + torch.finfo(light.dtype).tiny ** 0.5))
    share = share if floor is None else share.clamp_min(-1 if may_dim else 0)
    mode = ("linear", "bilinear", "trilinear")[scene.ndim - 3]
    share = functional.interpolate(share, scale_factor=float(_CELL), mode=mode)
    share = share[:, :, *[slice(n) for n in scene.shape[2:]]]
    scene = scene + above * share
    scene = scene if floor is None else scene.maximum(floor)
    return Estimate(scene, predicted + seen * share, floor, whole)


def measured(view: View) -> Tensor | None:
    """Return where each picture's pixels are neither unobserved nor mere bounds; None for all."""
    valid = None if view.valid is None else view.valid[:: view.planes]
    if view.clipped is None:
        return valid
    return ~view.clipped[:: view.planes] if valid is None else valid & ~view.clipped[:: view.planes]


def _typical(missing: Tensor, counted: Tensor | None) -> Tensor:
    return (missing if counted is None else missing * counted).abs().flatten(1).mean(1)


def _in_cells(array: Tensor) -> Tensor:
    for axis in range(2 - array.ndim, 0):
        padded = functional.pad(array, [0, 0] * (-1 - axis) + [0, -array.shape[axis] % _CELL])
        array = padded.unflatten(axis, (-1, _CELL)).sum(axis)
    return _smoothed(array)


def _smoothed(cells: Tensor) -> Tensor:
    """The filter is symmetric and keeps sums, at the borders too."""
    for axis in range(2 - cells.ndim, 0):
        before, here, after = shifts(cells, axis, 1)
        cells = (before + after) / 4 + here / 2
    return cells
