"""Data as instruments give it, against the scenes that it was simulated from."""

import logging

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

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

PSF, LEVEL = gaussian(1.4, 1.4), 400
STARS, PLACES = stars(seed=61, faintest=1e4, brightest=2e5)
AT_STARS = tuple(PLACES.T)
SKY = counted(blurred(STARS, PSF) + LEVEL, seed=61)
EMPTY = ~ndimage.maximum_filter(STARS > 0, 13)
PICTURE = photograph(128, 128)


def fluxes(light, side=9):
    """Return what is in a box about each star, over what should be."""
    return (ndimage.uniform_filter(light.astype(float), side) * side**2)[AT_STARS] / STARS[AT_STARS]


def correlated(shape, sigma, seed):
    noise = ndimage.gaussian_filter(noisy(np.zeros(shape), 1, seed), 0.75, axes=(0, 1))
    return noise * sigma / noise.std()


@pytest.fixture(scope="module")
def restored_sky():
    return up.restore(SKY, PSF)


def test_correlated_noise_is_not_amplified():
    observed = blurred(PICTURE, PSF) + correlated(PICTURE.shape, 5, seed=62)
    assert psnr(up.restore(observed, PSF), PICTURE) > psnr(observed, PICTURE) + 1.5


def test_a_resampled_sky_gets_quieter():
    observed = blurred(STARS, PSF) + correlated(STARS.shape, 15, seed=63)
    x = up.restore(observed, PSF)
    assert x[EMPTY].std() < 7
    np.testing.assert_allclose(fluxes(x), 1, atol=0.06)


def test_demosaiced_noise_is_removed():
    scene = ndimage.gaussian_filter(colour_photograph(160), (1, 1, 0))
    raw, sites = noisy(np.zeros((160, 160)), 10, seed=64), np.tile([[0, 1], [1, 2]], (80, 80))
    tent = np.outer([1, 2, 1], [1, 2, 1])
    noise = [
        blurred(raw * (sites == c), tent) / blurred(1.0 * (sites == c), tent) for c in range(3)
    ]
    observed = (scene + np.stack(noise, -1)).astype(np.float32)
    x = up.restore(observed, channel_axis=-1, method="classical")
    assert psnr(x, scene) > psnr(observed, scene) + 3


def test_a_variance_map_beats_one_level():
    sigma = np.where(np.arange(64) < 32, 2.0, 25.0) * np.ones((64, 1))
    scene = photograph()
    observed = blurred(scene, PSF) + sigma * noisy(np.zeros((64, 64)), 1, seed=65)
    mapped = up.restore(observed, PSF, variance=sigma**2, method="classical")
    level = up.restore(observed, PSF, variance=np.mean(sigma**2), method="classical")
    assert psnr(mapped[:, :28], scene[:, :28]) > psnr(level[:, :28], scene[:, :28]) + 1
    assert psnr(mapped, scene) > psnr(level, scene)


@pytest.mark.parametrize("flag", [0, np.nan, np.inf])
def test_a_pixel_without_a_variance_is_unobserved(flag):
    observed, variance = SKY.copy(), blurred(STARS, PSF) + LEVEL
    observed[20:28, 44:52], variance[20:28, 44:52] = 3e4, flag
    x = up.restore(observed, PSF, variance=variance, bad_pixels=False)
    assert abs(x[20:28, 44:52] - LEVEL).max() < LEVEL**0.5
    np.testing.assert_allclose(fluxes(x - LEVEL), 1, atol=0.06)


@pytest.mark.parametrize(
    ("where", "value"),
    [(np.s_[24, 48], 5e4), (np.s_[48, 24], -3e4), ((range(69, 76), range(45, 52)), 8e3)],
    ids=["hot", "dead", "cosmic ray"],
)
def test_a_defect_leaves_no_trace(where, value, restored_sky, caplog):
    observed = SKY.copy()
    observed[where] = value
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        x = up.restore(observed, PSF)
    assert abs(x - LEVEL)[EMPTY].max() < 2 * LEVEL**0.5
    np.testing.assert_allclose(fluxes(x - LEVEL), fluxes(restored_sky - LEVEL), atol=0.01)
    assert "hot, dead or struck" in caplog.text


def test_the_search_for_defects_can_be_turned_off():
    observed = SKY.copy()
    observed[24, 48] = 5e4
    assert up.restore(observed, PSF, bad_pixels=False)[22:27, 46:51].max() > 2 * LEVEL


def test_hot_pixels_do_not_spoil_a_photograph():
    clean = noisy(blurred(photograph(), PSF), 2, seed=66)
    observed = clean.copy()
    observed[7::17, 5::19] += np.linspace(400, 900, 16).reshape(4, 4)
    with_them, without = (psnr(up.restore(y, PSF), photograph()) for y in (observed, clean))
    assert with_them > without - 0.5


def test_stars_are_sharpened_and_keep_their_flux_and_sky(restored_sky):
    np.testing.assert_allclose(fluxes(restored_sky - LEVEL), 1, atol=0.05)
    assert (restored_sky[AT_STARS] - LEVEL > 3 * (SKY[AT_STARS] - LEVEL)).all()
    assert restored_sky[EMPTY].mean() == pytest.approx(LEVEL, abs=0.15 * LEVEL**0.5)


