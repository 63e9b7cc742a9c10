"""Denoising a stack or a time series by the learned model for pictures, with its neighbours' help.

A cosine transform along the first axis gathers what planes share into a few pictures, and leaves
the noise as it was. The model denoises those. Its result then tells a Wiener filter, in small
cubes, which frequencies to keep, as in the second stage of Dabov et al., "Image denoising by sparse
3-D transform-domain collaborative filtering". What only one plane shows is spread thin by all this,
so each plane is also denoised alone, and that stands wherever the two differ by more than noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._arrays import over_window
from .._tensors import without_autocast
from ..imaging.forward import Instrument
from ..imaging.light import Estimate
from ..imaging.statistics import Statistics, local_variance
from ..imaging.view import View, Whole
from ..noise.laws import Gaussian
from ..noise.spectrum import power_on
from ..operators.bands import per_item
from ..operators.grid import Grid
from .base import Choice, Objection, Run
from .grounded import filled
from .learned import Learned, by_network
from .scene import Scene

# Planes are transformed in groups of about this many, and cubes have this side.
_GROUP, _SIDE = 16, 8
# Two results differ if their squared difference, over 5×5 pixels, is this share of the variance.
_REACH, _DIFFERENT = 2, 0.5
# The model takes so many pixels at a time, or one plane.
_BATCH_PIXELS = 2**16


@dataclass(frozen=True)
class Layered(Learned):
    """The shipped model on a volume without blur. Asked for any other data, it is `Learned`."""

    label = "learned, with neighbouring planes"

    def objection(self, scene: Scene) -> Objection:
        return Learned().objection(_as_planes(scene))

    def suited_to(self, scene: Scene) -> "Layered":
        return self

    def decide(self, scene: Scene) -> Choice:
        if not is_layered(scene):
            return Learned().decide(scene)
        return Learned().decide(_as_planes(scene))._replace(methods=(self,))

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 600 if ndim == 3 else super().bytes_per_pixel(ndim, is_blurred, planes)

    def __call__(self, view: View, run: Run) -> Estimate:
        values, valid, noise = view.noise.law.signal(view.values), view.valid, view.noise
        if view.whole is None:
            contrast, sigma = Statistics.of(view.values, noise.law, valid)
            view = view._replace(whole=Whole(sigma, contrast, sigma))  # No mean is read.
        alone = _plane_by_plane(view, run)
        if valid is not None:
            has_pixels = valid.any(-1, keepdim=True).any(-2, keepdim=True)
            alone = torch.where(has_pixels, alone, filled(values, valid))
            values = torch.where(valid, values, alone)
        variance = noise.measured
        if variance is None:
            variance = local_variance(2 * values - noise.law.signal(values), None, noise.law)
        variance = variance.clamp_min(torch.finfo(values.dtype).eps ** 2)

        count, groups = values.shape[2], max(round(values.shape[2] / _GROUP), 1)
        sizes = [(count + index) // groups for index in range(groups)]
        cosines = torch.block_diag(*[_cosines(size, values) for size in sizes])
        pictures = _along(cosines, values, 2), _along(cosines**2, variance, 2)
        guide = _along(cosines.T, _plane_by_plane(_of_pictures(view, *pictures), run), 2)
        together = (guide + 2 * _wiener(values, guide, run.strength * variance, view)) / 3

        gap = alone - together
        share = over_window(torch.add, gap * gap, 2, _REACH) / (2 * _REACH + 1) ** 2 / variance
        x = together + gap * (1 - 1 / (1 + (share / _DIFFERENT) ** 2))
        estimate = Estimate(x, x, None if view.least is None else per_item(view.least, x))
        run.reached(1, lambda _: estimate, x)
        return estimate


def is_layered(scene: Scene) -> bool:
    """Say whether a scene is a volume without blur."""
    return len(scene.shape) == 3 and scene.psf is None


def _as_planes(scene: Scene) -> Scene:
    spacing = scene.options.spacing
    is_square = spacing is None or math.isclose(*spacing[1:], rel_tol=0.05)
    options = scene.options._replace(widths=(1, 1), spacing=None if is_square else spacing)
    return replace(scene, shape=scene.shape[1:], options=options)


def _of_pictures(view: View, values: Tensor, variance: Tensor) -> View:
    """Return a view of transformed planes, which have a variance for each pixel and no floor."""
    noise = replace(view.noise, law=Gaussian(1.0), measured=variance)
    return View(values, None, None, noise, view.instrument)


def _plane_by_plane(view: View, run: Run) -> Tensor:
    """Return the model's estimate of each plane of the volumes."""
    batch, _, count, rows, columns = view.values.shape

    def planes(array: Tensor) -> Tensor:
        if array.ndim == view.values.ndim:
            return array.transpose(1, 2).flatten(0, 1)
        return array.repeat_interleave(count, 0)

    instrument = Instrument(None, (1, 1), view.instrument.boundary[1:])
    flat = view.mapped(planes)._replace(instrument=instrument)
    size, quiet, results = max(_BATCH_PIXELS // (rows * columns), 1), run._replace(report=None), []
    for start in range(0, batch * count, size):
        some = flat.mapped(lambda array, start=start: array[start : start + size])  # type: ignore[misc]
        if some.whole is None:  # Each has a level of its own.
            assert some.noise.measured is not None
            law = Gaussian(some.noise.measured.flatten(1).mean(1).sqrt())
            some = some._replace(noise=replace(some.noise, law=law))
        results.append(by_network(some, run.networks.shipped, quiet).scene)
    return torch.cat(results).reshape(view.values.shape)


def _wiener(values: Tensor, guide: Tensor, variance: Tensor, view: View) -> Tensor:
    """Filter each cube's cosine spectrum by |guide|² / (|guide|² + variance), at eight offsets."""
    cosines, axes, shape = _cosines(_SIDE, values), (3, 5, 7), values.shape[2:]
    # A cube's mean is kept, whatever the level of no light.
    power = functional.pad(values.new_ones(_SIDE**3 - 1), (1, 0)).view(_SIDE, 1, _SIDE, 1, _SIDE)
    if isinstance(view.noise.spectrum, Tensor):
        twice = Grid((2 * _SIDE,) * 2, values.dtype, values.device)
        colour = power_on(twice, view.noise.spectrum)[..., :_SIDE, :_SIDE]
        power = power * colour.reshape(-1, 1, 1, 1, 1, _SIDE, 1, _SIDE)

    def transformed(cubes: Tensor, matrix: Tensor) -> Tensor:
        for axis in axes:
            cubes = _along(matrix, cubes, axis)
        return cubes

    total = weights = torch.zeros_like(values)
    for shift in range(_SIDE):
        offsets = [shift * stride % _SIDE for stride in (1, 3, 5)]
        data, guess, level = (_cubes(array, offsets) for array in (values, guide, variance))
        level, signal = level.mean(axes, keepdim=True), transformed(guess, cosines) ** 2
        gain = 1 - level * power / (signal + level * power + torch.finfo(values.dtype).tiny)
        # Of the cubes that hold a pixel, those with the least noise left count the most.
        weight = 1 / ((gain * gain).sum(axes, keepdim=True) * level)
        x = transformed(gain * transformed(data, cosines), cosines.T) * weight
        inside: Any = (
            ...,
            *(slice(start, start + n) for start, n in zip(offsets, shape, strict=True)),
        )
        x, weight = (a.expand_as(x).flatten(6).flatten(4, 5).flatten(2, 3) for a in (x, weight))
        total, weights = total + x[inside], weights + weight[inside]
    return total / weights


def _cubes(array: Tensor, offsets: list[int]) -> Tensor:
    """Mirror a volume's borders out to whole cubes, and split each axis into (cube, place)."""
    for axis, offset in zip((4, 3, 2), offsets[::-1], strict=True):
        n = array.shape[axis]
        index = torch.arange(-offset, n + -(n + offset) % _SIDE, device=array.device) % (2 * n)
        array = array.index_select(axis, index.minimum(2 * n - 1 - index))
        array = array.unflatten(axis, (-1, _SIDE))
    return array


def _cosines(length: int, like: Tensor) -> Tensor:
    """Return the orthonormal matrix of the cosine transform, with a frequency in each row."""
    index = torch.arange(length, dtype=like.dtype, device=like.device)
    waves = torch.cos(math.pi / length * index[:, None] * (index + 0.5))
    return waves / waves.norm(dim=1, keepdim=True)


@without_autocast
def _along(matrix: Tensor, array: Tensor, axis: int) -> Tensor:
    return (array.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
