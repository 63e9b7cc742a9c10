"""What `selftest` runs: small uses of the package, each with an answer that is known without it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pywt
import torch
from scipy import ndimage, signal
from torch import Tensor

from .._arrays import on_host
from ..frames.base import Frame
from ..frames.dual_tree import DualTree
from ..frames.undecimated import Starlet
from ..frames.union import Union
from ..frames.wavelets import Wavelets
from ..functions.l1 import L1
from ..functions.total_variation import TotalVariation
from ..io.psf import read_psf
from ..learning.unrolled import unroll
from ..methods.model import Model
from ..noise.laws import Gaussian, Poisson
from ..operators.convolution import Convolution
from ..restoration.restore import restore
from ..restoration.restorer import Restorer
from ..solvers.douglas_rachford import DouglasRachford
from ..solvers.driver import solve
from ..solvers.msist import MSIST
from ..solvers.ppxa_plus import PPXAPlus
from ..solvers.problem import Problem

_SIGMA = 2.0
# Relative errors: of float32 over many operations, and of a GPU's 10-bit products.
_ROUNDING, _TF32 = 1e-4, 5e-3
# Each restoration removes a third or more of the observation's error. A broken one removes little.
_MOST_LEFT = 0.75


class Outcome(NamedTuple):
    values: np.ndarray  # to compare between devices
    error: float  # against the known answer


class Path(NamedTuple):
    """`run(device, side)`, with the most error and distance from the CPU that it allows."""

    run: Callable[[torch.device, int], Outcome]
    most_error: float
    most_apart: float


def distance(found: np.ndarray, expected: np.ndarray) -> float:
    """Return the norm of the difference over that of `expected`."""
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


class _Task(NamedTuple):
    """In NumPy's float64, as users have their data."""

    clean: np.ndarray
    observed: np.ndarray
    psf: np.ndarray

    def tensors(self, device: torch.device) -> tuple[Tensor, ...]:
        """Return the three as `(1, 1, *spatial)`."""
        return tuple(torch.from_numpy(array).float().to(device)[None, None] for array in self)

    def outcome(self, estimate: Any) -> Outcome:
        """The error is the share of the observation's that is left."""
        x = on_host(estimate).reshape(self.clean.shape)
        return Outcome(x, distance(x, self.clean) / distance(self.observed, self.clean))


