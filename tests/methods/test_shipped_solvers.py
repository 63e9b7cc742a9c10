"""The trained Douglas-Rachford and MSIST."""

import numpy as np
import pytest
import torch
from scipy import signal

import unrolled_prox as up
from tests.restoration.pictures import noisy, photograph, psnr
from unrolled_prox._config import load_config
from unrolled_prox.training.config import TrainingConfig

pytestmark = pytest.mark.parametrize("solver", ["douglas-rachford", "msist"])


@torch.no_grad()
def test_it_beats_the_fixed_solver(solver):
    clean, noise = torch.tensor(photograph(96, 96)).float()[None, None], up.Gaussian(4.0)
    models, gains = (up.Model.shipped(solver), up.Model(solver, 16)), []
    for psf in (torch.eye(7) / 7, torch.ones(5, 5) / 25, torch.ones(1, 1)):
        observed = noise.sample(up.Convolution(psf)(clean), torch.Generator().manual_seed(0))
        trained, fixed = (psnr(m(observed, psf, noise).numpy(), clean.numpy()) for m in models)
        gains.append(trained - fixed)
    assert min(gains) > 0 and np.mean(gains) > 0.7


def test_filling_in_keeps_its_gain_at_open_borders(solver):
    """Behind a mask, a wide blur and little noise are where its steps would be least exact."""
    psf, whole = np.ones((9, 9)) / 81, photograph(72, 72)
    observed, model = noisy(signal.convolve(whole, psf, "valid"), 0.6), up.Model.shipped(solver)
    trained, fixed = (
        psnr(up.restore(observed, psf, noise=up.Gaussian(0.6), method=m), whole[4:-4, 4:-4])
        for m in (model, up.Model(solver, model.config["layers"]))
    )
    assert trained > fixed + 0.3


@torch.no_grad()
def test_a_filled_model_reads_nothing_under_its_mask(solver):
    observed = torch.tensor(photograph(16, 16)).float()[None, None]
    mask = torch.rand(16, 16, generator=torch.Generator().manual_seed(0)) > 0.2
    model, noise = up.Model(solver, 1, filled=True), up.Gaussian(2.0)
    results = [model(observed.where(mask, v), None, noise, mask=mask) for v in (0, torch.nan)]
    assert torch.equal(*results)
    assert torch.equal(model(observed, None, noise), up.Model(solver, 1)(observed, None, noise))


def test_its_config_builds_it(solver):
    recipe = load_config(f"shipped-{solver}", TrainingConfig)
    assert recipe.model.build().config == up.Model.shipped(solver).config
