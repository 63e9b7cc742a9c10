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

from .._checks import unchecked
from ..operators.bands import squared_magnitude
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..operators.grid import Grid
from .blind_views import View

_GRADIENT = Gradient()
# Variances are in units of the picture's mean squared difference.
_FIRST_VARIANCE = 4.0
_FIRST_STEPS, _SCENE_STEPS, _KERNEL_STEPS = 4, 2, 12
_RELAXATION = 1.6
# Noise leaves the scene too few edges, and so the kernel too wide: pure noise adds this doubt.
_NOISY_DOUBT = 0.4
# Contrast is evened over this share of the picture's side, down to this share of its mean square.
_NEIGHBOURHOOD, _LEAST_CONTRAST = 0.08, 0.1


class Schedule(NamedTuple):
    """How to fit at one scale.

    Attributes:
        tolerances: The model's error in the first and last round, as a share of the picture's
            root-mean-square difference. A large one leaves only the strongest edges.
        cut: The share of its peak under which the kernel is zeroed in each round. Without it, the
            kernel grows wings that explain the scene's own texture.
        pooling: The share of a pixel's v that comes from each neighbour, along each axis.
        evening: From 0 to 1, how far contrast is evened out, so that no one object decides.
        doubt: The share of the posterior variance that enters v. Less makes the scene sparser.
        penalty: ADMM's ρ.
        momentum: By what share of its last change the kernel is extrapolated.
    """

    rounds: int
    tolerances: tuple[float, float]
    cut: float
    pooling: float = 0.0
    evening: float = 1.0
    doubt: float = 0.6
    penalty: float = 0.4
    momentum: float = 0.7


class Fit(NamedTuple):
    """A non-negative kernel of unit sum, and about −2 log p(picture | kernel) per pixel."""

    kernel: Tensor
    energy: Tensor


def fit_kernel(view: View, kernel: Tensor, schedule: Schedule) -> Fit:
    """Improve a kernel within its support."""
    first, last = schedule.tolerances
    schedule = schedule._replace(doubt=schedule.doubt + _NOISY_DOUBT * view.noise_share**2)
    with unchecked():
        scene = _Scene(view, kernel, schedule)
        scene.infer(kernel, first)
        ahead = kernel
        for done in range(1, schedule.rounds):
            tolerance = first * (last / first) ** min(done / (0.8 * schedule.rounds), 1)
            best = _best_kernel(*scene.infer(ahead, tolerance), ahead)
            previous, kernel = kernel, _cut(best, schedule.cut)
            ahead = _cut(torch.lerp(previous, kernel, 1 + schedule.momentum), 0)
        scene.infer(kernel, last)
        return Fit(kernel, scene.energy(kernel, last))


