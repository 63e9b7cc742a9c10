"""What training gains over a tuned fixed solver, and what MSIST's α gains by itself.

    python benchmarks/learned_scalars.py TRAINING_IMAGES TEST_IMAGES [--plot alpha.png]

The fixed solver is the same model with its layers tied. "Default" has the numbers of the default
rule. "Tuned" has its step sizes, relaxation, thresholds per subband and α fitted on the network's
own batches. They are fitted again for a longer run, and "best" is whichever of the three does best
on the test images, after any number of iterations.
"""

import argparse
import dataclasses
from pathlib import Path

import torch
from torch import Tensor

import unrolled_prox as up
from unrolled_prox._config import load_config
from unrolled_prox.imaging.forward import Instrument
from unrolled_prox.methods.normalised import normalise
from unrolled_prox.operators.grid import Grid
from unrolled_prox.solvers.subband_bounds import floored, inband_alpha
from unrolled_prox.training.config import TrainingConfig
from unrolled_prox.training.datasets import centre_crop, from_folder
from unrolled_prox.training.degradations import Sample
from unrolled_prox.training.loop import fit
from unrolled_prox.training.metrics import psnr
from unrolled_prox.training.seeding import generator
from unrolled_prox.training.task import WHITE, Task

CONFIGS = Path(__file__).parents[1] / "configs"
SOLVERS = {"ppxa": "PPXA+", "douglas-rachford": "Douglas-Rachford", "msist": "MSIST"}
LAYERS, LONGER, LONGEST = 8, 32, 64
ALPHA_LAYERS = (2, 4, 8)
# A few dozen numbers need only a short run. The box is the MSIST paper's blur.
ALPHA_RUN = ["optimisation.steps=100", "optimisation.learning_rate=0.08", "data.crop=96"]
ALPHA_TASKS = {"random": [], "box9": ["degradation.psf=box:9", "degradation.level=0.56"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("training", help="a folder of clean images")
    parser.add_argument("test", help="a folder of other clean images")
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--alpha", nargs="*", choices=ALPHA_TASKS, default=list(ALPHA_TASKS))
    parser.add_argument("--plot", type=Path, help="a picture of α, for the last task of --alpha")
    parser.add_argument("--runs", type=Path, default="runs/learned-scalars", help="to resume from")
    parser.add_argument("--set", nargs="+", default=[], help="overrides of the configs")
    args = parser.parse_args()

    def trial(name: str, *overrides: str) -> Trial:
        settings = [f"data.folder={args.training}", *overrides, *args.set]
        config = load_config(CONFIGS / f"train-{name}.yaml", TrainingConfig, settings)
        return Trial(config, args.test)

    if args.solvers:
        fixed = [f"default, {LAYERS} iterations", f"tuned, {LAYERS}", f"best of up to {LONGEST}"]
        scalars = [f"scalars, {LAYERS} layers", "over tuned", "iterations worth"]
        heading(["solver", *fixed, *scalars, "shipped", "over best", "images won"])
    for name in args.solvers:
        row([SOLVERS[name], *compare(trial(name), args.runs / name)])
    if args.alpha:
        heading(["blur", "layers", "computed α", "learned α", "gain", f"computed α, {LONGEST}"])
    for name in args.alpha:
        own = trial("msist", *ALPHA_RUN, *ALPHA_TASKS[name])
        models = alpha_alone(own, name, args.runs / f"alpha-{name}")
        if args.plot:
            plot_alpha(models, own.samples[0], args.plot)


class Trial:
    """A config's batches to train on, and the middle 256² of each test image under its blurs."""

    def __init__(self, config: TrainingConfig, test_folder: str) -> None:
        self.config, self.task = config, Task(config, 2)
        self.samples = [
            self.task.degrader(generator(1, index), WHITE * centre_crop(image, (256, 256)))
            for index, image in enumerate(from_folder(test_folder))
        ]

    def trained(self, model: up.Model, folder: Path, share: float = 1.0) -> up.Model:
        full = self.config.optimisation
        run = dataclasses.replace(full, steps=max(int(full.steps * share), 1))
        fit(model, self.task.loss, folder, run, progress=False)
        return model

    @torch.no_grad()
    def scores(self, model: up.Model) -> Tensor:
        """Return the PSNR of each image."""
        pairs = ((self.task.restored(model, s), s.clean) for s in self.samples)
        return torch.tensor([psnr(x, clean, WHITE) for x, clean in pairs])

    @torch.no_grad()
    def curve(self, tied: up.Model) -> Tensor:
        """Return a fixed solver's PSNR after each iteration, of shape `(iteration, image)`."""
        model, columns, iterates = with_layers(tied, LONGEST), [], []
        with model.network.solver.register_forward_hook(lambda _, __, out: iterates.append(out.x)):
            for sample in self.samples:
                instrument = Instrument.of(sample.psf, 2, "periodic")
                observation = normalise(sample.observed, instrument, up.Gaussian(sample.level))
                model.estimate(observation)
                estimates = map(observation.in_data_units, iterates)
                columns.append([psnr(x, sample.clean, WHITE) for x in estimates])
                iterates.clear()
        return torch.tensor(columns).T


def compare(trial: Trial, runs: Path) -> list[str]:
    """Train the network and the fixed solvers, and return a row of the table."""
    solver = trial.config.model.solver
    learned = trial.scores(trial.trained(up.Model(solver, LAYERS), runs / "network")).mean()
    fixed = trial.trained(up.Model(solver, LAYERS, tied=True), runs / "fixed")
    longer = trial.trained(with_layers(fixed, LONGER), runs / "longer", LAYERS / LONGER)
    tunings = (up.Model(solver, LAYERS, tied=True), fixed, longer)
    curves = torch.stack([trial.curve(model) for model in tunings])
    means, shipped = curves.mean(2), trial.scores(up.Model.shipped(solver))
    (untuned, tuned, _), best = means[:, LAYERS - 1], curves.flatten(0, 1)[means.argmax()]
    reached = (means.amax(0) >= learned).nonzero()
    return [
        *(f"{value:.2f}" for value in (untuned, tuned, best.mean(), learned)),
        f"{learned - tuned:+.2f}",
        f"{reached[0].item() + 1}" if len(reached) else f"over {LONGEST}",
        f"{shipped.mean():.2f}",
        f"{(shipped - best).mean():+.2f}",
        f"{(shipped > best).sum()} of {len(best)}",
    ]


def alpha_alone(trial: Trial, name: str, runs: Path) -> list[up.Model]:
    """Train nothing but α, print a row for each depth, and return the networks."""
    computed, models = trial.curve(up.Model("msist", 1, tied=True)).mean(1), []
    for layers in ALPHA_LAYERS:
        # How loose the bound is depends on the PSF, so with many, α's factors must know which.
        is_varied = trial.config.degradation.psf == "random"
        others = ["step", "relaxation", "threshold"]
        model = up.Model("msist", layers, freeze=others, conditioned=is_varied)
        models.append(trial.trained(model, runs / str(layers)))
        before, after = computed[layers - 1], trial.scores(model).mean()
        figures = f"{before:.2f}", f"{after:.2f}", f"{after - before:+.2f}", f"{computed[-1]:.2f}"
        row([name, str(layers), *figures])
    return models


def plot_alpha(models: list[up.Model], sample: Sample, path: Path) -> None:
    """Draw each layer's α for this sample's PSF, beside the bound that MSIST computes."""
    import matplotlib.pyplot as plt

    grid = Grid.of(sample.clean)
    blur, frame = up.Convolution(sample.psf).on(grid), models[0].rule.frame.on(grid)
    levels = [a.flatten() for a in floored(inband_alpha(blur, frame, sample.clean)).arrays]
    bound, edges = torch.cat(levels), torch.tensor([0, *map(len, levels)]).cumsum(0) - 0.5
    names = [*(f"level {level}" for level in range(1, len(levels))), "low"]
    figure, axes = plt.subplots(1, len(models), figsize=(11, 3.8), sharey=True, layout="tight")
    for axis, model in zip(axes, models, strict=True):
        noise = up.Gaussian(sample.level)
        factors = model.learned_factors(sample.observed, sample.psf, noise)["alpha"][:, 0]
        axis.stairs(bound, torch.arange(len(bound) + 1) - 0.5, baseline=None, color="k")
        for layer, factor in enumerate(factors):
            colour = plt.get_cmap("viridis")(0.9 * layer / (len(factors) - 1))
            axis.plot(bound * factor, ".", color=colour)
        first, *_, last = axis.lines
        axis.legend([*axis.patches, first, last], ["computed bound", "first layer", "last layer"])
        axis.set_xticks((edges[1:] + edges[:-1]) / 2, names)
        axis.set(title=f"{len(factors)} layers", xlabel="subband", yscale="log")
    axes[0].set_ylabel("α")
    figure.savefig(path, dpi=90)


def with_layers(tied: up.Model, layers: int) -> up.Model:
    model = up.Model(**tied.config | {"layers": layers})
    model.load_state_dict(tied.state_dict())
    return model


def heading(cells: list[str]) -> None:
    print()
    row(cells)
    row(["---"] * len(cells))


def row(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
