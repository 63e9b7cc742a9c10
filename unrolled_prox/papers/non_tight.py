"""Pustelnik, Pesquet and Chaux, "Relaxing tight frame condition in parallel proximal methods for
signal restoration", section 4."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..frames.base import Frame
from ..frames.eigenfilters import EigenfilterBank
from ..frames.m_band_dual_tree import MBandDualTree
from ..functions.box import Box
from ..functions.l1 import L1
from ..functions.laplace import LaplaceFidelity
from ..functions.poisson import PoissonFidelity
from ..operators.convolution import Convolution
from ..operators.differences import Gradient
from ..solvers.driver import solve
from ..solvers.monotone_skew import MSFBF
from ..solvers.ppxa_plus import PPXAPlus
from ..solvers.problem import Form, Problem
from .pictures import load_picture
from .ppxa_experiments import centre, snr, tune, with_poisson_noise
from .report import Plot, Report, Table, Value
from .solver_race import Race, best_trial, find_optimum, iterations_to_reach

BLUR = 5
POISSON_ALPHA = 0.1
LAPLACE_SCALE = 10.0

# M+SFBF's primal step over its dual one. The published algorithm has one step for both.
STEP_RATIOS = (1, 10**2, 10**3, 10**4, 10**5, 10**6, 10**7, 10**8)

PUBLISHED_SLOWDOWN = "about 20"


class _Effort(NamedTuple):
    side: int
    iterations: int
    trials: int
    race_side: int
    race_iterations: int
    optimum_iterations: int
    search_factors: tuple[float, ...]


_FULL = _Effort(128, 100, 6, 64, 300, 6000, search_factors=(10, 10, 10, 3, 3, 3, 2, 2))
_TINY = _Effort(16, 3, 2, 16, 6, 20, search_factors=(10,))


@dataclass(frozen=True)
class _Scenario:
    """One of the paper's two experiments.

    Attributes:
        weight: Where the search for τ starts.
        step: A factor on PPXA+'s steps that suits the form.
        lowpass: The lowpass's share of the penalty.
    """

    noise: str
    form: Form
    weight: float
    step: float
    lowpass: float

    def observe(self, truth: Tensor) -> Tensor:
        blurred = _blur()(truth)
        if self.noise == "Poisson":
            return with_poisson_noise(blurred, POISSON_ALPHA)
        noise = np.random.default_rng(0).laplace(scale=LAPLACE_SCALE, size=blurred.shape)
        return blurred + torch.from_numpy(noise).to(blurred)

    def frames(self, observed: Tensor) -> dict[str, Frame]:
        """Return the tight frame, then the other."""
        if self.noise == "Poisson":
            return {
                "complex dual tree": MBandDualTree(),
                "with prefilters": MBandDualTree(prefilter=True),
            }
        return {
            "real dual tree": MBandDualTree(real=True),
            "eigenfilter bank": EigenfilterBank(observed),
        }

    def problem(self, observed: Tensor, frame: Frame, weight: float) -> Problem:
        fidelity = (
            PoissonFidelity(observed, 1 / POISSON_ALPHA)
            if self.noise == "Poisson"
            else LaplaceFidelity(observed, LAPLACE_SCALE)
        )
        penalty = L1(weight, lowpass=self.lowpass) @ frame
        return Problem(fidelity @ _blur(), Box(0, 255), penalty, form=self.form)


_SCENARIOS = (
    # If the four trees' lowpasses were free, huge values that nearly cancel would fit the noise,
    # and no solver would come near the optimum in thousands of iterations.
    _Scenario("Poisson", "synthesis", weight=0.02, step=10.0, lowpass=1.0),
    _Scenario("Laplace", "analysis", weight=0.008, step=1.0, lowpass=0.0),
)


@torch.no_grad()
def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Compare tight with non-tight frames, and PPXA+ with M+SFBF."""
    effort = _TINY if tiny else _FULL
    picture = load_picture(image, paper="Barbara", default="ascent", size=512, tiny=tiny)
    truth = _most_textured(picture.pixels, effort.side)
    report = Report("Pustelnik, Pesquet and Chaux: PPXA+ with non-tight frames")
    report.pictures["original"] = truth
    for scenario in _SCENARIOS:
        weight = _compare_frames(report, scenario, truth, effort)
        _compare_solvers(report, scenario, centre(truth, effort.race_side), weight, effort)
    report.notes += [
        picture.note,
        f"The frames restore its most textured {effort.side}×{effort.side} window, blurred by a"
        f" {BLUR}×{BLUR} box, with τ chosen for the best SNR. The paper crops Barbara for Poisson"
        " noise and Straw for Laplace noise, and does not say where. It finds the non-tight frame"
        " better in both; its values are in figures only, and are not quoted here.",
        f"The solvers run on the central {effort.race_side}×{effort.race_side} of that window, with"
        " the non-tight frame. The error is the relative distance to the optimum. 'Tuned' has one"
        " step per term, from the same search as PPXA+ gets. The other rows have one primal and one"
        " dual step, whose product is near its bound; the published algorithm has a ratio of 1."
        " M+SFBF applies each operator twice as often per iteration.",
    ]
    return report


