"""Fit the classical rule by gradient descent through the solver, and rewrite `rule.json`.

python train/fit_rule.py IMAGES --form analysis
python train/fit_rule.py IMAGES --form synthesis
"""

import argparse
import json
from pathlib import Path

import torch
from samples import draw_batch
from torch import Tensor

import unrolled_prox as up
from unrolled_prox._atomic import replacing
from unrolled_prox.methods import rule as rule_module
from unrolled_prox.methods.normalised import FEATURES
from unrolled_prox.methods.rule import NUMBERS, Rule
from unrolled_prox.training.datasets import from_folder
from unrolled_prox.training.loop import fit
from unrolled_prox.training.optimiser import Optimisation
from unrolled_prox.training.seeding import generator

RULE_FILE = Path(rule_module.__file__).with_name("rule.json")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", help="a folder of clean images, at least 160 pixels wide")
    parser.add_argument("--form", choices=["analysis", "synthesis"], default="analysis")
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--run", default="runs/rule", help="the folder for checkpoints")
    arguments = parser.parse_args()
    images = from_folder(arguments.images)
    rule = Rule(arguments.form).requires_grad_()
    # The synthesis form serves Douglas-Rachford and MSIST, which deblur under Gaussian noise.
    tasks = {"noise_odds": {"gaussian": 1.0}, "masked_share": 0}
    tasks = tasks if arguments.form == "synthesis" else {}

    def loss(rule: Rule, step: int) -> Tensor:
        rng = generator(0, step)
        batch = draw_batch(rng, images, 4, 64, synthetic_share=0.03, **tasks)
        problem, start = rule(batch.observation)
        # A varying count keeps the rule from relying on one early stop.
        return batch.loss(up.solve(problem, start=start, iterations=int(rng.integers(8, 17))).x)

    optimisation = Optimisation(arguments.steps, learning_rate=0.02, clip=0.3)
    fit(rule, loss, Path(arguments.run) / arguments.form, optimisation)
    rules = json.loads(RULE_FILE.read_text())
    rules[arguments.form] = {
        name: {
            key: round(value, 3) for key, value in zip((*FEATURES, "constant"), row, strict=True)
        }
        for name, row in zip(NUMBERS, rule.table.tolist(), strict=True)
    }
    with replacing(RULE_FILE) as temporary:
        temporary.write_text(json.dumps(rules, indent=1) + "\n")


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