def test_puncta_are_kept():
    psf, scene = gaussian(1.6, 0.9, 0.9), np.zeros((16, 32, 32))
    places = ([7, 8, 9], [8, 23, 16], [9, 10, 24])
    scene[places] = 4e3, 2e4, 1e5
    x = up.restore(counted(blurred(scene, psf) + 5, seed=67), psf)
    found = ndimage.uniform_filter(x - 5.0, 7)[places] * 7**3
    np.testing.assert_allclose(found, scene[places], rtol=0.08)


def test_a_blank_margin_stays_blank_and_does_not_ring():
    observed = SKY.copy()
    observed[:, :4] = 0
    x = up.restore(observed, PSF)
    assert (x[:, :4] == 0).all()
    assert abs(x - LEVEL)[:, 4:][EMPTY[:, 4:]].max() < 2 * LEVEL**0.5


def test_clipped_stars_regain_their_light():
    observed = SKY.clip(None, 7000)
    assert fluxes(observed - LEVEL).min() < 0.8
    np.testing.assert_allclose(fluxes(up.restore(observed, PSF) - LEVEL), 1, atol=0.08)


@pytest.mark.parametrize("offset", [0, 250])
def test_nothing_is_darker_than_no_photons(offset):
    observed = 2 * counted(blurred(STARS / 100, PSF) + 0.05, seed=68) + offset
    assert up.restore(observed, PSF, noise=up.Poisson(2, offset=offset)).min() >= offset
    assert up.restore(observed, PSF).min() >= offset - 0.5


def test_stars_dig_no_rings_in_the_sky(restored_sky):
    assert restored_sky.min() > LEVEL - LEVEL**0.5


@pytest.mark.parametrize("observed", [SKY, noisy(photograph() + 300, 3)], ids=["sky", "picture"])
def test_a_given_floor_holds(observed):
    assert up.restore(observed, PSF, floor=410).min() == pytest.approx(410)


def test_upscaling_keeps_surface_brightness():
    fine = gaussian(2.4, 2.4)
    observed = counted(blurred(STARS, fine)[::2, ::2] + 50, seed=70)
    x = up.restore(observed, fine, upscale=2)
    np.testing.assert_allclose(fluxes(x - 50, side=13), 1, atol=0.08)
    assert x.mean() == pytest.approx(observed.mean(), rel=0.02)


def test_five_planes_under_a_deep_psf_gain_no_light():
    psf, scene = gaussian(5, 1.2, 1.2), np.zeros((5, 32, 32))
    scene[2, 8:24:5, 8:24:5] = 3e4
    observed = counted(signal.fftconvolve(scene, psf, "same").clip(0) + 2, seed=71)
    assert up.restore(observed, psf).sum() == pytest.approx(observed.sum(), rel=0.2)


@pytest.mark.parametrize("seed", [72, 73])
def test_empty_sky_grows_no_stars(seed):
    observed = counted(blurred(STARS, PSF) + 25, seed)
    sky = up.restore(observed, PSF)[EMPTY]
    assert sky.max() < 25 + 3 * 5
    assert sky.std() < 5 / 2


def test_stars_have_the_resolution_asked_for():
    x = up.restore(SKY, PSF, resolution=2.5)
    truth = ndimage.gaussian_filter(STARS, 2.5 / 2.3548)
    assert np.linalg.norm(x - LEVEL - truth) < 0.1 * np.linalg.norm(truth)
    # Light crosses an open border, so only a periodic one keeps the sum.
    soft, sharp = (up.restore(SKY, PSF, resolution=r, boundary="periodic") for r in (2.5, None))
    assert soft.sum() == pytest.approx(sharp.sum(), rel=1e-4)


@pytest.mark.parametrize("encoding", ["srgb", 2.2])
def test_a_tone_curve_is_undone_before_deblurring(encoding):
    scene = blocks((64, 64), seed=74) * 1.3 - 25
    v = scene / 255
    light = blurred(((v + 0.055) / 1.055) ** 2.4 if encoding == "srgb" else v**2.2, PSF)
    v = 1.055 * light ** (1 / 2.4) - 0.055 if encoding == "srgb" else light ** (1 / 2.2)
    observed = noisy(255 * v, 1, seed=74).round().astype(np.uint8)
    x = up.restore(observed, PSF, encoding=encoding)
    assert psnr(x, scene) > psnr(up.restore(observed, PSF), scene) + 2


def test_a_psf_that_is_too_wide_is_allowed_for():
    scene, wrong = photograph(160, 160), gaussian(2, 2)
    observed = noisy(blurred(scene, gaussian(1.5, 1.5)), 1, seed=75)
    trusting = up.restore(observed, wrong, method=up.PPXAPlus(), iterations=8)
    assert psnr(up.restore(observed, wrong), scene) > psnr(trusting, scene) + 3


def test_richardson_lucy_is_scikit_images():
    scene = np.pad(photograph(24, 24), 20)
    observed = counted(blurred(scene, PSF), seed=76).astype(float)
    x = up.restore(observed, PSF, method="richardson-lucy", iterations=20)
    truth = richardson_lucy(observed, PSF, 21, clip=False)  # Its first step is our start.
    assert np.linalg.norm(x - truth) < 0.01 * np.linalg.norm(truth)