class _Scene:
    """The posterior of the sharp scene, on a periodic grid with room for the blur's reach."""

    def __init__(self, view: View, kernel: Tensor, schedule: Schedule) -> None:
        rows, columns = view.plane.shape
        self.schedule = schedule
        self.grid = grid = _fast_grid((rows + len(kernel), columns + len(kernel.T)), kernel)
        self.laplacian = _GRADIENT.gram(grid)
        self.integrator = torch.where(self.laplacian > 0, 1 / self.laplacian, 0)

        margins = (0, grid.shape[1] - columns, 0, grid.shape[0] - rows)
        plane, valid = (pad(array, margins)[None, None] for array in (view.plane, view.valid))
        self.seen = (valid & valid.roll(-1, -1) & valid.roll(-1, -2)).to(plane.dtype)
        self.unseen = 1 - self.seen
        differences = _GRADIENT(plane) * self.seen
        gain = self._gain(differences.square().mean(2), _NEIGHBOURHOOD * math.sqrt(rows * columns))
        self.differences = differences * gain
        self.noise = view.noise**2 * self._mean(gain**2) * self.laplacian

        # Start from the Wiener filter's answer.
        transfer = Convolution(kernel).on(grid).transfer
        precision = 1 / (schedule.tolerances[0] ** 2 + self.noise)
        covariance = 1 / (squared_magnitude(transfer) * precision + 1 / _FIRST_VARIANCE)
        self.spectrum = torch.zeros_like(transfer)[None, None]
        for _ in range(_FIRST_STEPS):
            self.spectrum = transfer.conj() * precision * covariance * self._completed(transfer)
        self.edges = _GRADIENT(grid.array(self.spectrum))
        self.dual = torch.zeros_like(self.edges)
        self.variance = self.edges.square().mean(2) + covariance.mean() / 2

    def infer(self, kernel: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Update the posterior, and return the expected correlations of ∇x with itself and ∇y.

        Both are weighted by the error's precision, and have lag 0 at index 0.
        """
        grid, schedule = self.grid, self.schedule
        transfer = Convolution(kernel).on(grid).transfer
        precision = 1 / (tolerance**2 + self.noise)
        information = squared_magnitude(transfer) * precision
        data = self._completed(transfer)

        # The mean, by ADMM on the split edges = ∇x.
        inverse = 1 / (information + schedule.penalty)
        from_data = transfer.conj() * data * (precision * inverse)
        from_edges = schedule.penalty * inverse * self.integrator
        shrinkage = self.variance / (self.variance + 1 / schedule.penalty)
        for _ in range(_SCENE_STEPS):
            pull = grid.spectrum(_GRADIENT.adjoint(self.edges - self.dual))
            self.spectrum = from_data + from_edges * pull
            target = torch.lerp(self.edges, _GRADIENT(grid.array(self.spectrum)), _RELAXATION)
            target += self.dual
            self.edges = target * shrinkage
            self.dual = target - self.edges

        # The covariance, taken as diagonal. It is what makes a point a poor kernel.
        covariance = self.variance / (1 + information.mean() * self.variance)
        strength = _pooled(self.edges.square().mean(2), schedule.pooling)
        self.variance = strength + schedule.doubt * covariance
        power = squared_magnitude(self.spectrum) * self.laplacian + (covariance * self.seen).sum()
        cross = self.spectrum.conj() * data * self.laplacian
        return grid.array(power * precision)[0, 0], grid.array(cross * precision)[0, 0]

    def energy(self, kernel: Tensor, tolerance: float) -> Tensor:
        """Return the variational free energy per seen pixel, doubled, but for a constant."""
        transfer = Convolution(kernel).on(self.grid).transfer
        precision = 1 / (tolerance**2 + self.noise)
        residual = (self._completed(transfer) - transfer * self.spectrum) * precision.sqrt()
        misfit = _GRADIENT(self.grid.array(residual)).square().sum(2)
        information = (squared_magnitude(transfer) * precision).mean()
        prior = self.edges.square().sum(2) / self.variance
        return self._mean(misfit + prior + torch.log1p(information * self.variance))

    def _completed(self, transfer: Tensor) -> Tensor:
        """Return the picture's spectrum, with the model's own prediction where it is unseen."""
        predicted = _GRADIENT(self.grid.array(transfer * self.spectrum))
        differences = torch.addcmul(self.differences, self.unseen, predicted)
        return self.grid.spectrum(_GRADIENT.adjoint(differences)) * self.integrator

    def _gain(self, squares: Tensor, radius: float) -> Tensor:
        """Return the smooth factor that evens out `squares` and brings their mean to 1."""
        window = torch.exp(-self.laplacian * radius**2 / 2)
        total, weight = (
            self.grid.array(self.grid.spectrum(part) * window) for part in (squares, self.seen)
        )
        local = total.relu() / weight.clamp_min(1e-3) / self._mean(squares)
        gain = (local + _LEAST_CONTRAST) ** (-self.schedule.evening / 2)
        return gain / self._mean(squares * gain**2).sqrt()

    def _mean(self, values: Tensor) -> Tensor:
        """Return the mean over the seen pixels, kept above 0."""
        return ((values * self.seen).sum() / self.seen.sum().clamp_min(1)).clamp_min(1e-12)


def _best_kernel(autocorrelation: Tensor, cross: Tensor, kernel: Tensor) -> Tensor:
    """Minimise ⟨k, autocorrelation ∗ k⟩/2 − ⟨k, cross⟩ over k ≥ 0 by FISTA, from `kernel`."""
    rows, columns = kernel.shape
    lags = (2 * rows - 1, 2 * columns - 1)
    grid = _fast_grid(lags, kernel)
    gram = Convolution(_around_origin(autocorrelation, lags)).on(grid).transfer.real
    gram, target = gram / gram.max(), _around_origin(cross, kernel.shape) / gram.max()
    start = ahead = kernel
    for step in range(_KERNEL_STEPS):
        mapped = grid.array(gram * torch.fft.rfft2(ahead, s=grid.shape))[:rows, :columns]
        previous, kernel = kernel, (ahead + target - mapped).relu()
        ahead = torch.lerp(previous, kernel, 1 + step / (step + 3))
    # A view without edges asks for no light at all.
    return torch.where(kernel.sum() > 1e-6, kernel, start)


def _cut(kernel: Tensor, share: float) -> Tensor:
    kernel = kernel * (kernel > share * kernel.max())
    return kernel / kernel.sum()


def _pooled(values: Tensor, share: float) -> Tensor:
    for axis in (-2, -1) if share else ():
        values = torch.lerp(values, (values.roll(1, axis) + values.roll(-1, axis)) / 2, 2 * share)
    return values


def _around_origin(periodic: Tensor, shape: tuple[int, ...]) -> Tensor:
    rows, columns = (torch.arange(n, device=periodic.device) - n // 2 for n in shape)
    return periodic[rows % len(periodic)][:, columns % len(periodic.T)]


def _fast_grid(shape: tuple[int, ...], like: Tensor) -> Grid:
    lengths = tuple(2 * next_fast_len(math.ceil(n / 2), real=True) for n in shape)
    return Grid(lengths, like.dtype, like.device)
