"""Fine-tuning on noisy images alone, beside fine-tuning with their truth.

    python benchmarks/self_supervised.py [lattice] [fibres] [--steps 300]

Both train on sixteen simulated 128² images, and are scored on eight others.
"""

import argparse
import tempfile

import numpy as np
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox.io import read_psf
from unrolled_prox.training.scenes import random_scene

SIDE, TRAINING, TEST = 128, 16, 8


def lattice(rng: np.random.Generator) -> np.ndarray:
    """Columns of atoms in a strained crystal with vacancies, as in an electron microscope."""
    angle = rng.uniform(0, np.pi) + np.array([0, np.pi / 3])
    basis = 7.0 * np.stack([np.cos(angle), np.sin(angle)], 1)
    sites = np.mgrid[-20:21, -20:21].reshape(2, -1).T @ basis + SIDE / 2
    sites += np.sin(sites[:, ::-1] / 30 + rng.uniform(0, 6, 2)) + rng.normal(0, 0.1, sites.shape)
    weights = rng.choice([0, 1, 1.6], len(sites), p=[0.04, 0.9, 0.06])
    rows, columns = (np.exp(-((np.arange(SIDE)[:, None] - s) ** 2) / 3) for s in sites.T)
    return 0.1 + 0.55 * (rows * weights) @ columns.T


def fibres(rng: np.random.Generator) -> np.ndarray:
    """Fluorescent filaments on a faint ground."""
    return 0.03 + random_scene(rng, (SIDE, SIDE), "filaments").numpy()


# The scenes, their PSF, and the photons at white.
TASKS = {"lattice": (lattice, None, 12), "fibres": (fibres, "gaussian:1.2", 150)}


def report(name: str, steps: int) -> None:
    draw, spec, photons = TASKS[name]
    rng, psf = np.random.default_rng(0), spec and read_psf(spec)
    clean = [photons * draw(rng) for _ in range(TRAINING + TEST)]
    seen = [rng.poisson(x if psf is None else ndimage.convolve(x, psf)) for x in clean]
    clean, seen = np.array(clean, "f4"), np.array(seen, "f4")
    methods = {"classical": "classical", "shipped": "learned"}
    for label, truth in (("noisy images alone", None), ("with the truth", clean[:TRAINING])):
        with tempfile.TemporaryDirectory() as folder:
            methods[label] = up.fine_tune(
                truth, psf, observed=seen[:TRAINING], output=folder, steps=steps, progress=False
            )
    results = {"observed": seen[TRAINING:]}
    results |= {k: up.restore(seen[TRAINING:], psf, method=m) for k, m in methods.items()}
    for label, result in results.items():
        errors = ((result - clean[TRAINING:]) ** 2).mean((1, 2))
        print(f"{name:8} {label:20} {np.mean(10 * np.log10(photons**2 / errors)):.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    for name in options.tasks:
        report(name, options.steps)


if __name__ == "__main__":
    main()
