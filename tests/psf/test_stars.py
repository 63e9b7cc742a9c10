import numpy as np
import pytest
import pywt
import torch
from scipy import ndimage

from tests.psf.instruments import error, moffat, sky, star
from unrolled_prox.psf.estimate import estimate_psf
from unrolled_prox.psf.field import Field
from unrolled_prox.psf.stars import find_sky

SEEING = moffat(3)


def doughnut(y, x):
    return np.exp(-((np.hypot(y, x) - 3.5) ** 2) / 3)


def trail(y, x):
    return sum(moffat(2)(y - t / 2, x - t) for t in np.linspace(-3, 3, 9))


@pytest.mark.parametrize(
    ("profile", "scene", "limit"),
    [
        pytest.param(SEEING, {}, 0.02, id="plain"),
        pytest.param(moffat(1.3), {}, 0.06, id="undersampled"),
        pytest.param(moffat(7), {"stars": 12, "fluxes": (5, 6)}, 0.04, id="oversampled"),
        pytest.param(SEEING, {"stars": 300}, 0.1, id="crowded"),
        pytest.param(SEEING, {"stars": 8, "galaxies": 20, "fluxes": (4, 5)}, 0.06, id="galaxies"),
        pytest.param(SEEING, {"stars": 10, "rays": 80}, 0.04, id="cosmic rays"),
        pytest.param(SEEING, {"stars": 1, "fluxes": (5, 5)}, 0.04, id="one star"),
        pytest.param(doughnut, {"fluxes": (4, 5.5)}, 0.04, id="defocused"),
        pytest.param(trail, {"fluxes": (4, 5.5)}, 0.04, id="trailed"),
    ],
)
def test_stars_give_their_psf(profile, scene, limit):
    psf = estimate_psf(sky(profile, **scene))
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert error(psf, star(profile)) < limit


def test_saturated_stars_are_left_out():
    assert error(estimate_psf(sky(SEEING, 40, fluxes=(4, 6)).clip(0, 5000)), star(SEEING)) < 0.06


@pytest.mark.parametrize("filler", [0, np.nan, -999])
@pytest.mark.parametrize("sky_level", [0, 208])
def test_a_blank_half_and_the_units_do_not_matter(filler, sky_level):
    frame = 1e-18 * (sky(SEEING, 40) - sky_level)
    frame[:, :85] = filler
    assert error(estimate_psf(frame), star(SEEING)) < 0.04


def test_the_mask_hides_stars_and_a_tensor_gives_a_tensor():
    frame = np.hstack([sky(moffat(2)), sky(moffat(4), seed=1)])
    colour = torch.tensor(np.stack([frame] * 3, -1), dtype=torch.float32, requires_grad=True)
    psf = estimate_psf(colour, channel_axis=-1, mask=np.indices(frame.shape)[1] >= 160)
    assert psf.dtype == torch.float32
    assert error(psf.numpy(), star(moffat(4))) < 0.04


def cells():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:200, :200]
    discs = [
        np.hypot(y - a, x - b) < r for a, b, r in rng.uniform((0, 0, 4), (200, 200, 9), (25, 3))
    ]
    return rng.poisson(20 + 150 * ndimage.gaussian_filter(np.max(discs, 0).astype(float), 1))


@pytest.mark.parametrize("picture", [pywt.data.camera, pywt.data.ascent, pywt.data.aero, cells])
def test_other_pictures_are_no_sky(picture):
    values = picture().astype(float)
    assert find_sky(Field.of(values, np.zeros(values.shape, bool)), is_known=False) is None


def test_stars_on_ragged_clouds_give_their_psf():
    clouds = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(160, 160)), 4)
    frame = sky(SEEING, fluxes=(4.2, 5)) + 500 * np.exp(0.6 * clouds / clouds.std())
    assert error(estimate_psf(frame), star(SEEING)) < 0.15


@pytest.mark.filterwarnings("ignore:the PSF is rough")
def test_a_few_faint_stars_on_clouds_keep_their_wings_and_take_on_no_cloud():
    for seed in range(3):
        clouds = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(160, 160)), 5)
        frame = sky(SEEING, 5, fluxes=(3.9, 4.3), seed=seed)
        psf = estimate_psf(frame + 150 * np.exp(0.6 * clouds / clouds.std()), kind="stars")
        assert error(psf, star(SEEING)) < 0.15


def test_faint_stars_get_a_warning():
    with pytest.warns(UserWarning, match="faint"):
        estimate_psf(sky(SEEING, 6, fluxes=(3.3, 3.4)))


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.full((32, 32), 7), {}, "flat"),
        (np.eye(32), {"mask": np.zeros((32, 32))}, "no valid pixel"),
        (np.eye(32), {"mask": np.ones((3, 3))}, "mask has shape"),
        (np.eye(32), {"channel_axis": 2}, "channel_axis is 2"),
        (np.ones((32, 32, 3)), {}, "channel_axis=-1"),
        (np.arange(99), {}, "one picture"),
        (np.eye(4), {}, "too small"),
        (sky(SEEING, 0), {}, "no star"),
        (sky(SEEING, 0, galaxies=15), {}, "no usable star.*all differ"),
        (sky(SEEING, 6, fluxes=(6, 6.5)).clip(0, 4095), {}, "no usable star.*saturated"),
    ],
)
def test_bad_input_names_the_cause(image, options, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_psf(image, **options)
