"""The evidence for a blur, and what wins on it."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import unrolled_prox as up
from tests.psf.test_blind import GREY, SHAKE, likeness, shot
from unrolled_prox.io import read_psf
from unrolled_prox.psf.blind_views import View
from unrolled_prox.psf.evidence import Judge
from unrolled_prox.psf.paths import likely_paths

SMALL = GREY[:, :128, :128]
TRAIL = ndimage.gaussian_filter(np.pad(SHAKE, 2), 0.6)


def judge_of(picture):
    return Judge(View(torch.tensor(picture).float(), torch.ones(picture.shape, dtype=bool), 1, 0))


def page(paper, ink):
    sheet = Image.new("L", (140, 110), paper)
    for row, line in enumerate(["A quiet harbour at", "dawn: 17 boats, six", "gulls and no wind"]):
        ImageDraw.Draw(sheet).text((8, 14 + 27 * row), line, ink, ImageFont.load_default(15))
    return np.array(sheet, float)[None]


def night(fluxes):
    light = 0.08 * (SMALL / 255) ** 2.2
    light[0, [25, 30, 64, 70, 100, 103], [28, 90, 55, 104, 30, 75]] += fluxes
    encoded = 255 * shot(light, TRAIL, 0)[0].clip(0, 1) ** (1 / 2.2)
    return (np.random.default_rng(0).normal(encoded, 1.5).round().clip(0, 255) / 255) ** 2.2


def test_the_true_blur_has_the_most_evidence():
    specs = ["box:1", "disk:3", "disk:3.6", "disk:20", "motion:9,20", "motion:9,50", "gaussian:2"]
    kernels = [read_psf(spec) for spec in specs]
    for true in (0, 1, 4):
        judge = judge_of(shot(SMALL, kernels[true])[0])
        assert np.argmax([judge(kernel) for kernel in kernels]) == true


def test_the_evidence_of_white_noise_is_a_gaussians():
    noise = np.random.default_rng(0).normal(size=(96, 96))
    # The constant that is left out is log(2π)/2.
    assert judge_of(noise)(np.ones((1, 1))) == pytest.approx(-noise.var() / 2, abs=0.02)


def test_straight_lines_are_no_streak():
    lines = 0.3 * SMALL[0] + 120 * (np.arange(128) % 13 < 3)
    judge = judge_of(shot(lines[None], [[1]])[0])
    assert judge(np.ones((15, 1))) < judge(np.ones((1, 1))) - 0.1


def test_striped_cloth_is_not_taken_for_a_shake():
    y, x = np.mgrid[:112, :112]
    stripes = np.sin(1.7 * y + 0.9 * x + 5 * np.sin(x / 17) * np.cos(y / 23)) * (x + y > 60)
    cloth = 0.5 * SMALL[:, :112, :112] + 50 + 45 * stripes
    assert up.estimate_psf(shot(cloth, [[1]])[0]).shape == (1, 1)


def test_bent_stripes_count_as_a_pattern_but_a_streaks_ridge_does_not():
    y, x = np.mgrid[:128, :128]
    stripes = 30 * np.sin(1.2 * y + 1.2 * x + 6 * np.sin(x / 17) * np.cos(y / 23))
    judge = judge_of(shot(SMALL + stripes, [[1]])[0])
    hill = (judge.down - 1.2).hypot(judge.across - 1.2) < 0.2
    assert judge.peaks[hill].median() > 10
    assert judge_of(shot(GREY, np.ones((1, 41)))[0]).peaks[8:40, 0].median() < 1.5


def test_the_joints_round_a_brick_are_no_shake():
    y, x = np.mgrid[:150, :150]
    y, x = y + 0.04 * x, x + 37 * ((y + 0.04 * x) // 31)
    wall = 70 + 110 * ((y % 31 < 3) | (x % 83 < 3)) + 0.03 * GREY[:, :150, :150]
    assert max(up.estimate_psf(shot(wall, read_psf("disk:2"), 2)[0]).shape) < 16


def test_the_joints_of_a_wall_are_no_stars():
    assert up.estimate_psf(shot(data.brick()[None, 200:360, 100:260], [[1]], 2)[0]).shape == (1, 1)


def test_defocused_print_on_clipped_paper_gets_its_disk_inside_a_blank_margin():
    seen = shot(page(255, 10), disk := read_psf("disk:4"), 2)[0].round().clip(0, 255)
    assert likeness(up.estimate_psf(np.pad(seen, 9, constant_values=-999)), disk) > 0.99


def test_a_curved_shake_is_read_from_the_spectrum_of_print():
    arc, turns = np.zeros((13, 13)), np.linspace(0.3, 1.6, 200) ** 2
    np.add.at(arc, tuple(np.rint(5 + 5 * np.array([np.sin(turns), np.cos(turns)])).astype(int)), 1)
    arc = ndimage.gaussian_filter(arc, 0.6)
    judge = judge_of(shot(page(235, 10), arc)[0])
    found = max(likely_paths(judge), key=judge)
    assert likeness(found, arc) > 0.85 > likeness(found[::-1, ::-1], arc)


def test_a_point_restores_as_no_psf_does():
    seen = shot(SMALL[:, :48, :48], [[1]], 5)[0]
    np.testing.assert_array_equal(up.restore(seen, np.ones((1, 1))), up.restore(seen))


def test_light_print_is_no_row_of_lamps():
    assert up.estimate_psf(shot(page(10, 240), [[1]], 2)[0]).shape == (1, 1)


@pytest.mark.parametrize("fluxes", [(5, 8, 12, 6, 20, 9), (30, 200, 60, 90, 40, 150)])
def test_lamps_draw_the_shake_even_if_most_are_clipped(fluxes, caplog):
    caplog.set_level("INFO", "unrolled_prox")
    assert likeness(up.estimate_psf(night(fluxes)), TRAIL) > 0.95
    assert "lamps share" in caplog.text


def test_one_lamp_can_be_pointed_at():
    photo = night((15, 0, 900, 0, 0, 0))
    assert likeness(up.estimate_psf(photo, at=(18, 19)), TRAIL) > 0.97
    with pytest.raises(ValueError, match="saturated"):
        up.estimate_psf(photo, at=(56, 46))


@pytest.mark.parametrize("spec", ["gaussian:2", "moffat:5,3", "disk:2.5"])
def test_a_kind_that_is_named_is_fitted(spec):
    found = up.estimate_psf(shot(SMALL, read_psf(spec))[0], kind=spec.partition(":")[0])
    assert likeness(found, read_psf(spec)) > 0.97


def test_a_kind_that_is_not_there_is_said_to_be_unlikely(caplog):
    caplog.set_level("INFO", "unrolled_prox")
    assert up.estimate_psf(shot(SMALL, [[1]])[0], kind="motion").size > 1
    assert "as asked; the evidence is against it" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "disc"}, "did you mean 'disk'"),
        ({"kind": "lamps"}, "no lamp"),
        ({"kind": "disk", "at": (3, 3)}, "not both"),
        ({"at": (3, 500)}, "within the picture"),
        ({"at": (10, 120)}, "no whole star or lamp"),
    ],
)
def test_a_bad_hint_names_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        up.estimate_psf(shot(SMALL, [[1]])[0], **options)
