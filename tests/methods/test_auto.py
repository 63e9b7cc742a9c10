"""The choice of method follows the data smoothly, and each method can be named."""

import numpy as np
import pytest
import torch
from scipy import fft

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    clouds,
    counted,
    gaussian,
    noisy,
    photograph,
    psnr,
    stars,
)
from unrolled_prox.methods.linear import Linear
from unrolled_prox.methods.names import METHODS
from unrolled_prox.methods.points import bright_points
from unrolled_prox.noise.pixels import Pixels

PSF = gaussian(1.2, 1.2)


def mixture(*arguments, **options):
    return dict(up.diagnose(*arguments, **options).findings[0].mixture)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_restores_by_its_name(name):
    clean = photograph()
    observed = noisy(blurred(clean, PSF), 1.5)
    assert psnr(up.restore(observed, PSF, method=name), clean) > psnr(observed, clean) + 1


def test_a_star_that_brightens_turns_the_method_gradually():
    ground, star = noisy(blurred(photograph(), PSF), 3), np.pad(PSF, (28, 27))
    shares = [
        mixture(ground + flux * star, PSF, method="classical").get("classical, calibrated", 0)
        for flux in np.geomspace(5e3, 6e4, 40)
    ]
    assert (shares[0], shares[-1]) == (0, 1)
    assert np.abs(np.diff(shares)).max() <= 0.25


@pytest.mark.parametrize("column", [40, 67])  # The second is just outside.
def test_one_star_on_a_nebula_gets_the_calibrated_rule(column):
    glow = 2000 * clouds((72, 72), 3)
    glow[30, column] += 3e4
    observed = counted(blurred(glow, PSF))[:64, 3:67]
    observed[:, :9], observed[50, 20] = np.nan, np.nan
    assert mixture(observed, PSF) == {"classical, calibrated": 1}


@pytest.mark.parametrize(("ratio", "weight"), [(2.5, 0), (6, 1)])
def test_a_peak_counts_against_the_sharpest_pit_and_a_line_does_not(ratio, weight):
    scene = np.zeros((48, 48))
    scene[10, 10], scene[10, 30], scene[36] = ratio, -1, 20
    assert bright_points(Pixels(blurred(scene, PSF)[None]), PSF).weight == weight


def test_bright_detail_on_a_dark_sky_is_left_to_the_learned_model():
    observed = noisy(blurred(np.pad(photograph(68, 68)[40:, 40:], 18) + 10, PSF), 2)
    assert mixture(observed, PSF) == {"learned": 1}
    assert mixture(observed, PSF, method="classical") == {"classical, calibrated": 1}
    assert mixture(observed, PSF, spacing=(1, 2)) == {"classical, calibrated": 1}


@pytest.mark.parametrize(("holes", "share"), [(0.005, 1), (0.016, 0)])
def test_stars_with_many_holes_and_no_psf_go_to_a_method_that_fills_them(holes, share):
    observed = noisy(blurred(stars(faintest=300, brightest=3e3)[0], PSF), 3)
    mask = np.random.default_rng(0).random(observed.shape) > holes
    assert mixture(observed, mask=mask).get("classical, calibrated", 0) == share


def test_a_trial_gets_a_variance_with_holes_in_the_type_of_the_data(monkeypatch):
    types, call = set(), Linear.__call__

    def spied(self, view, run):
        types.add((view.values.dtype, view.noise.measured.dtype))
        return call(self, view, run)

    monkeypatch.setattr(Linear, "__call__", spied)
    observed = noisy(np.zeros((48, 48)), 3).astype(np.float32)
    up.diagnose(observed, variance=np.where(np.eye(48), np.inf, 9))
    assert types == {(torch.float32, torch.float32)}


def test_neighbouring_frames_get_one_look():
    scene = 3 * clouds((96, 96), 3)
    results = [up.restore(counted(scene, seed)) for seed in range(3)]
    roughness = [np.diff(result).std() for result in results]
    assert max(roughness) < 1.25 * min(roughness)


def test_a_faint_scene_is_tried_and_a_clear_one_is_not():
    assert "hidden pixels" in up.diagnose(counted(clouds((96, 96)))).reason
    assert mixture(noisy(photograph(96, 96), 10)) == {"learned": 1}


def test_a_blank_margin_does_not_hide_that_a_scene_is_faint():
    counts = counted(2 * clouds((96, 96)))
    for margin in [(30, 0), (0, 0)], [(0, 0), (0, 30)]:
        assert "hidden pixels" in up.diagnose(np.pad(counts, margin, constant_values=np.nan)).reason


def test_the_trial_keeps_what_a_filter_would_smear():
    scene = np.where(np.hypot(*np.mgrid[-48:48, -48:48]) < 30, 30.0, 0)
    observed = noisy(scene, 12)
    assert "hidden pixels" in up.diagnose(observed).reason
    assert (
        psnr(up.restore(observed), scene) > psnr(up.restore(observed, method="linear"), scene) + 2
    )


def test_the_linear_method_is_tikhonovs_filter(monkeypatch):
    monkeypatch.setattr(Linear, "suited_to", lambda *_: Linear((1.5,), 2.0))
    observed = noisy(np.full((64, 64), 100), 5).astype(float)
    result = up.restore(observed, PSF, method="linear", boundary="periodic", noise=up.Gaussian(5))
    transfer = fft.fft2(fft.ifftshift(np.pad(PSF, (28, 27))))
    steps = (2 * np.sin(np.pi * fft.fftfreq(64))) ** 2
    gain = transfer.conj() / (abs(transfer) ** 2 + (1.5**2 * (steps[:, None] + steps)) ** 2)
    np.testing.assert_allclose(result, fft.ifft2(fft.fft2(observed) * gain).real, atol=0.3)


def test_diagnose_shows_the_allowance_for_a_wrong_psf():
    observed = noisy(blurred(photograph(128, 128), gaussian(1.8, 1.8)), 1.5)
    assert "allowance for an inexact PSF" in str(up.diagnose(observed, gaussian(2.5, 2.5)))
    assert "allowance" not in str(up.diagnose(observed, gaussian(1.8, 1.8)))


def test_faint_tiles_show_no_seam():
    observed = noisy(np.linspace(0, 0.3, 160) * np.ones((32, 1)), 1)
    steps = abs(np.diff(up.restore(observed, method="linear", tile=(32, 40)))).mean(0)
    assert steps[39::40].max() < 3 * steps.mean()
