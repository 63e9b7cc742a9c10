"""Fitting a blur to a picture at one scale, with the sharp scene integrated out.

The most probable pair of scene and kernel is the blurred picture and a point. So the kernel
maximises the marginal likelihood instead, by expectation-maximisation, as in Levin et al.,
"Efficient marginal likelihood optimization in blind deconvolution". The model is

    ∇y = k ∗ ∇x + error,    ∇x[p] ~ N(0, v[p]),

where each pixel's variance v is learned too, which leaves the scene few, sharp edges (Wipf and
Zhang, "Revisiting Bayesian blind deconvolution").
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from ..operators.bands import squared_magnitude
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid
from .blind_views import View

_GRADIENT = Gradient()
# Variances are in units of the picture's mean squared difference.
_FIRST_VARIANCE = 4.0
_LOG_VARIANCES = range(-9, 8)
_SCENE_STEPS, _KERNEL_STEPS = 3, 20
_RELAXATION, _MOMENTUM = 1.6, 0.7


class Schedule(NamedTuple):
    """How to fit at one scale.

    Attributes:
        tolerances: The model's error in the first and last round, as a share of the picture's
            root-mean-square difference. A large one leaves only the strongest edges.
        penalty: ADMM's ρ.
        unit_sum: Whether the kernel's sum constrains the fit, or is only set after it.
    """

    rounds: int
    tolerances: tuple[float, float]
    penalty: float
    unit_sum: bool


def fit_kernel(view: View, kernel: Tensor, schedule: Schedule) -> Tensor:
    """Return a better kernel of the same shape, non-negative and of unit sum."""
    scene = _Scene(view, kernel, schedule)
    ahead = kernel
    first, last = schedule.tolerances
    for done in range(schedule.rounds):
        tolerance = first * (last / first) ** min(done / (0.8 * schedule.rounds), 1)
        power, cross = scene.infer(ahead, tolerance)
        if done:
            previous, kernel = kernel, _best_kernel(power, cross, ahead, scene.grid, schedule)
            ahead = torch.lerp(previous, kernel, 1 + _MOMENTUM).clamp_min(0)
            ahead = ahead / ahead.sum()
    return kernel


class _Scene:
    """The posterior of the sharp scene, on a periodic grid with room for the blur's reach."""

    def __init__(self, view: View, kernel: Tensor, schedule: Schedule) -> None:
        shape = [n + reach for n, reach in zip(view.plane.shape, kernel.shape, strict=True)]
        self.grid = grid = _fast_grid(shape, kernel)
        margins = (0, grid.shape[1] - view.plane.shape[1], 0, grid.shape[0] - view.plane.shape[0])
        plane, valid = (pad(array, margins)[None, None] for array in (view.plane, view.valid))
        self.seen = (valid & valid.roll(-1, -1) & valid.roll(-1, -2)).to(plane.dtype)
        differences = _GRADIENT(plane) * self.seen
        unit = (differences.square().sum() / (2 * self.seen.sum())).sqrt()
        self.differences, self.unseen = differences / unit, 1 - self.seen
        self.laplacian = _GRADIENT.gram(grid)
        self.integrator = torch.where(self.laplacian > 0, 1 / self.laplacian, 0)
        self.noise = (view.noise / unit) ** 2 * self.laplacian
        self.levels = torch.tensor(_LOG_VARIANCES).to(plane).exp()[:, None, None]
        self.penalty = schedule.penalty

        # Start from the Wiener filter's answer.
        transfer = Convolution(kernel).on(grid).transfer
        precision = 1 / (schedule.tolerances[0] ** 2 + self.noise)
        covariance = 1 / (squared_magnitude(transfer) * precision + 1 / _FIRST_VARIANCE)
        self.mean = torch.zeros_like(transfer)[None, None]
        for _ in range(4):
            self.mean = transfer.conj() * precision * covariance * self._completed(transfer)
        self.edges = _GRADIENT(grid.array(self.mean))
        self.dual = torch.zeros_like(self.edges)
        self.variance = self.edges.square().mean(2) + covariance.mean() / 2

    def infer(self, kernel: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Update the posterior. Return the expected |∇X|² and ∇X*∇Y, over the error's variance."""
        grid = self.grid
        transfer = Convolution(kernel).on(grid).transfer
        precision = 1 / (tolerance**2 + self.noise)
        information = squared_magnitude(transfer) * precision
        data = self._completed(transfer)

        # The mean, by ADMM on the split edges = ∇x.
        inverse = 1 / (information + self.penalty)
        from_data = transfer.conj() * data * (precision * inverse)
        from_edges = self.penalty * inverse * self.integrator
        shrinkage = 1 / (1 + 1 / (self.penalty * self.variance))
        for _ in range(_SCENE_STEPS):
            pull = grid.spectrum(_GRADIENT.adjoint(self.edges - self.dual))
            self.mean = from_data + from_edges * pull
            target = torch.lerp(self.edges, _GRADIENT(grid.array(self.mean)), _RELAXATION)
            target += self.dual
            self.edges = target * shrinkage
            self.dual = target - self.edges

        doubt, spectrum = self._covariance(information)
        self.variance = self.edges.square().mean(2) + doubt / 2
        power = squared_magnitude(self.mean) * self.laplacian + spectrum
        return power * precision, self.mean.conj() * data * (self.laplacian * precision)

    def _completed(self, transfer: Tensor) -> Tensor:
        """Return the picture's spectrum, with the model's own prediction where it is unseen."""
        predicted = _GRADIENT(self.grid.array(transfer * self.mean))
        differences = torch.addcmul(self.differences, self.unseen, predicted)
        return self.grid.spectrum(_GRADIENT.adjoint(differences)) * self.integrator

    def _covariance(self, information: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior variance of ∇x at each pixel, and its sum at each frequency.

        Each pixel is treated as if its v held everywhere, which makes its covariance
        1 / (information + 1/v) in frequency. That is interpolated between a few levels of v.
        """
        spectra = 1 / (information + 1 / self.levels)
        count = len(spectra)
        position = (self.variance.log() - _LOG_VARIANCES[0]).clamp(0, count - 1.001)
        below, share = position.long(), position.frac()
        means = spectra.mean((1, 2)).log()
        doubt = torch.lerp(means.take(below), means.take(below + 1), share).exp()
        pixels, upper = (
            means.new_zeros(count).index_add(0, below.flatten(), weight.flatten())
            for weight in (self.seen, share * self.seen)
        )
        return doubt, torch.tensordot(pixels - upper + upper.roll(1), spectra, 1)


def _best_kernel(
    power: Tensor, cross: Tensor, kernel: Tensor, grid: Grid, schedule: Schedule
) -> Tensor:
    """Minimise Σ power·|K|² − 2 Re(cross·K*) over k ≥ 0 by FISTA, starting from `kernel`."""
    rows, columns = kernel.shape
    lags = (2 * rows - 1, 2 * columns - 1)
    small = _fast_grid(lags, kernel)
    gram = Convolution(_around_origin(grid.array(power), lags)).on(small).transfer.real
    target = _around_origin(grid.array(cross), kernel.shape) / gram.max()
    gram = gram / gram.max()
    ahead, threshold = kernel, kernel.new_zeros(())
    for step in range(_KERNEL_STEPS):
        spectrum = torch.fft.rfft2(ahead, s=small.shape)
        moved = ahead + target - small.array(gram * spectrum)[:rows, :columns]
        if schedule.unit_sum:
            # Newton's method for the threshold that projects on the simplex.
            for _ in range(2 if step else 4):
                above = moved > threshold
                threshold = ((moved * above).sum() - 1) / above.sum()
        previous, kernel = kernel, (moved - threshold).clamp_min(0)
        ahead = torch.lerp(previous, kernel, 1 + step / (step + 3))
    return kernel / kernel.sum()


def _around_origin(periodic: Tensor, shape: tuple[int, ...]) -> Tensor:
    return periodic[0, 0].roll([n // 2 for n in shape], (0, 1))[: shape[0], : shape[1]]


def _fast_grid(shape: tuple[int, ...] | list[int], like: Tensor) -> Grid:
    lengths = tuple(2 * next_fast_len(math.ceil(n / 2), real=True) for n in shape)
    return Grid(lengths, like.dtype, like.device)
