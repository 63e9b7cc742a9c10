"""Defects are put where the test knows them, among stars that are as bright."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from tests.restoration.pictures import blurred, counted, gaussian, noisy, photograph, stars
from unrolled_prox.noise.blanks import find_blank
from unrolled_prox.noise.clipping import find_limit
from unrolled_prox.noise.defects import find_defects

PSF = gaussian(1.3, 1.3)
SKY = counted(blurred(stars(seed=31)[0], PSF) + 900, seed=31)
DEFECTS = {
    "hot": (np.s_[24, 49], 2500),
    "hot at the edge": (np.s_[0, 49], 2500),
    "hot in a corner": (np.s_[-1, 0], 2500),
    "dead": (np.s_[48, 25], 0),
    "dead column": (np.s_[:, 48], 0),
    "cluster": (np.s_[47:49, 71:73], 9000),
    "track": ((np.arange(45, 52), np.arange(21, 28)), 6000),
}


def variance(light):
    return light.clip(1, None)


def found_in(image, psf):
    screen, found = find_defects(image[None], None, variance, psf, 0.0)
    assert np.array_equal(screen.defects(torch.from_numpy(image), None, variance, 2), found[0])
    return found[0]


@pytest.mark.parametrize("name", DEFECTS)
def test_a_defect_is_found_with_no_more_than_its_neighbours(name):
    image, truth = SKY.copy(), np.zeros(SKY.shape, bool)
    where, value = DEFECTS[name]
    image[where], truth[where] = value, True
    found = found_in(image, PSF)
    assert found[truth].all()
    assert not found[~ndimage.binary_dilation(truth, np.ones((3, 3)))].any()


@pytest.mark.parametrize("width", [0.7, 1.0, 2.2])
def test_stars_between_pixels_are_no_defects(width):
    rng, (rows, columns) = np.random.default_rng(32), np.mgrid[:96, :96]
    places = stars()[1] + rng.uniform(-0.5, 0.5, (16, 2))
    light = sum(
        peak * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2))
        for peak, (y, x) in zip(np.geomspace(50, 1e6, 16), places, strict=True)
    )
    assert not found_in(counted(light + 30), gaussian(width, width)).any()


def test_stars_behind_a_disk_or_a_streak_are_no_defects():
    disk = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3
    for psf in (disk / disk.sum(), np.ones((1, 7)) / 7):
        image = counted(blurred(stars(seed=33)[0], psf) + 30)
        image[24, 49] = 5000
        assert np.argwhere(found_in(image, psf)).tolist() == [[24, 49]]


def test_many_warm_pixels_are_found_without_their_neighbours():
    rng = np.random.default_rng(37)
    is_warm = rng.random(SKY.shape) < 0.04
    found = found_in(SKY + is_warm * rng.uniform(700, 3000, SKY.shape), PSF)
    assert found[is_warm].mean() > 0.9 and found[~is_warm].mean() < 0.002


def test_a_scene_that_is_sharper_than_its_psf_is_no_defects():
    assert found_in(counted(30 * skimage.data.grass()[:96, :96].astype(float)), PSF).mean() < 0.002


def test_lone_photons_are_no_defects():
    assert not found_in(counted(np.full((64, 64), 0.02), seed=34), PSF).any()


def test_a_hot_pixel_among_lone_photons_is_a_defect():
    image = counted(np.full((64, 64), 0.2), seed=34)
    image[20, 30] = 35
    assert np.argwhere(found_in(image, PSF)).mean(0).tolist() == [20, 30]


@pytest.mark.parametrize("value", [0, -999, 65535])
def test_the_corners_of_a_turned_frame_are_blank(value):
    inside = ndimage.rotate(np.ones(SKY.shape), 12, reshape=False, order=0) > 0
    assert find_blank([np.where(inside, SKY, value)[None]]).values == (value,)


def test_a_margin_beside_a_bright_star_is_blank():
    sky = SKY + 1e6 * np.exp(-(np.hypot(*np.ogrid[-40:56, -5:91]) ** 2) / 6)
    assert find_blank([np.pad(sky, [(0, 0), (20, 0)])[None]]).has_areas


def test_a_black_sky_is_not_blank():
    assert find_blank([counted(blurred(stars(seed=35)[0], PSF))[None]]) is None
    assert find_blank([SKY[None]]) is None


def test_clipping_is_told_from_rounding():
    picture = noisy(photograph(96, 96), 2, seed=36).round()
    assert find_limit(picture.ravel(), None, True) is None
    assert find_limit(picture.clip(None, 190).ravel(), None, True) == 190


def test_the_terraces_of_coarse_steps_are_neither_blank_nor_clipped():
    hill = (8.4 * np.exp(-((np.hypot(*np.mgrid[-48:48, -48:48]) / 40) ** 4))).round()
    assert find_blank([hill[None]]) is None
    assert find_limit(hill.ravel(), None, True) is None
    assert find_blank([np.where(hill > 0, 2 + hill // 8, 0)[None]]).has_areas
    assert (
        find_limit((3 * hill + np.indices(hill.shape)[0] % 3).clip(0, 20).ravel(), None, True) == 20
    )
