"""Train a network for an operator of your own, here a scanner that measures a third of the rows.

python examples/train_operator.py RUN_FOLDER [--steps 200]
"""

import argparse
from pathlib import Path

import pywt.data
import torch

import unrolled_prox as up

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", type=Path)
parser.add_argument("--steps", type=int, default=200)
args = parser.parse_args()

SIZE, noise = 48, up.Gaussian(2.0)
rows = torch.tensor([0, 1, 2, 3, 5, 8, 12, 15, 19, 26, 31, 34, 38, 41, 44, 46])
scanner = up.LinearMap(lambda x: torch.fft.fft2(x, norm="ortho")[:, :, rows], shape=(1, SIZE, SIZE))

# A small network from scratch. `up.fine_tune(images, scanner, ...)` starts from the shipped one.
config = {
    "model": {"layers": 4},
    "data": {"validation": 1},
    "degradation": {"level": noise.sigma},
    "optimisation": {"steps": args.steps, "learning_rate": 0.1},
}
images = [*pywt.data.ascent().reshape(2, 256, 512), *pywt.data.aero().reshape(2, 256, 512)]
up.train(config, images, operator=scanner, output=args.output, progress=False)

# Later, and on pictures that it never saw. The file is all that `restore` needs.
scenes = torch.tensor(pywt.data.camera()[96:288, 200:248]).float().reshape(4, 1, SIZE, SIZE)
samples = noise.sample(scanner(scenes), torch.Generator().manual_seed(0))
methods = {"untrained": up.Model(layers=4), "trained": args.output / "model.safetensors"}
for name, method in methods.items():
    error = up.restore(samples, scanner, noise=noise, method=method).detach() - scenes
    print(f"{name}: {10 * (255**2 / error.square().mean()).log10():.2f} dB")
