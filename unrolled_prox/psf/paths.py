"""The paths of a shaking hand that would ripple a picture's spectrum as it is rippled.

A free shape that is fitted to edges takes on the strokes of print and the joints of a wall. A path
cannot: it is p(t) = Σ c[j]·cos(πjt)/j for t from 0 to 1, with a dozen numbers c. They are fitted to

    log(power) = log(|K|²·S + 1),

where the logarithm of the scene's spectrum S is linear in a few smooth terms. The power does not
tell a path from its mirror image, and has many local optima, so this only proposes.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .evidence import Judge
from .random_shapes import trace
from .shapes import likeness, trimmed

_TERMS, _SAMPLES = 6, 32
# The power is averaged in this many bins a side, up to this frequency in radians per pixel. They
# resolve the ripples of a path that is up to about 20 pixels long.
_BINS, _BAND = 32, 0.75 * math.pi
_LOW_BAND = 1.2  # Under this frequency the optima are few, so a search starts there.
# Short paths are found soonest, and would crowd out the rest. So each size keeps its own best.
_SIZES = torch.tensor([2.5, 4, 5.5])
_STARTS, _GENERATIONS, _PARENTS, _CHILDREN, _MUTATION = 96, 3, 8, 4, 1.5
_STEPS, _DAMPING, _OVERSHOOT = 8, 3.0, 1.5
_OUTLIER = 0.5  # From this misfit of the logarithm on, a bin counts less.
_LENS = 0.5  # The standard deviation of the line that a path is drawn with, in pixels.
_PROPOSALS, _DISTINCT = 3, 0.92
_ORDERS = torch.arange(1.0, _TERMS + 1)


def likely_paths(judge: Judge) -> list[np.ndarray]:
    """Return a few unlike kernels and their mirror images."""
    spectrum, rng = _Spectrum(judge), torch.Generator().manual_seed(0)
    paths = torch.randn(_STARTS, 2, _TERMS, generator=rng) / _ORDERS
    paths *= (torch.linspace(2, 8, _STARTS) / _size(paths))[:, None, None]
    paths, costs = spectrum.fit(spectrum.fit(paths, _STEPS // 2, _LOW_BAND)[0], _STEPS)
    for _ in range(_GENERATIONS):
        parents = paths[_best_of_each_size(paths, costs)]
        steps = _MUTATION * torch.randn(_CHILDREN, *parents.shape, generator=rng)
        steps[0] = 0
        children, theirs = spectrum.fit((parents + steps).flatten(0, 1), _STEPS)
        paths, costs = torch.cat([paths, children]), torch.cat([costs, theirs])
    kernels: list[np.ndarray] = []
    for path in paths[costs.argsort()[: _PARENTS * _CHILDREN]]:
        places = (path @ _cosines(8 * _SAMPLES)[1:]).double().numpy()
        drawn = trace(places, 2 * int(np.abs(places).max()) + 7)
        kernel = trimmed(ndimage.gaussian_filter(drawn, _LENS, radius=1))
        if all(likeness(kernel, other) < _DISTINCT for other in kernels):
            kernels += [kernel, np.flip(kernel).copy()]
        if len(kernels) == 2 * _PROPOSALS:
            break
    return kernels


class _Spectrum:
    """A picture's binned log power over half of the frequencies, and the model of it."""

    def __init__(self, judge: Judge) -> None:
        self.width = 2 * _BAND / _BINS
        self.rows = self.width * (torch.arange(_BINS) - (_BINS - 1) / 2)
        self.columns = self.rows[_BINS // 2 :]
        self.places = down, across = torch.cartesian_prod(self.rows, self.columns).T
        self.frequency = frequency = down.hypot(across)
        rows, columns = (
            ((self.width / 2 - (bins[:, None] - own).abs()) / own[1] + 0.5).clamp(0, 1)
            for bins, own in ((self.rows, judge.down[:, 0]), (self.columns, judge.across))
        )
        # Flattened first, or a bin's lowest frequencies would decide it.
        power = rows @ (judge.power / judge.peaks * judge.rough) @ columns.T
        self.logs = (power / (rows @ judge.rough @ columns.T)).flatten().clamp_min(1e-3).log()

        # Upright and level lines put ridges on the axes, which say little of the blur.
        ridges = (-((self.places / (0.12 + 0.05 * frequency)) ** 2)).exp()
        self.weights = torch.where(self.places.abs().amin(0) < self.width, 0.1, 1)
        turn = 2 * down.atan2(across)
        smooth = [frequency**0, frequency.log(), frequency**2]
        self.terms = torch.stack([*smooth, turn.cos(), turn.sin(), *ridges])
        self.priors = torch.cat([0.04 * _ORDERS.repeat(2), torch.tensor([0, 0, 0, 50, 50, 1, 1])])
        signal = 1 - (-self.logs.clamp_min(0.1)).exp()
        self.first_guess = signal[:, None] * torch.linalg.pinv(self.terms[: len(smooth)] * signal)

    def fit(self, paths: Tensor, steps: int, band: float = math.inf) -> tuple[Tensor, Tensor]:
        """Improve `(path, 2, term)` coefficients by damped Gauss-Newton, and return their costs."""
        weights = self.weights * (self.frequency < band)
        passed, slopes = self._passed(paths)
        scenes = (self.logs - passed.log()) @ self.first_guess
        scenes = torch.nn.functional.pad(scenes, (0, len(self.terms) - scenes.shape[1]))
        values = torch.cat([paths.flatten(1), scenes], 1)
        for step in range(steps + 1):
            scene = (values[:, 2 * _TERMS :] @ self.terms).clamp(-20, 30).exp()
            total = passed * scene + 1
            misfit = self.logs - total.log()
            excess = (1 + (misfit / _OUTLIER) ** 2).sqrt()
            if step == steps:
                break
            trust = (weights / excess).sqrt()
            gain = (scene / total * trust)[:, None]
            parts = [slopes * (gain * along) for along in self.places]
            jacobian = torch.cat([*parts, gain * passed[:, None] * self.terms], 1)
            pull = (jacobian @ (misfit * trust)[..., None])[..., 0] - self.priors * values
            curvature = jacobian @ jacobian.mT + (self.priors + _DAMPING).diag()
            change = torch.linalg.solve_ex(curvature, pull)[0].nan_to_num(0, 0, 0)
            change[:, : 2 * _TERMS] *= _OVERSHOOT
            values = values + change
            paths = values[:, : 2 * _TERMS].view(-1, 2, _TERMS)
            passed, slopes = self._passed(paths)
        return paths, 2 * _OUTLIER**2 * (excess - 1) @ weights + values**2 @ self.priors

    def _passed(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Return |K|² by `(path, bin)`, and its slopes per frequency by `(path, term, bin)`."""
        cosines = _cosines(_SAMPLES)
        y, x = (paths @ cosines[1:]).unbind(1)
        down, across = (
            torch.complex(phase.cos(), phase.sin())
            for phase in (self.rows[:, None] * y[:, None], x[..., None] * self.columns)
        )
        moments = (down[:, None] * (cosines[:, None] / _SAMPLES)).flatten(1, 2) @ across
        moments = moments.view(len(paths), _TERMS + 1, -1)
        products = moments * moments[:, :1].conj()
        # A bin and the picture's finite size fill in K's zeros, the more the steeper K is there.
        steepness = paths.to(moments.dtype) @ moments[:, 1:]
        filled = (steepness * steepness.conj()).real.sum(1) * self.width**2 / 4
        return products[:, 0].real + filled + 0.002, -2 * products[:, 1:].imag


def _cosines(samples: int) -> Tensor:
    """Return 1 and then each cos(πjt)/j, at even times."""
    times = (torch.arange(samples) + 0.5) / samples
    waves = (math.pi * _ORDERS[:, None] * times).cos() / _ORDERS[:, None]
    return torch.cat([torch.ones(1, samples), waves])


def _size(paths: Tensor) -> Tensor:
    return (paths / _ORDERS).flatten(1).norm(dim=1)


def _best_of_each_size(paths: Tensor, costs: Tensor) -> Tensor:
    order = costs.argsort()
    sizes = torch.bucketize(_size(paths[order]), _SIZES)
    ranks = (sizes[:, None] == sizes).tril().sum(1)
    return order[ranks.argsort(stable=True)[:_PARENTS]]
