"""Pustelnik, Chaux and Pesquet, "Parallel proximal algorithm for image restoration using hybrid
regularization", section 5.2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..frames.m_band_dual_tree import MBandDualTree
from ..functions.base import Function, Term
from ..functions.box import Box
from ..functions.l1 import L1
from ..functions.poisson import PoissonFidelity
from ..functions.split_total_variation import SplitTotalVariation
from ..operators.bands import Bands
from ..operators.base import Operator
from ..operators.convolution import Convolution
from ..operators.decimation import Decimation
from ..operators.finite_convolution import FiniteConvolution, Margins
from ..operators.gradient_filters import FILTERS
from ..solvers.accelerated_ppxa import AcceleratedPPXA
from ..solvers.base import Solver
from ..solvers.driver import begin, solve
from ..solvers.ppxa import PPXA, PPXAPlan
from ..solvers.ppxa_plus import PPXAPlus
from ..solvers.problem import Problem
from .pictures import load_picture
from .ppxa_experiments import Tuned, centre, snr, trace, tune, with_poisson_noise
from .report import Plot, Report, Table, Value

# Figures 6 and 3 are of Boat, and Figure 4 of a satellite image. Table 1 is by image and blur side.
PUBLISHED_SNR = {"degraded": 11.2, "total variation": 17.8, "wavelets": 18.0, "hybrid": 18.8}
PUBLISHED_BORDERS = {"periodic": 16.9, "mean-padded": 17.7}
PUBLISHED_DECIMATION = {"hybrid": 16.1}
PUBLISHED_GAIN = {(128, 3): 8.67, (128, 7): 21.2, (256, 3): 6.79, (256, 7): 14.5}
# Central differences do not see a checkerboard, so as in the paper Figure 2 keeps a little of ϑ.
SMALL_THETA = 0.001


class _Effort(NamedTuple):
    side: int
    iterations: int
    split_iterations: int
    trials: int
    timed_iterations: int


_FULL = _Effort(side=256, iterations=40, split_iterations=100, trials=12, timed_iterations=10)
_TINY = _Effort(side=16, iterations=2, split_iterations=2, trials=3, timed_iterations=2)


@dataclass(frozen=True)
class _Observation:
    """Poisson counts, divided by α, and the model of their mean: `operator(x) + background`."""

    values: Tensor
    alpha: float
    operator: Operator
    background: float | Tensor = 0.0

    @classmethod
    def of(cls, truth: Tensor, operator: Operator, alpha: float) -> "_Observation":
        return cls(with_poisson_noise(operator(truth), alpha), alpha, operator)

    @classmethod
    def mean_padded(cls, values: Tensor, alpha: float, psf: Tensor) -> "_Observation":
        """Take the scene beyond the borders to be flat, at the mean m of the values.

        That is zero padding of the centred image: H(x − m) + m = Hx + m(1 − H1).
        """
        blur = FiniteConvolution(psf, "zero")
        from_outside = (1 - blur(torch.ones_like(values))).clamp_min(0)
        return cls(values, alpha, blur, values.mean() * from_outside)

    def problem(self, variation: Term | None, theta: float) -> Problem:
        """Return the criterion (43), less the total variation if None and the frame if ϑ is 0."""
        terms: list[Term | Function] = [
            PoissonFidelity(self.values, 1 / self.alpha, self.background) @ self.operator
        ]
        terms += [Box(0, 255)] if variation is None else [Box(0, 255), variation]
        if not theta:
            return Problem(*terms)
        return Problem(*terms, L1(theta) @ MBandDualTree(real=True), form="synthesis")

    def restore(self, mu: float, theta: float, iterations: int) -> Tensor:
        variation = SplitTotalVariation(mu) if mu else None
        return _minimiser(self.problem(variation, theta), iterations)

    def restore_by_ppxa(self, weights: Sequence[float], iterations: int) -> Tensor:
        mu, theta = weights
        problem = self.problem(SplitTotalVariation(mu, boundary="valid"), theta)
        return solve(problem, AcceleratedPPXA(), iterations=iterations).x


@torch.no_grad()
def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Run the five experiments of section 5.2."""
    effort = _TINY if tiny else _FULL
    picture = load_picture(image, paper="Boat", default="aero", size=512, tiny=tiny)
    truth = centre(picture.pixels, effort.side)
    report = Report("Pustelnik, Chaux and Pesquet: hybrid regularisation", notes=[picture.note])
    report.pictures["original"] = truth
    hybrid = _regularisers(report, truth, effort)
    _acceleration(report, truth, hybrid, effort)
    _gradient_filters(report, centre(truth, effort.side // 2), effort)
    _borders(report, picture.pixels, effort)
    _decimation(report, truth, effort)
    report.notes += [
        f"The experiments use its central {effort.side}×{effort.side}, and choose μ and ϑ for the"
        " best SNR, as the paper does. The frame is the tight real dual tree, in synthesis form."
        " Its penalty is ϑ times the ℓ1 norm of the details, where the paper has a power per"
        " coefficient that it does not list, so ϑ does not compare.",
        "The searches for μ and ϑ run PPXA+, which reaches the same optimum sooner. The published"
        " gains are for other pictures, and the published decimation for a satellite image.",
    ]
    return report


def _regularisers(report: Report, truth: Tensor, effort: _Effort) -> Tuned:
    """Figure 6. Return the best hybrid."""
    observed = _Observation.of(truth, Convolution(_box(3)), alpha=0.1)
    count, trials = effort.iterations, effort.trials
    variation = tune(lambda mu: observed.restore(mu, 0, count), truth, [0.015], trials)
    wavelets = tune(lambda theta: observed.restore(0, theta, count), truth, [0.025], trials)
    hybrid = _best_hybrid(observed, truth, effort)
    results = {
        "degraded": Tuned(snr(observed.values, truth), (), observed.values),
        "total variation": variation._replace(weights=(*variation.weights, 0)),
        "wavelets": wavelets._replace(weights=(0, *wavelets.weights)),
        "hybrid": hybrid,
    }
    _tabulate(report, "Figure 6: 3×3 blur, α = 0.1", "regularisers", results, PUBLISHED_SNR)
    return hybrid


def _acceleration(report: Report, truth: Tensor, hybrid: Tuned, effort: _Effort) -> None:
    """Table 1 and Figure 1. The two algorithms have the same iterates, so one count serves both."""
    table = Table(
        f"Table 1: PPXA against the accelerated PPXA, over {effort.timed_iterations} iterations",
        ["transforms per iteration", "accelerated", "gain in processor time"],
        decimals=1,
    )
    mu, theta = hybrid.weights
    for side in (effort.side // 2, effort.side):
        for blur in (3, 7):
            observed = _Observation.of(centre(truth, side), FiniteConvolution(_box(blur)), 0.1)
            problem = observed.problem(SplitTotalVariation(mu, boundary="valid"), theta)
            # Only the smaller problems are plotted, so the larger need no accurate optimum.
            count = effort.split_iterations if side < effort.side else 1
            optimum = solve(problem, AcceleratedPPXA(), iterations=count).x
            traces = {
                label: trace(problem, solver, optimum, effort.timed_iterations)
                for label, solver in [("PPXA", PPXA()), ("accelerated", AcceleratedPPXA())]
            }
            plain, accelerated = (max(each.seconds[-1], 1e-9) for each in traces.values())
            table.rows[f"{side}×{side}, {blur}×{blur} blur"] = [
                Value(_transforms(problem, PPXA())),
                Value(_transforms(problem, AcceleratedPPXA()), 3),
                Value(plain / accelerated, PUBLISHED_GAIN.get((side, blur))),
            ]
            if side < effort.side:
                report.plots[f"convergence-blur{blur}"] = Plot(
                    f"{side}×{side}, {blur}×{blur} blur",
                    "processor seconds",
                    "relative distance to the optimum",
                    {label: each.errors for label, each in traces.items()},
                    {label: each.seconds for label, each in traces.items()},
                    log_y=True,
                )
    report.tables.append(table)


def _gradient_filters(report: Report, truth: Tensor, effort: _Effort) -> None:
    """The peaks of Figure 2."""
    observed = _Observation.of(truth, Convolution(_box(3)), alpha=0.1)
    side = truth.shape[-1]
    table = Table(
        f"Figure 2: best SNR in dB with ϑ = {SMALL_THETA:g}, on the central {side}×{side}",
        ["isotropic", "anisotropic"],
    )

    def best(filters: str, isotropic: bool) -> Value:
        def restore(mu: float) -> Tensor:
            variation = SplitTotalVariation(mu, filters, isotropic=isotropic)
            return _minimiser(observed.problem(variation, SMALL_THETA), effort.iterations)

        return Value(tune(restore, truth, [0.015], effort.trials).snr)

    table.rows = {filters: [best(filters, True), best(filters, False)] for filters in FILTERS}
    report.tables.append(table)


def _borders(report: Report, scene: Tensor, effort: _Effort) -> None:
    """Figure 3: the observation is cut from a larger blurred scene."""
    # A ring of zeros on the PSF makes the larger scene's side a multiple of the frame's decimation.
    psf, margin, alpha = _box(7), 4, 0.5
    valid = FiniteConvolution(pad(psf, [1] * 4), "valid")
    wider, inside = centre(scene, effort.side + 2 * margin), Margins([(-margin, -margin)] * 2)
    truth, values = inside(wider), _Observation.of(wider, valid, alpha).values
    weights = _best_hybrid(_Observation.of(truth, Convolution(psf), alpha), truth, effort).weights

    def restore(observed: _Observation) -> Tensor:
        return observed.restore_by_ppxa(weights, effort.split_iterations)

    pictures = {
        "degraded": values,
        "periodic": restore(_Observation(values, alpha, Convolution(psf))),
        "mean-padded": restore(_Observation.mean_padded(values, alpha, psf)),
        "zero-padded": restore(_Observation(values, alpha, FiniteConvolution(psf, "zero"))),
        "valid": inside(restore(_Observation(values, alpha, valid))),
    }
    results = {
        label: Tuned(snr(x, truth), () if x is values else weights, x)
        for label, x in pictures.items()
    }
    _tabulate(report, "Figure 3: borders, 7×7 blur, α = 0.5", "borders", results, PUBLISHED_BORDERS)
    report.notes.append(
        "In Figure 3 the scene goes on past the borders, which only the valid model describes. The"
        " models share the weights that are best for a truly periodic blur. The paper pads a"
        " centred image with zeros, which is to pad with the mean. Padding the image itself with"
        " zeros takes the surroundings as black, and makes the rim too bright."
    )


def _decimation(report: Report, truth: Tensor, effort: _Effort) -> None:
    """Figure 4."""
    observed = _Observation.of(truth, Decimation(2) @ Convolution(_box(3)), alpha=1.0)
    hybrid = _best_hybrid(observed, truth, effort)
    # Linear interpolation is a convolution of the samples, with zeros between them.
    tent = torch.tensor([0.5, 1, 0.5])
    interpolated = Convolution(torch.outer(tent, tent))(Decimation(2).adjoint(observed.values))
    split = observed.restore_by_ppxa(hybrid.weights, effort.split_iterations)
    results = {
        "interpolated": Tuned(snr(interpolated, truth), (), interpolated),
        "hybrid by PPXA+": hybrid,
        "hybrid": Tuned(snr(split, truth), hybrid.weights, split),
    }
    title = "Figure 4: 3×3 blur, decimated by 2, α = 1"
    _tabulate(report, title, "decimation", results, PUBLISHED_DECIMATION)


def _minimiser(problem: Problem, iterations: int) -> Tensor:
    # With the default step, the searches would stop short and be flattered by it, by 0.4 dB.
    return solve(problem, PPXAPlus(step=3.0), iterations=iterations).x


def _best_hybrid(observed: _Observation, truth: Tensor, effort: _Effort) -> Tuned:
    return tune(
        lambda mu, theta: observed.restore(mu, theta, effort.iterations),
        truth,
        [0.008, 0.012],
        effort.trials,
    )


def _tabulate(
    report: Report,
    title: str,
    prefix: str,
    results: dict[str, Tuned],
    published: Mapping[str, float | str],
) -> None:
    """Add a table of SNRs and weights, and its pictures."""
    table = Table(title, ["SNR, dB", "1000 μ", "1000 ϑ"], decimals=1)
    for label, result in results.items():
        weights = [Value(1000 * weight) if weight else None for weight in result.weights or (0, 0)]
        table.rows[label] = [Value(result.snr, published.get(label)), *weights]
        report.pictures[f"{prefix}-{label.lower().replace(' ', '-')}"] = result.x
    report.tables.append(table)


def _transforms(problem: Problem, solver: Solver) -> int:
    """Count the images that one iteration takes through the frame or its adjoint."""
    plan, state = begin(problem, solver, None)
    counted = _Counted(cast(PPXAPlan, plan).frame)
    solver(state, replace(cast(PPXAPlan, plan), frame=counted))
    return counted.images


class _Counted(Operator):
    """A frame that counts the images that it transforms."""

    def __init__(self, frame: Any) -> None:
        super().__init__()
        self.frame, self.images = frame, 0

    def forward(self, x: Tensor) -> Bands:
        self.images += x.shape[1]
        return self.frame(x)

    def adjoint(self, y: Bands) -> Tensor:
        self.images += y.lowpass.shape[1]
        return self.frame.adjoint(y)


def _box(side: int) -> Tensor:
    return torch.full((side, side), side**-2)