def _blurred(array: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return ndimage.convolve(array, psf, mode="wrap")


@functools.cache
def _photograph(side: int, is_colour: bool = False) -> _Task:
    top, left = max(140 - side // 2, 0), 256 - side // 2  # round the face and the camera
    clean = 20 + 0.8 * pywt.data.camera()[top : top + side, left : left + side]
    psf = kernel = read_psf("motion:7,30").astype(float)
    if is_colour:
        clean, kernel = np.stack([clean, 0.8 * clean + 10, 0.5 * clean + 60]), psf[None]
    return _Task(clean, np.random.default_rng(0).normal(_blurred(clean, kernel), _SIGMA), psf)


@functools.cache
def _stack(side: int) -> _Task:
    """Photon counts of small beads on a glow."""
    rng, shape = np.random.default_rng(0), (16, side // 2, side // 2)
    beads = np.pad(rng.random([n - 8 for n in shape]) < 0.004, 4)
    clean = 2e4 * ndimage.gaussian_filter(1.0 * beads, 0.8)
    psf = np.exp(-np.sum(np.square(np.mgrid[-4:5, -4:5, -4:5] / 1.3), 0) / 2)
    psf /= psf.sum()
    return _Task(clean + 10, 1.0 * rng.poisson(signal.fftconvolve(clean, psf, "same") + 10), psf)


def _convolution(device: torch.device, side: int) -> Outcome:
    task = _photograph(side)
    clean, _, psf = task.tensors(device)
    blurred = on_host(Convolution(psf)(clean))[0, 0]
    return Outcome(blurred, distance(blurred, _blurred(task.clean, task.psf)))


def _frame(make: Callable[[], Frame], device: torch.device, side: int) -> Outcome:
    frame, (clean, *_) = make().to(device), _photograph(side).tensors(device)
    coefficients = frame(clean)
    values = np.concatenate([on_host(array).ravel() for array in coefficients.details])
    return Outcome(values, distance(on_host(frame.inverse(coefficients)), on_host(clean)))


def _soft_threshold(device: torch.device, side: int) -> Outcome:
    real, imaginary = np.random.default_rng(0).standard_normal((2, 1, 1, side, side))
    c = (real + 1j * imaginary).astype(np.complex64)
    shrunk = on_host(L1(0.5).prox(torch.from_numpy(c).to(device), 1.0))
    return Outcome(shrunk, distance(shrunk, c * np.maximum(1 - 0.5 / abs(c), 0)))


def _problem(observed: Tensor, psf: Tensor, form: Any, weight: Tensor | float = 0.05) -> Problem:
    data = Gaussian(_SIGMA).fidelity(observed) @ Convolution(psf)
    if form == "synthesis":
        return Problem(data, L1(weight) @ DualTree(3), form=form)
    return Problem(data, L1(0.01) @ DualTree(3), TotalVariation(weight))


def _solver(kind: Any, device: torch.device, side: int) -> Outcome:
    task = _photograph(side)
    _, observed, psf = task.tensors(device)
    return task.outcome(solve(_problem(observed, psf, kind.form), kind(), iterations=12).x)


def _restore(is_colour: bool, device: torch.device, side: int, **options: Any) -> Outcome:
    task, axis = _photograph(side, is_colour), 0 if is_colour else None
    x = restore(task.observed, task.psf, channel_axis=axis, device=device, **options)
    return task.outcome(x)


def _volume(device: torch.device, side: int) -> Outcome:
    task = _stack(side)
    return task.outcome(restore(task.observed, task.psf, noise=Poisson(1.0), device=device))


def _restorer(device: torch.device, side: int) -> Outcome:
    task = _photograph(side)
    frames = task.tensors(torch.device("cpu"))[1][0]
    restorer = Restorer(frames, task.psf, method="classical", boundary="periodic").to(device)
    return task.outcome(restorer(frames.expand(2, -1, -1).to(device))[1])


@torch.no_grad()
def _shipped(solver: str, device: torch.device, side: int) -> Outcome:
    task = _photograph(side)
    _, observed, psf = task.tensors(device)
    return task.outcome(Model.shipped(solver).to(device)(observed, psf, Gaussian(_SIGMA)))


def _gradient(device: torch.device, side: int) -> Outcome:
    """The derivative of the error in a penalty's weight, against a central difference."""
    clean, observed, psf = _photograph(side).tensors(device)

    def loss(logarithm: Tensor) -> Tensor:
        problem = _problem(observed, psf, "analysis", logarithm.exp())
        return (solve(problem, iterations=3).x - clean).square().mean()

    at, step = torch.zeros((), device=device, requires_grad=True), 0.05
    (slope,) = torch.autograd.grad(loss(at), at)
    with torch.no_grad():
        difference = (loss(at + step) - loss(at - step)) / (2 * step)
    return Outcome(on_host(slope), distance(on_host(slope), on_host(difference)))


def _training(device: torch.device, side: int) -> Outcome:
    """The error is the share of the loss that is left."""
    clean, observed, psf = _photograph(side).tensors(device)
    problem = _problem(observed, psf, "analysis", 1.0)
    network = unroll(PPXAPlus(), 2, adaptive=(8,), smooth=True).to(device)
    optimiser, losses = torch.optim.SGD(network.parameters(), 1.0), []
    for _ in range(3):
        optimiser.zero_grad()
        loss = (network(problem) - clean).square().mean()
        torch.autograd.backward(loss.log())
        optimiser.step()
        losses.append(loss.item())
    return Outcome(np.array(losses), losses[-1] / losses[0])


def _restoring(function: Any, *arguments: Any, apart: float = _TF32, **options: Any) -> Path:
    return Path(functools.partial(function, *arguments, **options), _MOST_LEFT, apart)


_FRAMES: dict[str, Callable[[], Frame]] = {
    "DualTree": lambda: DualTree(3),
    "Wavelets and Starlet": lambda: Union(Wavelets("db4", 3), Starlet(2)),
}
PATHS = {
    "Convolution": Path(_convolution, _ROUNDING, _ROUNDING),
    **{
        name: Path(functools.partial(_frame, f), _ROUNDING, _ROUNDING)
        for name, f in _FRAMES.items()
    },
    "L1": Path(_soft_threshold, _ROUNDING, _ROUNDING),
    **{
        f"solve, {kind.__name__}": _restoring(_solver, kind, apart=_ROUNDING)
        for kind in (PPXAPlus, DouglasRachford, MSIST)
    },
    "restore, classical": _restoring(_restore, False, method="classical"),
    "restore, learned, in colour": _restoring(_restore, True, method="learned"),
    "restore, a stack of counts": _restoring(_volume),
    "Restorer": _restoring(_restorer),
    **{f"shipped {name}": _restoring(_shipped, name) for name in ("douglas-rachford", "msist")},
    "gradient of solve": Path(_gradient, 0.01, 10 * _ROUNDING),
    "training": Path(_training, 0.98, _TF32),  # A wrong gradient would not lower the loss.
}
