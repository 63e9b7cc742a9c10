"""What a method may know of an image when it decides. All of it is on the host."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import part, sample_of
from ..imaging.forward import Boundary
from ..imaging.view import Whole
from ..noise.description import Description
from ..noise.laws import Poisson
from ..noise.pixels import Pixels

# Points of light skew the histogram as no photograph does. Objects on a ground skew it less, and
# leave a third of the image within this many times the noise of its darkest part.
_POINTS_SKEW, _OBJECTS_SKEW, _ON_THE_GROUND = 5.0, 1.5, 2.0
# Points on a glow stand out far more than anything falls below it. In 99 of 100 training
# photographs, the peaks have under 10 times the pits' energy.
_PEAKS_OVER_PITS = 16.0
# With no PSF to say what a hole hides, a floor draws it too dark. That outweighs the floor's use
# once this share of the pixels begin a hole.
_HOLES_IN_POINTS = 0.01


class Objection(NamedTuple):
    """How much something counts, from 0 to 1, and what it is in words."""

    weight: float
    words: str


class Circumstances(NamedTuple):
    """What the user asked for, as far as methods decide by it.

    Attributes:
        widths: Those of the PSF that hold most of its light.
        boundary: Whether the scene goes on or wraps.
        spacing: As in `Instrument`.
        upscale: The largest factor.
        finds_floor: Whether the floor is left to the method.
        is_tiled: Whether it is restored in parts, so that a pixel must not reach far.
        saves_time: Whether the image is so large that a little quality is worth much time.
        varies: Whether the PSF does.
    """

    widths: Sequence[int]
    boundary: Boundary
    spacing: Sequence[float] | None
    upscale: int
    finds_floor: bool
    is_tiled: bool
    saves_time: bool
    varies: bool = False


def beyond(value: float, limit: float) -> float:
    """Return 0 up to limit/√2 and 1 from limit·√2 on, so that no small change flips a decision."""
    return min(max(0.5 + math.log2(max(value, 1e-30) / limit), 0.0), 1.0)


@dataclass(frozen=True)
class Scene:
    """One channel, or a picture's three `opponent` planes. The facts are those of the first.

    Attributes:
        shape: The whole image's.
        planes: The surveyed `(patch, *spatial)` pixels.
        noises: Each plane's.
        wholes: Likewise, its statistics.
        psf: On the observed grid.
        missing: The share of the pixels that are holes.
        options: What the user asked for.
        trial: Returns a view of a sample on the CPU, and the `Run` for methods to try on it.
        need: The `need_of_floor`, if a choice among methods has settled it.
    """

    shape: tuple[int, ...]
    planes: Sequence[Pixels]
    noises: Sequence[Description]
    wholes: Sequence[Whole]
    psf: np.ndarray | None
    missing: float
    options: Circumstances
    trial: Callable[[Sequence[Any]], Any]
    need: Objection | None = None

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """Some of the valid values."""
        return sample_of(*self.planes[0][:2]).astype(float)

    @property
    def sigma(self) -> float:
        """The noise's root mean square."""
        return self.wholes[0].sigma

    @property
    def noise(self) -> float:
        """The standard deviation of white noise that does as much harm, over the contrast."""
        return self.sigma * math.sqrt(self.noises[0].harm) / self.wholes[0].contrast

    @property
    def is_positive(self) -> bool:
        """Whether zero may serve as a floor."""
        return self.options.finds_floor and bool(self.sample.min() >= 0)

    @property
    def has_ground(self) -> bool:
        """Whether its darkest parts are one level, and not just the scene's own shadows."""
        (skew, height), is_light = self.darkness, isinstance(self.noises[0].law, Poisson)
        is_dark = height < _ON_THE_GROUND or skew > _OBJECTS_SKEW
        return is_light or is_dark or self.points_on_glow > 0

    @functools.cached_property
    def need_of_floor(self) -> Objection:
        """How much it is bright objects on a dark ground, round which a method could ring."""
        if self.need is not None:
            return self.need
        if len(self.shape) == 3 and self.psf is not None:
            return Objection(1.0, "it is a blurred volume")
        skew, height = self.darkness
        points = beyond(skew * abs(skew), _POINTS_SKEW**2 / 2**0.5)
        if self.psf is None and (valid := self.planes[0].valid) is not None:
            holes = float((valid[..., 1:] & ~valid[..., :-1]).mean())
            points *= 1 - beyond(holes, _HOLES_IN_POINTS)
        needs = [Objection(points, "it shows points of light")]
        # Smooth colour is worth more to a night photograph than a floor is.
        if self.psf is not None and len(self.planes) == 1:
            weight = min(beyond(skew, _OBJECTS_SKEW), 1 - beyond(height, _ON_THE_GROUND))
            needs.append(Objection(weight, "it shows blurred objects on a dark ground"))
            needs.append(Objection(self.points_on_glow, "it shows points of light on a glow"))
        return max(needs, key=lambda need: need.weight)

    @functools.cached_property
    def points_on_glow(self) -> float:
        """From 0 to 1, how much a blurred picture's detail is peaks, and not pits."""
        if len(self.shape) != 2 or self.psf is None:
            return 0.0
        detail = self._cells - ndimage.median_filter(self._cells, (1, 5, 5))
        peaks, pits = (float(np.mean(np.maximum(d, 0) ** 2)) for d in (detail, -detail))
        return beyond(peaks / (pits + 1e-30), _PEAKS_OVER_PITS)

    @functools.cached_property
    def darkness(self) -> tuple[float, float]:
        """The skewness of the means of small cells, and the range of their darkest third over σ."""
        cells = sample_of(self._cells, None).astype(float)
        low, higher = np.percentile(cells, [3, 30])
        centred = (cells - cells.mean()) / (cells.std() + 1e-30)
        return float((centred**3).mean()), float(higher - low) / self.sigma

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        cells, valid, *_ = self.planes[0]
        cells = cells if valid is None else np.where(valid, cells, np.median(self.sample))
        for axis in range(-min(len(self.shape), 2), 0):
            side = 4 if cells.shape[axis] >= 16 else 1
            whole = cells.shape[axis] // side * side
            cells = np.mean([part(cells, axis, i, whole, side) for i in range(side)], 0)
        return cells
