"""The noise's spectrum, against that of the filter or the compression which made it."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import blurred, counted, gaussian, noisy, photograph, stars
from unrolled_prox.noise.spectrum import RINGS, mean_power, power_on
from unrolled_prox.operators.grid import Grid

PSF = gaussian(1.7, 1.7)


def ring_powers(observed, valid, psf):
    (found,) = up.diagnose(observed, psf, mask=valid, noise="gaussian", method="fitted").findings
    return found.spectrum and found.noise.sigma**2 * np.array(found.spectrum)


@pytest.mark.parametrize(("width", "seed"), [(0.6, 21), (0.7, 22)])
def test_filtered_noise_has_the_power_of_its_filter(width, seed):
    kernel = gaussian(width, width)
    noise = blurred(noisy(np.zeros((160, 160)), 6, seed), kernel)
    powers = ring_powers(blurred(np.pad(stars(96, seed)[0], 32), PSF) + noise, None, PSF)
    taps = kernel.sum(0)
    along_diagonal = np.outer(RINGS, np.arange(len(taps)) - len(taps) // 2) * np.pi / 2**0.5
    truth = 36 * (np.cos(along_diagonal) @ taps) ** 4
    np.testing.assert_allclose(powers[:4], truth[:4], rtol=0.4)
    assert mean_power(powers) == pytest.approx(noise.var(), rel=0.25)


@pytest.mark.parametrize("sigma", [1, 12])
@pytest.mark.parametrize("psf", [None, PSF], ids=["sharp", "blurred"])
def test_white_noise_on_a_photograph_is_white(psf, sigma):
    scene = photograph(160, 160)
    observed = noisy(scene if psf is None else blurred(scene, psf), sigma, seed=23)
    assert ring_powers(observed, None, psf) is None


def test_masked_pixels_do_not_count():
    noise, valid = noisy(np.zeros((160, 160)), 1, seed=24), np.ones((160, 160), bool)
    noise[:, :90], valid[:, :90] = ndimage.gaussian_filter(noise, 0.7)[:, :90], False
    observed = noise + np.pad(blurred(stars(48)[0], PSF), 56)
    assert ring_powers(observed, None, None) is not None
    assert ring_powers(observed, valid, None) is None


def test_the_power_on_a_grid_is_interpolated_in_its_logarithm():
    powers = np.array([5, 4, 2.5, 1, 0.2, 0.05])
    found = power_on(Grid.of(torch.zeros(1, 1, 12, 10)), torch.tensor(powers)[None])
    frequency = 2 * np.hypot(np.fft.fftfreq(12)[:, None], np.fft.rfftfreq(10))
    truth = np.exp(np.interp(frequency, RINGS, np.log(powers)))
    np.testing.assert_allclose(found[0, 0], truth, rtol=1e-4)


def test_a_jpeg_shows_its_error():
    clean, file = blurred(photograph(160, 160), PSF).round().astype(np.uint8), io.BytesIO()
    Image.fromarray(clean).save(file, "JPEG", quality=45)
    decoded = np.asarray(Image.open(file), np.float32)
    assert 0.5 < ring_powers(decoded, None, PSF)[:2].mean() / np.mean((decoded - clean) ** 2) < 8


@pytest.mark.parametrize("seed", range(3))
def test_stars_are_no_jpeg_even_on_its_grid(seed):
    scene = np.zeros((160, 160))
    scene[8::24, 8::24] = np.random.default_rng(seed).uniform(1e3, 1e5, (7, 7))
    psf = gaussian(0.9, 0.9)
    assert ring_powers(counted(blurred(scene, psf) + 40, seed), None, psf) is None
