import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.seeding import generator

EXAMPLES = Path(__file__).parents[1] / "examples"
SCENES = [random_scene(generator(index), (48, 48), "leaves").numpy() for index in range(3)]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_a_solver_as_a_layer_finds_the_blur(run):
    first, *_, last = re.findall(r"([\d.]+) dB, width ([\d.]+)", run("solver_as_layer.py"))
    assert float(last[0]) > float(first[0]) + 3
    assert float(last[1]) == pytest.approx(1.6, abs=0.2)


def test_training_thresholds_moves_nothing_else(run, tmp_path):
    (tmp_path / "clean").mkdir()
    for index, scene in enumerate(SCENES):
        np.save(tmp_path / "clean" / f"{index}.npy", scene)
    assert "layer 5" in run(
        "train_thresholds.py", tmp_path / "clean", tmp_path / "run", "--steps", 4
    )
    network = up.Model.load(tmp_path / "run" / "model.safetensors").network
    assert network.thresholds.factors.table.any()
    assert not network.step.table.any() and not network.relaxation.table.any()


def test_batch_inference_restores_every_image(run, tmp_path, device):
    noise = np.random.default_rng(0).normal(0, 0.01, (48, 48))
    observed = [ndimage.gaussian_filter(scene, 1.5) + noise for scene in SCENES]
    for index, image in enumerate(observed):
        np.save(tmp_path / f"{index}.npy", image)
    options = ["--psf", "gaussian:1.5", "--batch", 2, "--device", device]
    run("batch_inference.py", tmp_path, tmp_path / "out", *options)
    for index, scene in enumerate(SCENES):
        restored = np.load(tmp_path / "out" / f"{index}.npy")
        assert np.mean((restored - scene) ** 2) < 0.8 * np.mean((observed[index] - scene) ** 2)


def test_undersampled_fourier_data_agrees_with_an_independent_solver():
    example = runpy.run_path(str(EXAMPLES / "undersampled_fourier.py"))
    measured, y = example["measured"].numpy(), example["samples"][0].numpy()
    size, weight = example["SIZE"], example["WEIGHT"] * example["SIGMA"] ** 2

    # Chambolle and Pock's primal-dual algorithm for ½‖Ax − y‖² + weight·TV(x), in NumPy.
    x = ahead = np.zeros((size, size))
    p, q, tau = np.zeros_like(y), np.zeros((2, size, size)), 1.0
    sigma = 1 / (9 * tau)
    for _ in range(1500):
        p = (p + sigma * (np.fft.fft2(ahead, norm="ortho").ravel()[measured] - y)) / (1 + sigma)
        q[0, :-1] += sigma * np.diff(ahead, axis=0)
        q[1, :, :-1] += sigma * np.diff(ahead, axis=1)
        q /= np.maximum(1, np.hypot(*q) / weight)
        spectrum = np.zeros(size**2, complex)
        spectrum[measured] = p
        slope = np.fft.ifft2(spectrum.reshape(size, size), norm="ortho").real
        slope -= np.diff(q[0], axis=0, prepend=0) + np.diff(q[1], axis=1, prepend=0)
        x, ahead = x - tau * slope, x - 2 * tau * slope

    problem, solution = example["problem"], example["solution"]
    theirs = torch.tensor(x, dtype=torch.float32)[None, None]
    assert solution.converged and abs(problem(solution.x) / problem(theirs) - 1) < 2e-3
    assert (solution.x - theirs).square().mean().sqrt() < 0.001
    zero_filled, phantom = example["scanner"].adjoint(example["samples"]), example["phantom"]
    assert (solution.x - phantom).norm() < (zero_filled - phantom).norm() / 3


def test_a_fused_burst_beats_one_frame(run):
    one, fused = map(float, re.findall(r"([\d.]+) dB", run("burst.py")))
    assert fused > one + 3


def test_training_for_an_operator_pays_on_other_pictures(run, tmp_path):
    printed = run("train_operator.py", tmp_path / "run", "--steps", 20)
    untrained, trained = map(float, re.findall(r"([\d.]+) dB", printed))
    assert trained > untrained + 0.1
