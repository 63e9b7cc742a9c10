"""Table 2 of Dupé, Fadili and Starck, "Deconvolution under Poisson noise using exact data fidelity
and synthesis or analysis sparsity priors"."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..frames.base import Frame
from ..frames.curvelets import Curvelets
from ..functions.anscombe import AnscombeFidelity
from ..functions.box import NonNegative
from ..functions.fidelity import Fidelity
from ..functions.gaussian import GaussianFidelity
from ..functions.l1 import L1
from ..functions.poisson import PoissonFidelity
from ..operators.convolution import Convolution
from ..solvers.cross_validation import Freedom, count_coefficients, cross_validate, score
from ..solvers.driver import Solution, solve
from ..solvers.nested_ppxa import ProxFA, ProxFS
from ..solvers.ppxa_plus import PPXAPlus
from ..solvers.problem import Form, Problem
from ..solvers.richardson_lucy import RichardsonLucy
from .pictures import load_picture
from .report import Plot, Report, Table, Value

PEAKS = (5, 30, 100, 255)
PICTURED_PEAK = 30
# The paper's mean absolute errors on Saturn. They are only ever printed.
PUBLISHED = {
    "NaiveG": (0.70, 1.27, 3.24, 7.48),
    "StabG": (1.14, 6.62, 26.73, 80.45),
    "PPXA+, analysis": (0.34, 4.22, 23.40, 73.83),  # PIDAL-FA
    "PPXA+, synthesis": (0.24, 1.41, 12.46, 49.36),  # PIDAL-FS
    "Prox-FA": (0.42, 2.35, 7.88, 21.02),
    "Prox-FS": (0.25, 2.09, 7.31, 18.78),
}
# Together these hold a run to a few minutes.
LARGEST_SIDE = 256
PIXELS_IN_ALL_DRAWS = 2 * 128**2


def _poisson(counts: Tensor, sky: float) -> Fidelity:
    return PoissonFidelity(counts, 1.0, sky)


def _anscombe(counts: Tensor, sky: float) -> Fidelity:
    return AnscombeFidelity(counts, 1.0, sky)


def _gaussian(counts: Tensor, sky: float) -> Fidelity:
    return GaussianFidelity(counts - sky, _noise_level(counts))


def _noise_level(counts: Tensor) -> Tensor:
    return counts.flatten(1).mean(1).clamp_min(1e-3).sqrt()


class _Model(NamedTuple):
    fidelity: Callable[[Tensor, float], Fidelity]
    form: Form
    freedom: Freedom


MODELS = {
    "NaiveG": _Model(_gaussian, "synthesis", "count"),
    "StabG": _Model(_anscombe, "synthesis", "count"),
    "PPXA+, analysis": _Model(_poisson, "analysis", "probe"),
    "PPXA+, synthesis": _Model(_poisson, "synthesis", "probe"),
}
NESTED = {"Prox-FA": ("PPXA+, analysis", ProxFA), "Prox-FS": ("PPXA+, synthesis", ProxFS)}


class _Choice(NamedTuple):
    """The weight that a rule chose for each draw, in units of 1/√(mean count), and its result."""

    strength: Tensor
    x: Tensor


@dataclass(frozen=True)
class Experiment:
    """Several noisy draws of one blurred image, and the methods that restore them.

    Attributes:
        truth: The light above the sky, which is what the methods estimate and keep positive.
        lowpass: The lowpass's share of the penalty.
        sky: A flat level in the counts, in photons, which every method is told.
    """

    truth: Tensor
    counts: Tensor
    blur: Convolution
    frame: Frame
    strengths: tuple[float, ...]
    iterations: int
    lowpass: float = 0.0
    sky: float = 0.0

    def errors(self, x: Tensor) -> Tensor:
        """Return the mean absolute error of each draw, over any leading axes."""
        return (x - self.truth).abs().flatten(-3).mean(-1)

    def problem(self, model: _Model, strength: float | Tensor) -> Problem:
        data = model.fidelity(self.counts, self.sky) @ self.blur
        penalty = L1(strength / _noise_level(self.counts), lowpass=self.lowpass) @ self.frame
        return Problem(data, penalty, NonNegative(), form=model.form)

    def scan(self, model: _Model) -> dict[str, _Choice]:
        """Solve at every strength, and return what each rule chooses."""
        estimates, counted = {}, {}

        def record(strength: float, solution: Solution) -> None:
            # The paper scores every method, the Gaussian one too, as photon counts.
            as_counts = self.problem(model._replace(fidelity=_poisson), strength)
            estimates[strength] = solution.x
            counted[strength] = score(
                as_counts, solution.x, count_coefficients(as_counts, solution)
            )

        validated = cross_validate(
            lambda strength: self.problem(model, strength),
            self.strengths,
            PPXAPlus(step=3.0),
            freedom=model.freedom,
            iterations=self.iterations,
            callback=record,
        )
        strengths, stacked = torch.tensor(list(estimates)), torch.stack(list(estimates.values()))

        def least(scores: Tensor) -> _Choice:
            index = scores.argmin(0)
            return _Choice(strengths[index], stacked[index, torch.arange(len(index))])

        choices = {
            "best": least(self.errors(stacked)),
            "count": least(torch.stack([*counted.values()])),
        }
        if model.freedom == "probe":
            choices["probe"] = _Choice(validated.weight, validated.x)
        return choices

    def richardson_lucy(self) -> Tensor:
        """Return each draw's iterate of least error."""
        iterates: list[Tensor] = []
        problem = Problem(_poisson(self.counts, self.sky) @ self.blur)
        solve(
            problem,
            RichardsonLucy(),
            iterations=self.iterations,
            callback=lambda _, x: iterates.append(x),
        )
        stacked = torch.stack(iterates)
        return stacked[self.errors(stacked).argmin(0), torch.arange(len(self.counts))]


