"""A pixel is bad, blank or clipped only if the scene cannot explain it."""

import numpy as np
import pytest
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    clouds,
    colour_photograph,
    counted,
    disk,
    gaussian,
    noisy,
    page,
    photograph,
    psnr,
    stars,
)
from unrolled_prox.noise.stripes import column_offsets

PICTURE, PSF = photograph(96, 96), gaussian(1.2, 1.2)


def in_bytes(values):
    return values.round().clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("size", [10, 16])
@pytest.mark.parametrize("paper_noise", [0, 3])
def test_ink_and_rules_are_scene(size, paper_noise):
    sheet = page(size, is_bitmap=True)
    observed = in_bytes(np.where(sheet > 0, noisy(sheet - 20, paper_noise), 0))
    assert up.restore(observed, method="fitted")[sheet == 0].max() < 60


def test_a_dead_line_is_filled_in():
    observed = noisy(PICTURE + 20, 3)
    observed[40], observed[:, 17] = 0, 0
    result = up.restore(observed, method="fitted") - 20
    assert abs(result - PICTURE)[40].mean() < 12 and abs(result - PICTURE)[:, 17].mean() < 12


def test_behind_a_blur_a_sharp_line_is_dead_though_the_ink_is_as_black():
    scene = 240.0 * (ndimage.gaussian_filter(noisy(np.zeros((64, 64)), 1), 6) > -0.02)
    observed = in_bytes(noisy(blurred(scene, disk(3)), 4))
    observed[:, 33] = 0
    assert up.diagnose(observed, disk(3), method="fitted").findings[0].blank_pixels == 64


def test_a_margin_beside_few_photons_is_blank():
    counts = np.pad(counted(0.3 * clouds((128, 96), 12)), ((0, 0), (20, 0)))
    assert up.diagnose(counts, method="fitted").findings[0].blank_pixels == 128 * 20


@pytest.mark.parametrize("sigma", [0, 2])
def test_white_paper_is_sharpened_as_well_as_grey(sigma):
    sheet = page(15).clip(30, None)
    white, grey = (
        psnr(up.restore(in_bytes(noisy(blurred(sheet - d, disk(2)), sigma)), disk(2)) + d, sheet)
        for d in (0, 15)
    )
    assert white > grey - 1


def test_noise_that_clips_on_paper_does_not_grey_it():
    result = up.restore(in_bytes(noisy(page(), 20)))
    assert result[ndimage.minimum_filter(page(), 7) == 255].mean() == pytest.approx(255, abs=3)


@pytest.mark.parametrize("share", [0.01, 0.06])
def test_salt_and_pepper_are_faults(share):
    draw = np.random.default_rng(1).random(PICTURE.shape)
    observed = in_bytes(np.where(draw < share / 2, 0, np.where(draw < share, 255, PICTURE)))
    assert psnr(up.restore(observed), PICTURE) > psnr(ndimage.median_filter(observed, 3), PICTURE)


@pytest.mark.parametrize(("kind", "share"), [("grey", 0.4), ("colour", 0.1), ("print", 0.05)])
def test_salt_and_pepper_cost_no_more_than_if_they_were_masked(kind, share):
    scenes = {"grey": PICTURE[:64, :64, None], "colour": colour_photograph(64)}
    scene = 20 + 0.8 * scenes.get(kind, page(15)[:64, :64, None])
    draw, observed = np.random.default_rng(1).random(scene.shape), in_bytes(noisy(scene, 4))
    observed[draw < share] = 255 * (draw[draw < share] < share / 2)
    found, masked = (
        psnr(up.restore(observed, mask=mask, channel_axis=-1), scene)
        for mask in (None, draw >= share)
    )
    assert found > masked - 0.3


@pytest.mark.parametrize("photons", [0.3, 200])
def test_hot_pixels_are_found_without_a_psf(photons):
    counts = counted(photons * clouds((64, 64)))
    counts[5::16, 9::16] = 4 * counts.max() + 60
    assert up.diagnose(counts, method="fitted").bad_pixels == 16


@pytest.mark.parametrize("width", [0.55, 0.8, 1.3])
def test_sharp_stars_without_a_psf_are_no_hot_pixels(width):
    observed = counted(blurred(stars(seed=2)[0], gaussian(width, width)) + 50)
    assert up.diagnose(observed, method="fitted").bad_pixels == 0


