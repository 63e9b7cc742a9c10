"""Every method keeps the light, however little there is."""

import numpy as np
import pytest
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import blurred, clouds, counted, gaussian, psnr, stars

pytestmark = pytest.mark.filterwarnings("ignore:the learned model was not trained")

NAMES = ["auto", "classical", "learned", "calibrated", "fitted", "linear", "richardson-lucy"]


@pytest.mark.parametrize("method", [*NAMES, up.PPXAPlus()], ids=str)
@pytest.mark.parametrize(("photons", "psf"), [(0.01, None), (0.3, gaussian(1.2, 1.2))])
def test_few_photons_in_a_picture(photons, psf, method):
    counts = counted(photons * clouds((80, 80), 8))
    iterations = None if isinstance(method, str) else 8
    result = up.restore(counts, psf, method=method, iterations=iterations, boundary="periodic")
    assert result.sum() / counts.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "calibrated", "fitted", "linear"])
@pytest.mark.parametrize(("photons", "psf"), [(0.01, gaussian(1, 1, 1)), (1.0, None)])
def test_few_photons_in_a_stack(photons, psf, method):
    counts = counted(photons * clouds((8, 32, 32)))
    result = up.restore(counts, psf, spacing=(1, 1, 1), method=method, boundary="periodic")
    assert result.sum() / counts.sum() == pytest.approx(1, abs=0.02)
    assert result.min() >= 0


def test_the_light_stays_where_it_was():
    counts = counted(np.where(np.arange(192) < 96, 0.05, 0.5) * np.ones((64, 1)))
    result = up.restore(counts, method="fitted")
    for part in (np.s_[:, :56], np.s_[:, 136:]):
        assert result[part].sum() / counts[part].sum() == pytest.approx(1, abs=0.1)


def test_each_colour_keeps_its_own():
    counts = counted(clouds((64, 64))[..., None] * [0.6, 0.2, 0.05])
    result = up.restore(counts, channel_axis=-1, noise=up.Poisson(), method="fitted")
    np.testing.assert_allclose(result.sum((0, 1)), counts.sum((0, 1)), rtol=0.02)


def test_light_goes_back_to_the_stars_and_not_to_their_sky():
    scene, psf = stars(faintest=1e5, brightest=1e6)[0], gaussian(1.5, 1.5)
    result = up.restore(counted(blurred(scene, psf) + 100), psf, strength=8)
    assert np.median(result[~ndimage.maximum_filter(scene > 0, 13)]) == pytest.approx(100, abs=2)


def test_a_floor_above_the_sky_takes_no_light_from_the_stars():
    (scene, places), psf = stars(), gaussian(1.2, 1.2)
    result = up.restore(counted(blurred(scene, psf) + 100), psf, floor=110) - 110
    found = ndimage.uniform_filter(result, 7)[tuple(places.T)] * 49
    assert np.median(found / scene[tuple(places.T)]) > 0.9


@pytest.mark.parametrize("photons", [0.2, 12])
def test_faint_cells_match_the_gaussian_filter_that_is_tuned_on_the_truth(photons):
    scene = photons * clouds((128, 128), 5, seed=3)
    counts = counted(scene, seed=3)
    best = max(psnr(ndimage.gaussian_filter(counts, s), scene) for s in np.geomspace(1, 10, 12))
    assert psnr(up.restore(counts), scene) > best - 0.6
