"""Stars, beads and volumes."""

import logging

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import unrolled_prox as up
from tests.restoration.pictures import blurred, counted, gaussian, noisy, photograph, psnr, stars

PSF = gaussian(2, 2)
SCENE, PLACES = stars(faintest=3e4, brightest=3e5)
AT_STARS = tuple(PLACES.T)


def in_apertures(image, side):
    return ndimage.uniform_filter(image.astype(float), side) * side**image.ndim


@pytest.mark.parametrize(("sky", "read_noise", "offset"), [(0, 0, 0), (30, 0, 0), (300, 5, -300)])
def test_stars_keep_their_flux_and_are_sharp_without_dark_rings(sky, read_noise, offset):
    counts = counted(blurred(SCENE, PSF) + sky)
    result = up.restore(noisy(counts, read_noise) + offset, PSF) - sky - offset
    errors, sigma = (in_apertures(result, 15) - SCENE)[AT_STARS], np.hypot(sky**0.5, read_noise)
    assert abs(np.mean(errors / SCENE[AT_STARS])) < 0.02
    # The sky's own noise in an aperture is 15σ.
    assert (abs(errors) < 0.02 * SCENE[AT_STARS] + 2 * 15 * sigma).all()
    assert result.min() > -2 * sigma - 0.1
    peer = richardson_lucy(np.pad(counts, 16, constant_values=sky), PSF, 50, clip=False)
    assert (result[AT_STARS] > peer[16:-16, 16:-16][AT_STARS] - sky).all()


def test_stars_in_tiles_keep_their_flux():
    result = up.restore(counted(blurred(SCENE, PSF) + 30), PSF, tile=48) - 30
    np.testing.assert_allclose(in_apertures(result, 15)[AT_STARS], SCENE[AT_STARS], rtol=0.02)


def test_beads_in_a_volume_keep_their_flux():
    scene, psf, beads = np.zeros((16, 32, 32)), gaussian(1.5, 1, 1), ([7, 9], [8, 23], [9, 22])
    scene[beads] = 1e5, 3e5
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    result = up.restore(noisy(counted(light + 5) + 100, 2), psf, spacing=(2.5, 1, 1)) - 105
    np.testing.assert_allclose(in_apertures(result, 11)[beads], scene[beads], rtol=0.02)
    assert (result[beads] > 0.5 * scene[beads]).all()


def test_stars_never_get_the_learned_model(caplog):
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        up.restore(counted(blurred(SCENE, PSF) + 30), PSF)
    assert "calibrated, because it shows points of light" in caplog.text


def test_a_photograph_of_few_photons_is_not_taken_for_stars():
    clean = photograph(96, 96)
    result = up.restore(1000 * counted(blurred(clean, PSF) / 1000), PSF)
    assert psnr(result, clean) > psnr(np.full_like(clean, clean.mean()), clean)
