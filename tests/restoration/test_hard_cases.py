"""Scenes and defects that are easily taken for something else."""

import numpy as np
import pytest
import torch
from skimage import data

import unrolled_prox as up
from tests.restoration.pictures import (
    blocks,
    blurred,
    counted,
    gaussian,
    noisy,
    photograph,
    psnr,
    stars,
)
from tests.traffic import traffic
from unrolled_prox.methods import binned
from unrolled_prox.noise.blanks import find_blank

G, S = gaussian(1.5, 1.5), stars(128, 1)[0]
SKY = counted(blurred(S, G) + 100)


def test_dark_spots_in_a_stack_get_darker():
    v, h = np.full((16, 32, 32), 1000.0), gaussian(1.5, 1, 1)
    v[8, 14:17, 14:17] = v[4:7, 5:8, 22:25] = 100
    y = counted(blurred(v, h))
    assert up.restore(y, h)[5, 6, 23] < y[5, 6, 23] - 50


def test_texture_is_not_noise():
    a = data.grass()[200:328, 200:328] * 1.0
    assert (up.restore(noisy(a, 3)) - a).std() < 8


def test_zeros_with_a_variance():
    assert abs(up.restore(np.zeros((48, 52), "f4"), G, variance=20.0)).max() < 1


@pytest.mark.parametrize("value", [1e9, 1e30])
def test_an_extreme_pixel(value):
    y = SKY.copy()
    y[48, 48] = value
    assert abs(up.restore(y, G) - up.restore(SKY, G)).max() < 100


@pytest.mark.parametrize(
    "where", [np.s_[:, 45:51], np.s_[44:52, 44:52], np.s_[:, 48], np.s_[:, 0]], ids=str
)
def test_gaps_and_dead_columns(where):
    y, seen = SKY.copy(), np.ones(SKY.shape, bool)
    y[where], seen[where] = 0, False
    assert abs(up.restore(y, G) - up.restore(SKY, G, mask=seen))[seen].max() < 300


def test_a_hot_corner():
    y = SKY.copy()
    y[0, 0] = 6e4
    assert up.restore(y, G)[:4, :4].max() < 130


def test_huge_variances():
    p, v = photograph(128, 128), np.full((128, 128), 100.0)
    v[:, 64:] = 1e12
    assert (up.restore(noisy(blurred(p, G), 10), G, variance=v) - p)[:, :50].std() < 18


def test_a_psf_that_is_too_wide_does_no_harm():
    p = photograph(128, 128)
    y = noisy(blurred(p, gaussian(1.8, 1.8)), 1.5, seed=75)
    assert psnr(up.restore(y, gaussian(2.3, 2.3)), p) > psnr(y, p)


@pytest.mark.parametrize(
    ("scene", "width"),
    [(stars(160, 22)[0], 0.8), (photograph(160, 160), 1.0)],
    ids=["stars", "photo"],
)
def test_smoother_noise_is_still_correlated(scene, width):
    h, noise = (
        gaussian(1.7, 1.7),
        blurred(noisy(np.zeros((160, 160)), 6, 22), gaussian(width, width)),
    )
    assert up.diagnose(blurred(scene, h) + noise, h).findings[0].spectrum is not None


def test_a_hot_pixel_behind_a_diagonal_streak():
    y = noisy(blurred(photograph(), np.eye(7) / 7), 2)
    y[30, 30] = 5000
    assert up.diagnose(y, np.eye(7)).bad_pixels == 1


def test_alpha_with_upscale_uploads_nothing():
    y = torch.rand(4, 32, 32)
    restorer = up.Restorer(y, G, channel_axis=0, upscale=2, iterations=2)
    restorer(y)
    with traffic() as counts:
        restorer(y)
    assert counts.uploads == []


def test_chance_runs_of_zero_counts_are_not_blank():
    assert not [s for s in range(40) if find_blank([counted(np.full((1, 16, 32, 32), 1.8), s)])]


@pytest.mark.parametrize("psf", [None, np.eye(7)[1:] + 0.2])
def test_smooth_colour_is_restored_at_half_size_and_loses_little(psf, monkeypatch):
    halvings = []
    halved = binned._halved
    monkeypatch.setattr(binned, "_halved", lambda m: halvings.append(1) or halved(m))
    tint = blurred(blocks((117, 131)), gaussian(3, 3))[..., None] * [0.3, 0, -0.3]
    clean = photograph(117, 131)[..., None] + tint
    y = noisy(clean if psf is None else blurred(clean, psf[..., None]), 4)
    options = {"channel_axis": -1, "method": "classical"}
    whole, tiled = (up.restore(y, psf, memory=m, **options) for m in (None, 1e7))
    assert halvings and psnr(tiled, clean) > psnr(whole, clean) - 0.15


def test_fine_colour_keeps_its_resolution():
    clean = 128 + 50 * (np.indices((120, 130)).sum(0) % 2)[..., None] * np.array([1, 0, -1])
    result = up.restore(
        noisy(clean, 2), channel_axis=-1, noise=up.Gaussian(2.0), memory=1e7, method="classical"
    )
    assert (result - clean).std() < 5


def test_a_given_offset_is_the_floor_exactly():
    y = noisy(2 * counted(blurred(S / 300, G)) + 100.1, 1)
    result = up.restore(y.astype(float), G, noise=up.Poisson(2.0, read_noise=1.0, offset=100.1))
    assert result.min() == pytest.approx(100.1, abs=1e-9)
