"""What `diagnose` reports is what the data was made with, and what `restore` does."""

import logging
import pickle

import numpy as np
import pytest

import unrolled_prox as up
from tests.restoration.pictures import blurred, counted, gaussian, noisy, photograph, stars

PSF = gaussian(1.2, 1.2)
STARS = blurred(stars(seed=81)[0], PSF)
SKY = noisy(STARS + 200, 6, seed=81)


def test_a_sky():
    found = up.diagnose(SKY, PSF)
    assert found.noise.sigma == pytest.approx(6, rel=0.08)
    assert 194 < found.floor < 200
    assert (found.bad_pixels, found.findings[0].spectrum) == (0, None)
    assert found.method == "classical, calibrated"
    assert "points of light" in found.reason


def test_photon_noise_has_its_gain():
    found = up.diagnose(3 * counted(blurred(photograph(128, 128), PSF), seed=82), PSF)
    assert found.noise.gain == pytest.approx(3, rel=0.12)
    assert found.method == "learned"


def test_each_kind_of_bad_pixel_is_counted():
    observed = SKY.clip(None, 1800)
    observed[:4], observed[48, 24], observed[72, 48] = 0, 1500, -900
    (found,) = up.diagnose(observed, PSF).findings
    assert found.bad_pixels == 2 * 9
    assert found.blank_pixels == 4 * 96
    assert found.clipped_pixels == (observed == 1800).sum() > 0
    (found,) = up.diagnose(observed, PSF, bad_pixels=False).findings
    assert found.bad_pixels == found.blank_pixels == found.clipped_pixels == 0


def test_each_item_has_its_own_finding():
    found = up.diagnose(np.stack([noisy(STARS, 2), noisy(STARS, 9)]), PSF)
    assert [each.noise.sigma for each in found.findings] == pytest.approx([2, 9], rel=0.1)
    assert "item 1: noise estimated" in str(found)


def test_what_is_given_is_reported():
    found = up.diagnose(SKY, PSF, noise=up.Gaussian(7.5), floor=190, tile=48)
    assert (found.noise.sigma, found.floor) == pytest.approx((7.5, 190), rel=1e-5)
    assert found.findings[0].origin == "given"
    assert "tiles: 2×2" in str(found)


def test_it_is_plain_data_that_prints_all_four_decisions():
    found = up.diagnose(noisy(photograph(), 5))
    assert pickle.loads(pickle.dumps(found)) == found
    topics = sorted(line.split()[0].rstrip(":") for line in str(found).splitlines())
    assert topics == ["bad", "floor", "method", "noise"]


def test_restore_does_what_it_says(caplog):
    found = up.diagnose(SKY, PSF)
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        x = up.restore(SKY, PSF)
    assert caplog.messages[:2] == str(found).splitlines()[:2]
    assert x.min() == pytest.approx(found.floor, abs=1)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="flor"):
        up.diagnose(SKY, PSF, flor=0)