def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Restore a 7×7 box blur at four peak intensities, with curvelets."""
    picture = load_picture(image, paper="Saturn", size=128, tiny=tiny)
    pixels = picture.pixels
    for axis in (2, 3):
        side = min(pixels.shape[axis], LARGEST_SIDE)
        pixels = pixels.narrow(axis, (pixels.shape[axis] - side) // 2, side)
    draws = 1 if tiny else min(max(PIXELS_IN_ALL_DRAWS // pixels.numel(), 1), 10)
    strengths = (2.0, 0.25) if tiny else tuple(2.0**power for power in range(1, -5, -1))
    iterations = 3 if tiny else 40
    blur, frame = Convolution(torch.ones(7, 7) / 49), Curvelets(levels=3)
    generator = torch.Generator().manual_seed(0)
    report = Report("Dupé, Fadili and Starck, Table 2: Poisson deconvolution with curvelets")
    at_paper: dict[str, list[Value]] = defaultdict(list)
    at_best: dict[str, list[Value]] = defaultdict(list)
    rules: dict[str, list[Value]] = defaultdict(list)
    for column, peak in enumerate(PEAKS):
        truth = pixels * (peak / pixels.max().clamp_min(1e-3))
        counts = torch.poisson(blur(truth).clamp_min(0).expand(draws, -1, -1, -1), generator)
        experiment = Experiment(truth, counts, blur, frame, strengths, iterations)
        scans = {name: experiment.scan(model) for name, model in MODELS.items()}
        chosen = {name: scan["count"].x for name, scan in scans.items()}
        for name, (twin, solver) in NESTED.items():
            problem = experiment.problem(MODELS[twin], scans[twin]["count"].strength)
            solution = solve(
                problem, solver(), iterations=iterations, history=peak == PICTURED_PEAK
            )
            chosen[name] = solution.x
            if solution.history is not None:
                report.plots[f"{problem.form}-objective"] = _decay(name, problem, solution.history)
        best = {"Richardson-Lucy": experiment.richardson_lucy()}
        best |= {name: scan["best"].x for name, scan in scans.items()}
        for name, x in chosen.items():
            at_paper[name].append(
                Value(float(experiment.errors(x).mean()), PUBLISHED[name][column])
            )
        for name, x in best.items():
            at_best[name].append(Value(float(experiment.errors(x).mean())))
        for label, figure in _rule_figures(experiment, scans).items():
            rules[label].append(Value(figure))
        if peak == PICTURED_PEAK:
            shown = {
                "original": truth,
                "observed": counts,
                "Richardson-Lucy": best["Richardson-Lucy"],
            }
            shown |= {name: chosen[name] for name in ("NaiveG", "StabG", *NESTED)}
            report.pictures = {name.lower(): x[0] * (255 / peak) for name, x in shown.items()}
    columns = [f"peak {peak}" for peak in PEAKS]
    report.tables = [
        Table("Mean absolute error, with the weight from equation 14", columns, dict(at_paper)),
        Table("Mean absolute error, with the best weight or iteration", columns, dict(at_best), 3),
        Table("The cross-validated weight against the best one", columns, dict(rules)),
    ]
    height, width = pixels.shape[2:]
    report.notes = [
        picture.note,
        f"Means of {draws} draws (the paper: 10) on {height}×{width} pixels, with {iterations}"
        " iterations per solve. The weights tried are powers of two from"
        f" {min(strengths):g} to {max(strengths):g}, over the root of the mean count. The lowpass"
        " is not penalised. The baselines are in synthesis form.",
        "PPXA+ scans the weights, and Prox-FA and Prox-FS solve afresh at the chosen one. The"
        " values beside PPXA+ are those of PIDAL, an ADMM for the same two problems. Solvers of one"
        " problem agree once they converge, which the published rows do not. In synthesis form ours"
        " still differ by a few percent after these iterations.",
    ]
    return report


def _rule_figures(experiment: Experiment, scans: dict[str, dict[str, _Choice]]) -> dict[str, float]:
    """Return each rule's weight and error, as ratios to the best."""
    figures = {}
    for name, _ in NESTED.values():
        best = scans[name]["best"]
        for rule, label in (("count", "equation 14"), ("probe", "probe")):
            choice, row = scans[name][rule], f"{MODELS[name].form}, {label}"
            ratio = (choice.strength / best.strength).log().mean().exp()
            figures[f"{row}: weight / best"] = float(ratio)
            errors = experiment.errors(choice.x).mean() / experiment.errors(best.x).mean()
            figures[f"{row}: error / best"] = float(errors)
    return figures


def _decay(name: str, problem: Problem, history: Tensor) -> Plot:
    """Plot a nested solver's objective beside that of PPXA+."""
    direct = solve(problem, PPXAPlus(step=3.0), iterations=len(history), history=True).history
    assert direct is not None
    curves = {name: history[:, 0].tolist(), "PPXA+": direct[:, 0].tolist()}
    return Plot(
        f"The {problem.form} form at peak {PICTURED_PEAK}", "iteration", "objective", curves
    )
