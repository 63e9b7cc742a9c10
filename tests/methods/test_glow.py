"""Points on a glow, saturated stars, and lines in fine voxels."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import blurred, clouds, counted, gaussian, noisy, stars
from unrolled_prox.io import read_psf
from unrolled_prox.methods.calibrated_rule import Constants
from unrolled_prox.methods.glow import Glow
from unrolled_prox.noise.plateaus import lowest_plateau
from unrolled_prox.operators.grid import Grid

SEEING = read_psf("moffat:3.2")


def surround(points, reach):
    """Return the pixels of each point's core, and those round it."""
    core = ndimage.maximum_filter(points, 3) > 0
    return core, (ndimage.maximum_filter(points, 2 * reach + 1) > 0) & ~core


@pytest.mark.parametrize("camera", [counted, lambda light: noisy(light - 3000, 25)])
def test_stars_on_a_nebula_keep_their_flux_and_dig_no_ring(camera):
    points, glow = stars(72, 61, 1e4, 2e5)[0], 800 * clouds((72, 72), 6, 61)
    level = float(camera(np.zeros((9, 9))).mean().round(-2))
    x, (core, ring) = (
        up.restore(camera(blurred(points + glow, SEEING)), SEEING),
        surround(points, 5),
    )
    assert ((x - level) / glow)[ring].min() > 0.7
    assert (x - level - glow)[core].sum() == pytest.approx(points.sum(), rel=0.05)


def test_the_glow_follows_a_slope_into_a_ring():
    glow = 100 + 60 * np.sin(np.arange(48) * 2 * np.pi / 48) * np.ones((48, 1))
    point = np.roll(np.pad([[1e3]], (24, 23)), -2, 1)
    x = torch.tensor(glow + point)[None, None]
    core = up.Convolution(gaussian(1, 1)).on(Grid.of(x)).gram(Grid.of(x))
    near, level = Glow.of(x, x < 0, core, torch.ones_like(x), Constants())
    errors = abs(level.numpy() / glow - 1)[near > 0.5]
    assert len(errors) > 60
    assert errors.mean() < 0.05  # A weighted mean alone leaves 0.06.


def test_a_bright_punctum_in_a_cell_digs_no_deep_ring():
    points, psf = np.zeros((14, 32, 32)), gaussian(1.2, 1.4, 1.4)
    points[7, 9, 10] = 4e4
    cell = np.pad(np.full((14, 28, 28), 100.0), [(0, 0), (2, 2), (2, 2)])
    x = up.restore(counted(blurred(points + cell, psf) + 5, 62), psf) - 5
    assert x[surround(points, 3)[1]].min() > 60


def test_a_dark_lane_keeps_its_depth():
    scene = np.full((64, 64), 3000.0)
    scene[:, 40:44], scene[20, 15], scene[45, 20] = 600, 3e5, 1e5
    observed = counted(blurred(scene, SEEING), 63)
    x = up.restore(observed, SEEING, method="calibrated")
    assert observed[:, 41:43].mean() > 1100
    assert x[:, 41:43].mean() < 800


def test_the_starts_misfit_weakens_the_specks_in_wings_that_the_psf_gets_wrong():
    points, radius = np.pad([[3e6]], 24), np.hypot(*np.mgrid[-24:25, -24:25])
    speckles = np.exp(noisy(np.zeros(SEEING.shape), 0.3, 67) * (SEEING.max() > 50 * SEEING))
    observed = counted(blurred(points, SEEING * speckles) + 100, 67)
    trusting = up.Model.shipped("calibrated").requires_grad_(False)
    trusting.rule.table[0, Constants._fields.index("misfit")] = -30
    ours, without = (
        up.restore(observed, SEEING, method=method)[radius > 3].std()
        for method in ("calibrated", trusting)
    )
    assert ours < 0.85 * without


def test_a_star_just_outside_shines_in_at_the_resolution_asked_for():
    points = np.zeros((64, 64))
    points[11, 30], points[40, 52] = 1e6, 5e5
    inside = np.s_[12:52, 12:52]
    x = up.restore(counted(blurred(points, SEEING) + 100, 66)[inside], SEEING, resolution=2)
    truth = ndimage.gaussian_filter(points, 2 / 2.355)[inside]
    assert np.linalg.norm(x - 100 - truth) < 0.2 * np.linalg.norm(truth)


def flat_fielded(scene, limit):
    flat = np.linspace(0.8, 1, scene.shape[1]) * noisy(np.ones(scene.shape), 0.01, 64)
    return (counted((blurred(scene, SEEING) + 300) * flat, 64).clip(0, limit) / flat).astype("f4")


def test_saturated_stars_are_not_hollow_after_flat_fielding():
    scene = stars(96, 64)[0]
    scene[24, 24], scene[70, 72] = 3e6, 5e6
    observed = flat_fielded(scene, 4e4)
    x = up.restore(observed, SEEING)
    for row, column in [(24, 24), (70, 72)]:
        stamp, seen = (a[row - 5 : row + 6, column - 5 : column + 6] for a in (x, observed))
        assert stamp[5, 5] > 0.8 * stamp.max()
        assert 1.3 * seen.sum() < stamp.sum() < scene[row, column]


@pytest.mark.parametrize("radius", [0, 2, 3.5, 6])
def test_a_blurred_disk_is_no_plateau_even_if_the_psf_is_a_fifth_too_wide(radius):
    scene = 4e4 * (np.hypot(*np.mgrid[-48:48, -48:48]) <= radius)
    assert lowest_plateau(flat_fielded(scene, np.inf)[None], read_psf("moffat:3.8")) is None


def test_the_true_spacing_of_fine_voxels_keeps_a_slanting_line_even():
    z, y, x = np.ogrid[-6:7, :48, :48]
    sigmas, across = (1.4, 3.2, 3.2), (x - 0.3 * y - 17) / 1.5
    scene = 5 + 150 * np.exp(-((z / 1.5) ** 2) / 2 - across**2 / 2)
    observed = counted(ndimage.gaussian_filter(scene, sigmas), 65)

    def unevenness(**options):
        along = up.restore(observed, gaussian(*sigmas), **options)[6, 6:-6].sum(1)
        return along.std() / along.mean()

    assert unevenness(spacing=(0.125, 0.022, 0.022)) < 1.25 * unevenness()
