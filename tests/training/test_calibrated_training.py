"""The calibrated rule, trained on simulations and on a user's stacks."""

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import unrolled_prox as up
from tests.restoration.pictures import blurred, counted, gaussian
from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.specimens import KINDS

PSF = gaussian(0.6, 0.8, 0.8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulation_is_its_truth_blurred(kind):
    observed, psf, _, truth, zero, _ = KINDS[kind](np.random.default_rng(1))
    inside = tuple(slice(n // 3, -n // 3) for n in truth.shape)
    expected = fftconvolve(truth - zero, psf / psf.sum(), "same")[inside]
    assert (observed - zero)[inside].mean() == pytest.approx(expected.mean(), rel=0.15)


def test_the_shipped_config_trains_every_group(tmp_path):
    changes = ["model.layers=2", "simulations=[sky]", "optimisation.steps=2", "batch_size=1"]
    model = up.train("calibrated", output=tmp_path, overrides=changes, progress=False)
    loaded, network = up.Model.load(tmp_path / "model.safetensors"), model.network
    for part in (model.rule, network.step, network.relaxation, network.thresholds.factors):
        assert part.table.abs().max() > 0
    assert torch.equal(loaded.rule.table, model.rule.table)


@pytest.mark.parametrize("has_truth", [True, False])
def test_it_is_fine_tuned_on_stacks(tmp_path, has_truth):
    rng = np.random.default_rng(80)
    clean = [200 * random_scene(rng, (10, 16, 16), "cells").numpy()[None] + 2 for _ in range(2)]
    observed = [counted(blurred(scene[0], PSF))[None] for scene in clean]
    options = {"noise": up.Poisson(1.0), "crop": (8, 16, 16), "steps": 1, "progress": False}
    model = up.fine_tune(
        clean if has_truth else None,
        PSF,
        observed=observed,
        calibrated=True,
        output=tmp_path,
        **options,
    )
    steps = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert steps["gradient_norm"][-1] > 0
    ours, shipped = (up.restore(observed[0][0], PSF, method=m) for m in (model, "calibrated"))
    assert np.linalg.norm(ours - shipped) < 0.05 * np.linalg.norm(shipped)
