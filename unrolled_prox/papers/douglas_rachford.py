"""Section VI of Combettes and Pesquet, "A Douglas-Rachford splitting approach to nonsmooth convex
variational signal recovery"."""

import math
from pathlib import Path

import torch
from torch import Tensor

from ..frames.wavelets import ShiftedWavelets
from ..functions.base import Term
from ..functions.box import Box
from ..functions.fidelity import Fidelity
from ..functions.fitted_prior import fit_prior
from ..functions.laplace import LaplaceFidelity
from ..functions.poisson import PoissonFidelity
from ..solvers.douglas_rachford import DouglasRachford
from ..solvers.driver import solve
from ..solvers.problem import Problem
from .pictures import load_picture
from .report import Plot, Report, Table, Value

# The paper's settings: γ, the level of the Laplace noise, and α, the photons per grey level.
STEPS = {"Laplace": 50.0, "Poisson": 140.0}
LAPLACE_DECIBELS = 5.95
PHOTONS_PER_LEVEL = 0.1
# The paper's Δ before and after, in dB. It is only ever printed.
PUBLISHED = {"Laplace": (5.95, 14.56), "Poisson": (11.66, 21.02)}


def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Remove Laplace and Poisson noise in a union of four wavelet bases, with a fitted prior."""
    picture = load_picture(image, paper="Boat", size=512, tiny=tiny)
    truth, frame = picture.pixels, ShiftedWavelets("sym4", levels=2 if tiny else 4)
    counts = (1, 2, 4) if tiny else (10, 25, 50, 100)
    # Each basis's own coefficients: those of least norm are a quarter the size, and oversmooth.
    # With a curvature of 1, the solver's step is γ itself.
    prior = Term(fit_prior(frame(truth)), frame, curvature=torch.ones(1))
    report = Report("Combettes and Pesquet, Section VI: denoising with fitted priors")
    quality = Table("Δ in dB (equation 42)", ["noisy", "denoised", "gain"])
    decay = Table(
        "The objective in dB, against its value after one iteration",
        [f"{count} iterations" for count in counts],
        decimals=3,
    )
    report.tables, report.pictures["original"] = [quality, decay], truth
    for name, data in _observations(truth).items():
        problem = Problem(data, prior, Box(0, 255), form="synthesis")
        solver = DouglasRachford(STEPS[name], relaxation=1.0)
        solution = solve(problem, solver, iterations=counts[-1], history=True)
        assert solution.history is not None
        curve = (10 * (solution.history / solution.history[0]).log10())[:, 0].tolist()
        noisy, denoised = _decibels(data.observed, truth), _decibels(solution.x, truth)
        before, after = PUBLISHED[name]
        gain = Value(denoised - noisy, after - before)
        quality.rows[name] = [Value(noisy, before), Value(denoised, after), gain]
        decay.rows[name] = [Value(curve[count - 1]) for count in counts]
        stem, title = name.lower(), f"{name} noise, γ = {STEPS[name]:g}"
        report.pictures |= {f"{stem}-noisy": data.observed, f"{stem}-denoised": solution.x}
        report.plots[f"{stem}-objective"] = Plot(
            title, "iteration", "objective in dB", {name: curve}
        )
    report.notes = [
        picture.note,
        "The paper names neither of its two images. We take Boat for that of the Poisson example,"
        " as its Δ before denoising, which depends on the image alone, is the published one. The"
        " Laplace example has another, darker image, so that row does not compare.",
        f"The Laplace noise is scaled to the paper's {LAPLACE_DECIBELS} dB, and the Poisson data"
        f" has its {PHOTONS_PER_LEVEL} photons per grey level. The paper does not say what its"
        " prior is fitted to; ours is fitted to the clean image's coefficients in each basis.",
        "Our Poisson term is a divergence, which is positive. The paper's differs by a constant and"
        " is negative, so the two curves in dB do not compare.",
    ]
    return report


def _observations(truth: Tensor) -> dict[str, Fidelity]:
    """Return the data term of each example, in grey levels."""
    generator = torch.Generator().manual_seed(0)
    scale = float(truth.square().mean().sqrt()) * 10 ** (-LAPLACE_DECIBELS / 20) / math.sqrt(2)
    first, second = truth.new_empty(2, *truth.shape).exponential_(generator=generator)
    counts = torch.poisson(PHOTONS_PER_LEVEL * truth, generator)
    return {
        "Laplace": LaplaceFidelity(truth + scale * (first - second), scale),
        "Poisson": PoissonFidelity(counts / PHOTONS_PER_LEVEL, 1 / PHOTONS_PER_LEVEL),
    }


def _decibels(x: Tensor, truth: Tensor) -> float:
    return 20 * float((truth.norm() / (x - truth).norm()).log10())
