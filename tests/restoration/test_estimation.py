import io

import numpy as np
import pytest
import torch
from PIL import Image

import unrolled_prox as up
from tests.restoration.pictures import (
    blocks,
    blurred,
    colour_photograph,
    counted,
    gaussian,
    noisy,
    photograph,
    psnr,
    stars,
)
from tests.support import assert_prox, randn
from unrolled_prox.noise.estimation import estimate_noise
from unrolled_prox.noise.fidelities import Bounded, Saturated
from unrolled_prox.noise.speckle import Speckle

PSF = gaussian(1.5, 1.5)
CLEAN = photograph(192, 192)
SMOOTH = blurred(CLEAN, PSF)


def estimated(observed, name="auto", valid=None):
    spacing = (1,) * observed.ndim
    return up.diagnose(observed, noise=name, mask=valid, spacing=spacing, method="fitted").noise


@pytest.mark.parametrize(("scene", "sigma"), [(SMOOTH, 0.5), (SMOOTH, 10), (CLEAN, 25)])
def test_gaussian_noise(scene, sigma):
    noise = estimated(noisy(scene, sigma))
    assert isinstance(noise, up.Gaussian) and float(noise.sigma) == pytest.approx(sigma, rel=0.06)


@pytest.mark.parametrize("shape", [(4001,), (9, 50, 51), (2, 90, 90), (1, 3000)])
def test_any_shape(shape):
    observed = noisy(blurred(blocks(shape), gaussian(*[1] * len(shape))), 3)
    assert float(estimated(observed, "gaussian").sigma) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("name", ["auto", "poisson"])
@pytest.mark.parametrize("gain", [0.1, 5, 100])
def test_photon_noise(gain, name):
    noise = estimated(gain * counted(SMOOTH / gain), name)
    assert isinstance(noise, up.Poisson) and float(noise.gain) == pytest.approx(gain, rel=0.06)


@pytest.mark.parametrize("sky", [0, 20])
def test_photon_noise_of_stars(sky):
    noise = estimated(3 * counted(blurred(stars(192)[0], gaussian(2, 2)) + sky))
    # With no sky, only the stars' outskirts are smooth, and their few photons give a low gain.
    assert isinstance(noise, up.Poisson)
    assert float(noise.gain) == pytest.approx(3, rel=0.05 if sky else 0.2)


@pytest.mark.parametrize(("offset", "read_noise"), [(100, 3), (1000, 1), (0, 8)])
def test_a_camera_with_an_offset_and_read_noise(offset, read_noise):
    noise = estimated(noisy(2 * counted(SMOOTH / 2) + offset, read_noise))
    light = torch.tensor([30.0, 200.0])
    expected = 2 * light + read_noise**2
    torch.testing.assert_close(noise.variance(light + offset), expected, rtol=0.12, atol=0)


def test_laplace_noise():
    observed = SMOOTH + np.random.default_rng(0).laplace(0, 4, SMOOTH.shape)
    assert float(estimated(observed, "laplace").scale) == pytest.approx(4, rel=0.05)


def test_holes_padding_and_hot_pixels_do_not_mislead():
    observed, rng = noisy(SMOOTH, 4), np.random.default_rng(1)
    valid = rng.random(SMOOTH.shape) > 0.4
    cases = [
        estimated(observed * valid, valid=valid),
        estimated(np.pad(observed, 100)),
        estimated(np.where(rng.random(SMOOTH.shape) < 1e-3, 4000, observed)),
    ]
    assert [float(noise.sigma) for noise in cases] == pytest.approx([4] * 3, rel=0.12)


@pytest.mark.parametrize(
    "noise", [up.Gaussian(6.0), up.Poisson(8.0), up.Poisson(4.0, read_noise=5.0, offset=100.0)]
)
def test_auto_is_as_good_as_the_true_model(noise):
    clean = CLEAN[:128, :128] + getattr(noise, "offset", 0)
    observed = noise.sample(torch.tensor(blurred(clean, PSF)), torch.Generator().manual_seed(0))
    auto, true = (up.restore(observed.float(), PSF, noise=n) for n in ("auto", noise))
    assert psnr(auto, clean) > psnr(true, clean) - 0.15


@pytest.mark.parametrize("quality", [60, 90])
def test_a_jpeg_is_sharpened_and_its_blocks_are_not(quality):
    clean, file = colour_photograph(136), io.BytesIO()
    observed = noisy(blurred(clean, PSF[..., None]), 1.5).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(observed).save(file, "JPEG", quality=quality)
    cropped, clean = np.array(Image.open(file))[3:, 5:], clean[3:, 5:]
    assert psnr(up.restore(cropped, PSF, channel_axis=-1), clean) > psnr(cropped, clean) + 1


def test_a_camera_samples_with_its_stated_variance():
    noise = up.Poisson(2.0, read_noise=3.0, offset=100.0)
    samples = noise.sample(torch.full((200_000,), 110.0), torch.Generator().manual_seed(0))
    assert float(samples.mean()) == pytest.approx(110, abs=0.05)
    assert float(samples.var()) == pytest.approx(2 * 10 + 3**2, rel=0.02)


def test_the_proxes_of_a_camera_and_of_saturation():
    observed = 10 + 2 * randn(2, 1, 6)
    fidelity = up.Poisson(2.0, 0.5, read_noise=1.0, offset=6.0).fidelity(observed)
    assert_prox(fidelity, 10 + 3 * randn(2, 1, 6, seed=1), 0.7)
    saturated = Saturated(fidelity, observed > 9, observed - 0.5)
    assert_prox(saturated, 10 + 3 * randn(2, 1, 6, seed=1), 0.7)


def test_the_prox_of_a_bounded_data_term():
    observed = 10 + 2 * randn(2, 1, 6)
    bounded = Bounded(up.Gaussian(2.0).fidelity(observed), Speckle(0.2).fidelity(observed))
    assert_prox(bounded, 10 + 3 * randn(2, 1, 6, seed=1), 0.7)


@pytest.mark.parametrize("step", [2, 5, 7])
def test_the_noise_is_read_on_a_sparse_grid_of_any_step(step):
    image = np.random.default_rng(step).normal(0, 0.1, (1, 48 * step, 48 * step))
    valid = np.zeros(image.shape, bool)
    valid[:, 1::step, ::step] = True
    (found,) = estimate_noise([image * valid], valid)
    assert found.noise.law.sigma == pytest.approx(0.1, rel=0.1)
