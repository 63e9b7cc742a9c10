"""A linear filter, for scenes so faint that any structure a prior finds in them is chance.

It is x = argmin ‖Hx − y‖² + w·⟨x, Rᵖx⟩, for R = ∇*∇ with a weight for each axis. The weight w, the
order p and the weight of a stack's depth minimise the generalised cross-validation score (Golub,
Heath and Wahba, "Generalized cross-validation as a method for choosing a good ridge parameter").
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from ..imaging import completion
from ..imaging.light import Estimate
from ..imaging.system import Whitened, level_of
from ..imaging.view import View
from ..noise.patches import some_patches
from ..noise.spectrum import power_at
from ..operators.bands import per_item
from ..operators.differences import Gradient
from .base import Method, Objection, Run
from .equivalent import linear_estimate
from .scene import Scene, beyond

_ORDERS = (1.0, 1.5, 2.0, 3.0)
_DEPTHS = (0.5, 1.0, 2.0)
# The filter's reach w^(1/2p), in pixels.
_REACHES = np.geomspace(0.05, 24, 40)
# The filter dies out over four reaches, and a tile's margin is at least 16 pixels.
_DYING_OUT, _MOST_IN_TILES = 4, 4.0
# A scene that stands above the noise in more than this share of its spectrum is not faint.
_MOST_DETAIL = 0.25


@dataclass(frozen=True)
class Linear(Method):
    """The filter.

    Attributes:
        reaches: w^(1/2p) for each of a picture's planes.
        order: p.
        depth: Multiplies the spacing of a stack's planes.
        detail: The share of the scene's spectrum that it would pass without the blur.
    """

    reaches: tuple[float, ...] = ()
    order: float = 1.0
    depth: float = 1.0
    detail: float = 1.0

    name, label, iterates = "linear", "linear", False

    def objection(self, scene: Scene) -> Objection:
        """Call it on a filter that is `suited_to` the scene."""
        if len(scene.shape) == 3 and scene.psf is None:
            return Objection(0.0, "")
        # Hidden pixels cannot show what a floor brings back from behind a blur.
        need, words = scene.need_of_floor
        floored = Objection(need * (1 - beyond(scene.noise, 1.0)), words)
        return max(
            Objection(beyond(self.detail, _MOST_DETAIL), "the scene has fine detail"), floored
        )

    def suited_to(self, scene: Scene) -> "Linear":
        spectra = [_Spectrum(scene, plane) for plane in range(len(scene.planes))]
        depths = _DEPTHS if len(scene.shape) == 3 else (1.0,)
        tried = {each: spectra[0].best(*each) for each in itertools.product(_ORDERS, depths)}
        order, depth = min(tried, key=tried.__getitem__)
        reaches = tried[order, depth][1], *(s.best(order, depth)[1] for s in spectra[1:])
        return Linear(reaches, order, depth, round(tried[order, depth][2], 3))

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 160 * planes

    def __call__(self, view: View, run: Run) -> Estimate:
        values, instrument = view.noise.law.signal(view.values), view.instrument
        # Opposite borders must be too far apart for the filter to join them.
        gaps = [min(math.ceil(_DYING_OUT * max(self.reaches)), n // 2) for n in values.shape[2:]]
        extents = [extent + gap for extent, gap in zip(instrument.extents, gaps, strict=True)]
        model = instrument._replace(extents=extents).model(values)
        grid, seen, data = model.grid, model.seen(view.valid, values), model.padded(values)
        squares = torch.stack([values.new_full((), reach**2) for reach in self.reaches])
        squares = per_item(squares.repeat(values.shape[0] // view.planes), values)
        roughness = Gradient(_spacing(instrument.spacing, grid.ndim, self.depth)).gram(grid)
        penalty = run.strength * (squares * roughness) ** self.order
        passed, blur = model.passed, model.blur
        if seen is not None and instrument.spans is not None:
            operator = Whitened(blur, blur.adjoint, seen.to(data), passed, varies=True)
            mean = level_of(operator, data * seen, data)
            x = linear_estimate(operator, data * seen, 1 / (penalty + 1e-6), mean)
        else:
            if seen is not None:
                covariance = 1 + passed / (penalty + 1e-4)
                data = completion.completed(data, seen, covariance, completion.STEPS)
            x = grid.array(grid.spectrum(blur.adjoint(data)) * (1 / (passed + penalty + 1e-12)))

        def estimate(x: Tensor) -> Estimate:
            floor = None if view.least is None else per_item(view.least, x)
            return Estimate(model.cropped(x), model.predicted(x), floor)

        run.reached(1, estimate, x)
        return estimate(x)


def _spacing(spacing: Any, ndim: int, depth: float) -> list[float]:
    first, *others = spacing or [1.0] * ndim
    return [first * depth, *others]


class _Spectrum:
    """The cosine spectrum of a sample of one plane, which has no leak from the borders."""

    def __init__(self, scene: Scene, plane: int) -> None:
        values, valid, *_ = scene.planes[plane].mapped(some_patches(scene.planes[0]))
        axes, self.spacing = tuple(range(1, values.ndim)), scene.options.spacing
        self.reaches = _REACHES[_REACHES <= _MOST_IN_TILES] if scene.options.is_tiled else _REACHES
        self.noise: Any = None
        if valid is not None and valid.any():  # A blank margin is left out.
            box = tuple(slice(places.min(), places.max() + 1) for places in np.nonzero(valid))
            values, valid = values[box], valid[box]
        if valid is not None and not valid.all():  # A hole repeats a pixel, with its noise.
            far = [1e3, *[1] * len(axes)]
            nearest = ndimage.distance_transform_edt(~valid, far, False, return_indices=True)
            values = values[tuple(nearest)]
        self.power = (fft.dctn(values.astype(float), axes=axes, norm="ortho") ** 2).mean(0).ravel()
        self.angles = [np.pi * np.arange(n) / n for n in values.shape[1:]]
        self.passed = np.ones(self.power.shape)
        if scene.psf is not None:
            transfer = scene.psf
            for angles in self.angles:
                waves = np.exp(1j * np.outer(np.arange(len(transfer)), angles))
                transfer = np.tensordot(transfer, waves, (0, 0))
            self.passed = abs(transfer.ravel()) ** 2
        if not scene.noises[plane].is_estimated:
            self.noise = np.full(self.power.shape, scene.wholes[plane].sigma ** 2)
        if (powers := scene.noises[plane].spectrum) is not None:
            radius = np.hypot(*np.meshgrid(*self.angles, indexing="ij")[-2:]).ravel() / np.pi
            self.noise = scene.wholes[plane].sigma ** 2 * power_at(powers, radius)  # type: ignore[arg-type]
        self.bins: dict[float, tuple[np.ndarray, ...]] = {}

    def best(self, order: float, depth: float) -> tuple[float, float, float]:
        """Return the least score, its reach, and the `detail` with that."""
        counts, roughness, passed, power, noise = self._binned(depth)
        penalty = (self.reaches[:, None] ** 2 * roughness) ** order
        lost = penalty / (passed + penalty + 1e-12)
        misfit = lost**2 @ (counts * power)
        if self.noise is None:
            scores = misfit / (lost @ counts + 1e-9) ** 2
        else:  # The noise is known or not white, so this is Stein's estimate of the error.
            scores = misfit + 2 * (1 - lost) @ (counts * noise)
        index = int(scores.argmin())
        detail = counts @ (1 / (1 + penalty[index])) / counts.sum()
        return float(scores[index]), float(self.reaches[index]), float(detail)

    def _binned(self, depth: float) -> tuple[np.ndarray, ...]:
        """Pool the frequencies that any filter treats alike."""
        if depth not in self.bins:
            steps = _spacing(self.spacing, len(self.angles), depth)
            along = [(2 * np.sin(a / 2) / s) ** 2 for a, s in zip(self.angles, steps, strict=True)]
            roughness = functools.reduce(np.add.outer, along).ravel()
            rough, passed = (
                (-4 * np.log(a + 1e-7)).astype(int) + 20 for a in (roughness, self.passed)
            )
            keys = 100 * rough + passed.clip(0, 99)
            counts = np.bincount(keys)
            noise = self.power if self.noise is None else self.noise
            columns = (roughness, self.passed, self.power, noise)
            used = counts > 0
            self.bins[depth] = (
                counts[used],
                *(np.bincount(keys, c)[used] / counts[used] for c in columns),
            )
        return self.bins[depth]
