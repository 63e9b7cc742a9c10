"""What learning one set of scalars per layer gains over a tuned fixed solver.

    python benchmarks/learned_scalars.py TRAINING_IMAGES TEST_IMAGES

The fixed solver is the same model with its layers tied. "Default" has the numbers of the default
rule. "Tuned" has its step sizes, relaxation, thresholds per subband and α fitted on the network's
own batches. They are fitted again for a longer run, and the iterations that the network is worth
are counted against whichever of the three does best on the test images.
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("training", help="a folder of clean images")
    parser.add_argument("test", help="a folder of other clean images")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--runs", type=Path, default="runs/learned-scalars", help="to resume from")
    parser.add_argument("--set", nargs="+", default=[], help="overrides of the configs")
    args = parser.parse_args()
    print(
        f"| solver | default, {LAYERS} iterations | tuned, {LAYERS} | best of up to {LONGEST} |"
        f" network, {LAYERS} layers | gain over tuned | images won | iterations worth |"
    )
    print("| --- " * 8 + "|")
    for name in args.solvers:
        overrides = [f"data.folder={args.training}", *args.set]
        config = load_config(CONFIGS / f"train-{name}.yaml", TrainingConfig, overrides)
        cells = compare(config, args.test, args.runs / name)
        print(f"| {SOLVERS[name]} |", " | ".join(cells), "|", flush=True)


def compare(config: TrainingConfig, test_folder: str, runs: Path) -> list[str]:
    """Train the network and the fixed solvers, and return a row of the table."""
    task, solver, full = Task(config, 2), config.model.solver, config.optimisation
    samples = [
        task.degrader(generator(1, index), WHITE * centre_crop(image, (256, 256)))
        for index, image in enumerate(from_folder(test_folder))
    ]
    default = up.Model(solver, LAYERS, tied=True)
    network, fixed = up.Model(solver, LAYERS), up.Model(solver, LAYERS, tied=True)
    fit(network, task.loss, runs / "network", full, progress=False)
    fit(fixed, task.loss, runs / "fixed", full, progress=False)
    longer = with_layers(fixed, LONGER)
    brief = dataclasses.replace(full, steps=max(full.steps // 4, 1))
    fit(longer, task.loss, runs / "longer", brief, progress=False)

    learned = scores(network, samples)[-1]
    tunings = (default, fixed, longer)
    curves = torch.stack([scores(with_layers(model, LONGEST), samples) for model in tunings])
    (untuned, tuned, _), best = curves[:, LAYERS - 1], curves.mean(2).amax(0)
    reached = (best >= learned.mean()).nonzero()
    return [
        *(f"{value:.2f}" for value in (untuned.mean(), tuned.mean(), best.max(), learned.mean())),
        f"{(learned - tuned).mean():+.2f}",
        f"{(learned > tuned).sum()} of {len(samples)}",
        f"{reached[0].item() + 1}" if len(reached) else f"over {LONGEST}",
    ]


def with_layers(tied: up.Model, layers: int) -> up.Model:
    model = up.Model(**tied.config | {"layers": layers})
    model.load_state_dict(tied.state_dict())
    return model


@torch.no_grad()
def scores(model: up.Model, samples: list[Sample]) -> Tensor:
    """Return the PSNR after each layer, of shape `(layer, image)`."""
    columns, iterates = [], []
    with model.network.solver.register_forward_hook(lambda _, __, out: iterates.append(out.x)):
        for sample in samples:
            instrument = Instrument.of(sample.psf, 2, "periodic")
            observation = normalise(sample.observed, instrument, up.Gaussian(sample.level))
            model.estimate(observation)
            estimates = map(observation.in_data_units, iterates)
            columns.append([psnr(x, sample.clean, WHITE) for x in estimates])
            iterates.clear()
    return torch.tensor(columns).T


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