@pytest.mark.parametrize("fault", ["masked", "nan", "dead"])
@pytest.mark.parametrize("noise", ["auto", up.Poisson(1.0, offset=100.0)])
def test_a_bad_pixel_never_enters_an_estimate(noise, fault):
    observed = counted(blurred(PICTURE + 20, PSF)) + 100
    expected = up.diagnose(observed, PSF, noise=noise, method="fitted").noise
    mask = np.ones(observed.shape, bool)
    observed[9, 9], mask[9, 9] = np.nan if fault == "nan" else 0, fault != "masked"
    found = up.diagnose(observed, PSF, noise=noise, mask=mask, method="fitted").noise
    light = np.array([130.0, 300.0])
    np.testing.assert_allclose(found.variance(light), expected.variance(light), rtol=0.05)


def photographed(light, psf):
    """Return an 8-bit picture of linear light behind a gamma of 2.2, and the sharp one."""
    observed = in_bytes(noisy(255 * blurred(light, psf[..., None]) ** (1 / 2.2), 1.5))
    result = up.restore(observed, psf, channel_axis=-1, encoding=2.2).clip(0, 255)
    return observed, result, 255 * light.clip(0, 1) ** (1 / 2.2)


def test_a_clipped_colour_leaves_no_false_hue():
    bars = (np.indices((64, 64)).T @ [1, 2] % 37 < 9)[..., None]
    *pictures, truth = photographed(np.where(bars, 0.03, [0.9, 1.6, 2.8]), disk(2))
    errors = [picture - truth for picture in pictures]
    before, after = ((abs(e - e.mean(2, keepdims=True)).max(2) > 40).sum() for e in errors)
    assert after <= before + 10
    assert psnr(pictures[1], truth) > psnr(pictures[0], truth) + 0.5


def test_shadows_keep_their_hue():
    light = np.where(np.arange(80)[:, None, None] < 40, [0.7, 0.6, 0.4], [0.002, 0.004, 0.09])
    _, result, truth = photographed(light * clouds((80, 80))[..., None].clip(0, 1.3), PSF)
    assert abs((result - truth)[50:].mean((0, 1))).max() < 2


def test_twelve_bits_in_sixteen_clip():
    observed = counted(blurred(stars(brightest=2e5)[0], PSF) + 100).clip(0, 4095).astype("u2")
    assert up.diagnose(observed, PSF).findings[0].clipped_pixels == (observed == 4095).sum() > 0


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_are_found_and_removed(axis):
    stripes = np.expand_dims(np.random.default_rng(4).normal(0, 4, 96), axis)
    observed = noisy(blurred(PICTURE, PSF), 3) + stripes
    found = up.diagnose(observed, PSF).findings[0].stripes
    assert found[axis] == pytest.approx(4, rel=0.35) and found[1 - axis] == 0
    assert (up.restore(observed, PSF) - PICTURE).mean(axis).std() < 0.7 * stripes.std()


def test_stripes_under_few_photons_leave_no_ramp():
    rng = np.random.default_rng(0)
    stripes = rng.normal(0, 0.5, 160)
    frame = (rng.poisson(1.0, (160, 160)) + stripes)[None]
    left = column_offsets(frame, None, frame.clip(1e-3, None), 0.25)[0, 0] - stripes
    assert left.std() < 0.3 * stripes.std()


def test_a_bar_code_is_no_stripes():
    bars = 40 + 180 * (np.random.default_rng(5).random(32) < 0.5).repeat(3) * np.ones((96, 1))
    assert psnr(up.restore(noisy(bars, 4)), bars) > psnr(noisy(bars, 4), bars) + 3


@pytest.mark.parametrize("scene", [page(12), 120 + 80 * np.sin(np.indices((96, 96))[1] * 1.1)])
def test_an_exact_psf_is_doubted_less_than_the_noise_on_print_or_a_grating(scene):
    assert up.diagnose(noisy(blurred(scene, PSF), 3), PSF).findings[0].allowance < 3


def test_counts_may_be_stored_with_any_offset():
    counts = counted(blurred(PICTURE, PSF))
    shifted = up.restore((counts - 32768).astype(np.int16), PSF) + 32768
    assert psnr(shifted, PICTURE) > psnr(up.restore(counts, PSF), PICTURE) - 0.2


def test_zeros_under_a_mask_are_filled_in_and_not_kept_as_a_blank():
    valid = np.ones(PICTURE.shape, bool)
    valid[20:28, 30:38] = False
    observed = noisy(PICTURE, 2)
    zeros, holes = (np.where(valid, observed, filler) for filler in (0, np.nan))
    assert np.array_equal(up.restore(zeros, mask=valid), up.restore(holes))