def _compare_frames(report: Report, scenario: _Scenario, truth: Tensor, effort: _Effort) -> float:
    """Add the table of Figure 1 or 2, and return the non-tight frame's best τ."""
    observed, name = scenario.observe(truth), scenario.noise.lower()
    table = Table(
        f"{scenario.noise} noise, {scenario.form} form",
        ["SNR, dB", "1000 τ", "lower bound", "upper bound"],
        {"degraded": [Value(snr(observed, truth)), None, None, None]},
    )
    report.pictures[f"{name}-degraded"] = observed
    frames = scenario.frames(observed).items()
    for kind, (label, frame) in zip(("tight", "non-tight"), frames, strict=True):

        def restore(weight: float, frame: Frame = frame) -> Tensor:
            problem = scenario.problem(observed, frame, weight)
            return solve(problem, PPXAPlus(scenario.step), iterations=effort.iterations).x

        best = tune(restore, truth, [scenario.weight], effort.trials)
        figures = best.snr, 1000 * best.weights[0], *frame.bounds(truth.shape[2:])
        table.rows[f"{kind}: {label}"] = [Value(figure) for figure in figures]
        report.pictures[f"{name}-{kind}"] = best.x
    report.tables.append(table)
    return best.weights[0]


def _compare_solvers(
    report: Report, scenario: _Scenario, truth: Tensor, weight: float, effort: _Effort
) -> None:
    """Give M+SFBF a fixed count of iterations, and find when PPXA+ is as close to the optimum."""
    observed, count = scenario.observe(truth), effort.race_iterations
    _, frame = scenario.frames(observed).values()

    def copies(number: int) -> Problem:
        return scenario.problem(observed.expand(number, -1, -1, -1), frame, weight)

    optimum = find_optimum(copies(1), effort.optimum_iterations)
    race = Race(copies, optimum.x, count)
    ours = race.search(PPXAPlus, effort.search_factors)
    # The blur and the box have norm 1, so this bounds the norm of all the operators stacked.
    upper = frame.bounds(truth.shape[2:])[1]
    norm = math.sqrt(2 * upper + 1 if scenario.form == "synthesis" else 2 + upper)
    dual_steps = 0.9 / norm / torch.tensor(STEP_RATIOS).sqrt()
    by_ratio = race.errors(MSFBF(eta=dual_steps.expand(3, -1)), len(STEP_RATIOS))
    rivals = {"M+SFBF, tuned": best_trial(race.search(MSFBF, effort.search_factors))}
    rivals |= {
        f"M+SFBF, step ratio {ratio:,}": errors
        for ratio, errors in zip(STEP_RATIOS, by_ratio, strict=True)
    }
    table = Table(
        f"{scenario.noise} noise: PPXA+ against {count} iterations of M+SFBF",
        ["error left, %", "PPXA+ iterations", "× iterations"],
        {"PPXA+, tuned": [Value(100 * float(best_trial(ours)[-1])), None, None]},
    )
    for label, errors in rivals.items():
        left = float(errors[-1])
        needed = iterations_to_reach(ours, left)
        if needed is None:
            table.rows[label] = [Value(100 * left), None, None]
            report.notes.append(f"With {scenario.noise} noise, '{label}' ends ahead of PPXA+.")
        else:
            gain = Value(count / needed, PUBLISHED_SLOWDOWN)
            table.rows[label] = [Value(100 * left), Value(needed), gain]
    report.tables.append(table)
    report.notes.append(
        f"With {scenario.noise} noise, the optimum moved by {100 * optimum.drift:.2g}% over the"
        " second half of the iterations that found it."
    )
    curves = {
        "PPXA+, tuned": best_trial(ours),
        "M+SFBF, tuned": rivals["M+SFBF, tuned"],
        "M+SFBF, as published": by_ratio[0],
    }
    report.plots[f"{scenario.noise.lower()}-convergence"] = Plot(
        f"{scenario.noise} noise, {scenario.form} form",
        "iteration",
        "relative distance to the optimum",
        {label: errors.tolist() for label, errors in curves.items()},
        log_x=True,
        log_y=True,
    )


def _most_textured(pixels: Tensor, side: int) -> Tensor:
    """Return the window, on a lattice of a quarter of its side, that varies most once blurred."""
    side = min(side, *pixels.shape[2:])
    variation = Gradient()(_blur()(pixels)).abs().sum(2)
    scores = avg_pool2d(variation, side, stride=side // 4)[0, 0]
    top, left = (side // 4 * index for index in divmod(int(scores.argmax()), scores.shape[1]))
    return pixels[..., top : top + side, left : left + side]


def _blur() -> Convolution:
    return Convolution(torch.full((BLUR, BLUR), BLUR**-2))
