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
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from .blind_views import View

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


def fit_kernel(view: View, kernel: Tensor, schedule: Schedule) -> Tensor:
    """Improve a kernel within its support."""
    first, last = schedule.tolerances
    schedule = schedule._replace(doubt=schedule.doubt + _NOISY_DOUBT * view.noise_share**2)
    scene = _Scene(view, kernel, schedule)
    scene.infer(kernel, first)
    ahead = kernel
    for done in range(1, schedule.rounds):
        scene.infer(ahead, first * (last / first) ** min(done / (0.8 * schedule.rounds), 1))
        previous, kernel = kernel, _cut(scene.best_kernel(ahead), schedule.cut)
        ahead = _cut(torch.lerp(previous, kernel, 1 + schedule.momentum), 0)
    return kernel


class _Scene:
    """The posterior of the sharp scene, on a periodic grid with room for the blur's reach.

    The views are so small that the operators' checks would take half of the time, so it calls the
    transforms itself. A kernel's corner is its origin, which only shifts the scene.
    """

    def __init__(self, view: View, kernel: Tensor, schedule: Schedule) -> None:
        rows, columns = view.plane.shape
        self.schedule = schedule
        self.shape = _fast((rows + len(kernel), columns + len(kernel.T)))
        down, across = (torch.fft.fftfreq(n).to(kernel) * math.pi for n in self.shape)
        self.laplacian = 4 * (down[:, None].sin() ** 2 + across[: len(across) // 2 + 1].sin() ** 2)
        self.integrator = torch.where(self.laplacian > 0, 1 / self.laplacian, 0)

        margins = (0, self.shape[1] - columns, 0, self.shape[0] - rows)
        plane, valid = (pad(array, margins) for array in (view.plane, view.valid))
        self.seen = (valid & valid.roll(-1, 0) & valid.roll(-1, 1)).to(plane.dtype)
        self.unseen = 1 - self.seen
        self.sources = self.seen.roll((-(len(kernel) // 2), -(len(kernel.T) // 2)), (0, 1))
        differences = _gradient(plane) * self.seen
        gain = self._gain(differences.square().mean(0), _NEIGHBOURHOOD * math.sqrt(rows * columns))
        self.differences = differences * gain
        self.noise = view.noise**2 * self._mean(gain**2) * self.laplacian

        # Start from the Wiener filter's answer.
        self._look_through(kernel, schedule.tolerances[0])
        covariance = 1 / (self.information + 1 / _FIRST_VARIANCE)
        self.spectrum = torch.zeros_like(self.transfer)
        for _ in range(_FIRST_STEPS):
            self.spectrum = self.transfer.conj() * (self.precision * covariance) * self._completed()
        self.edges = _gradient(irfft2(self.spectrum))
        self.dual = torch.zeros_like(self.edges)
        self.variance = self.edges.square().mean(0) + covariance.mean() / 2

    def infer(self, kernel: Tensor, tolerance: float) -> None:
        """Update the posterior behind this kernel."""
        schedule = self.schedule
        self._look_through(kernel, tolerance)
        self.data = self._completed()

        # The mean, by ADMM on the split edges = ∇x.
        inverse = 1 / (self.information + schedule.penalty)
        from_data = self.transfer.conj() * self.data * (self.precision * inverse)
        from_edges = (schedule.penalty * inverse * self.integrator).to(from_data.dtype)
        shrinkage = self.variance / (self.variance + 1 / schedule.penalty)
        for _ in range(_SCENE_STEPS):
            pull = rfft2(_adjoint(self.edges - self.dual))
            self.spectrum = torch.addcmul(from_data, from_edges, pull)
            target = self.edges.lerp_(_gradient(irfft2(self.spectrum)), _RELAXATION).add_(self.dual)
            self.edges = target * shrinkage
            self.dual = target.sub_(self.edges)

        # The covariance, taken as diagonal. It is what makes a point a poor kernel.
        self.covariance = self.variance / (1 + self.information.mean() * self.variance)
        strength = _pooled(self.edges.square().sum(0) / 2, schedule.pooling)
        self.variance = strength.add_(self.covariance, alpha=schedule.doubt)

    def best_kernel(self, kernel: Tensor) -> Tensor:
        """Minimise the expected misfit over k ≥ 0 by FISTA, from `kernel`."""
        rows, columns = kernel.shape
        weighted = self.spectrum.conj() * (self.laplacian * self.precision)
        power = weighted * self.spectrum + (self.covariance * self.sources).sum() * self.precision
        # Only the lags within the kernel matter, and they fit on a smaller grid.
        small = _fast((2 * rows - 1, 2 * columns - 1))
        lags = irfft2(power).roll((rows - 1, columns - 1), (0, 1))[
            : 2 * rows - 1, : 2 * columns - 1
        ]
        lags = pad(lags, (0, small[1] - len(lags.T), 0, small[0] - len(lags)))
        gram = rfft2(lags.roll((1 - rows, 1 - columns), (0, 1)))
        top = gram.real.max()
        kept, target = 1 - gram / top, irfft2(weighted * self.data)[:rows, :columns] / top
        start = ahead = kernel
        for step in range(_KERNEL_STEPS):
            moved = irfft2(kept * rfft2(ahead, small))[:rows, :columns]
            previous, kernel = kernel, (moved + target).relu_()
            ahead = torch.lerp(previous, kernel, 1 + step / (step + 3))
        # A view without edges asks for no light at all.
        return torch.where(kernel.sum() > 1e-6, kernel, start)

    def _look_through(self, kernel: Tensor, tolerance: float) -> None:
        self.transfer = rfft2(kernel, self.shape)
        self.precision = 1 / (tolerance**2 + self.noise)
        self.information = (self.transfer * self.transfer.conj()).real * self.precision

    def _completed(self) -> Tensor:
        """Return the picture's spectrum, with the model's own prediction where it is unseen."""
        predicted = _gradient(irfft2(self.transfer * self.spectrum))
        differences = torch.addcmul(self.differences, self.unseen, predicted)
        return rfft2(_adjoint(differences)) * self.integrator

    def _gain(self, squares: Tensor, radius: float) -> Tensor:
        """Return the smooth factor that evens out `squares` and brings their mean to 1."""
        window = torch.exp((-self.laplacian * radius**2 / 2).clamp_min(-30))  # No denormals.
        total, weight = (irfft2(rfft2(part) * window) for part in (squares, self.seen))
        local = total.relu() / weight.clamp_min(1e-3) / self._mean(squares)
        gain = (local + _LEAST_CONTRAST) ** (-self.schedule.evening / 2)
        return gain / self._mean(squares * gain**2).sqrt()

    def _mean(self, values: Tensor) -> Tensor:
        """Return the mean over the seen pixels, kept above 0."""
        return ((values * self.seen).sum() / self.seen.sum().clamp_min(1)).clamp_min(1e-12)


def _gradient(plane: Tensor) -> Tensor:
    return torch.stack([plane.roll(-1, 0), plane.roll(-1, 1)]).sub_(plane)


def _adjoint(differences: Tensor) -> Tensor:
    down, across = differences
    return down.roll(1, 0).add_(across.roll(1, 1)).sub_(down).sub_(across)


def _cut(kernel: Tensor, share: float) -> Tensor:
    kernel = kernel * (kernel > share * kernel.max())
    return kernel / kernel.sum()


def _pooled(values: Tensor, share: float) -> Tensor:
    for axis in (-2, -1) if share else ():
        values = torch.lerp(values, (values.roll(1, axis) + values.roll(-1, axis)) / 2, 2 * share)
    return values


def _fast(shape: tuple[int, int]) -> list[int]:
    """Return lengths that are quick to transform, and even, as `irfft2` takes them to be."""
    return [2 * next_fast_len(math.ceil(n / 2), real=True) for n in shape]
