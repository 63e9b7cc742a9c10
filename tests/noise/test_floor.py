"""The floor, against the level that a simulation was given."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import blurred, gaussian, noisy, photograph, stars
from unrolled_prox.noise.floor import ground, no_light

PSF, SIGMA = gaussian(1.6, 1.6), 4.0
STARS = blurred(stars(128, seed=41)[0], PSF)


def ground_of(image):
    def blur(y):
        return torch.from_numpy(ndimage.convolve(y.numpy(), PSF[None, None]))

    data = torch.from_numpy(image)[None, None]
    return ground(data, None, blur, torch.tensor(SIGMA), (slice(None),) * 2)[0, 0].numpy()


@pytest.mark.parametrize("sky", [-70, 0, 1500])
def test_the_ground_is_just_under_the_sky(sky):
    depth = sky - ground_of(noisy(STARS + sky, SIGMA, seed=42))
    assert 0 < depth.min() <= depth.max() < SIGMA


def test_the_ground_follows_a_slope():
    sky = np.linspace(100, 130, 128) * np.ones((128, 1))
    depth = sky - ground_of(noisy(STARS + sky, SIGMA, seed=43))
    assert -SIGMA / 2 < depth.min() <= depth.max() < 3 * SIGMA


def test_a_nebula_is_not_ground():
    nebula = 200 * np.exp(-(np.hypot(*np.mgrid[-64:64, -64:64]) ** 2) / 200)
    assert ground_of(noisy(nebula + 50, SIGMA, seed=44)).max() < 50


def test_masked_pixels_do_not_lower_the_ground():
    image, valid = noisy(STARS + 300, SIGMA, seed=45), np.ones(STARS.shape, bool)
    image[20:110, 20:110], valid[20:110, 20:110] = 250, False
    assert 300 - SIGMA < up.diagnose(image, PSF, mask=valid).floor < 300


def test_no_light_is_the_offset_or_the_least_that_it_can_be():
    camera = up.Poisson(2.0, read_noise=6.0, offset=100.0)
    assert no_light(camera, 80, is_given=True) == 100
    # Without read noise, an offset lower by 6² / 2 gives each pixel the same variance.
    assert no_light(camera, 80, is_given=False) == 82
    assert no_light(up.Gaussian(3.0), 80, is_given=True) is None


def test_a_sky_is_dark_and_a_photograph_is_not():
    assert "points of light" in up.diagnose(noisy(STARS, SIGMA), method="classical").reason
    picture = noisy(photograph(128, 128), SIGMA)
    assert "light everywhere" in up.diagnose(picture, PSF, method="classical").reason
