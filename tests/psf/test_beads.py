import numpy as np
import pytest
from scipy import ndimage

from tests.psf.instruments import beads, error, moffat, scalar_psf, star
from unrolled_prox.io import read_psf
from unrolled_prox.psf.random_shapes import FAMILIES, random_kernel

ONE = [(9.6, 30.4, 41.5)]
SEVERAL = [(10.2, 18.5, 20.3), (9.5, 50.1, 24.7), (11.3, 30.6, 52.2)]


@pytest.fixture
def measured(tmp_path):
    def read(image):
        np.save(tmp_path / "psf.npy", image)
        return read_psf(tmp_path / "psf.npy")

    return read


@pytest.mark.parametrize(
    ("centres", "options", "limit"),
    [
        pytest.param(ONE, {}, 0.08, id="widefield"),
        pytest.param(ONE, {"power": 2}, 0.1, id="confocal"),
        pytest.param(SEVERAL, {}, 0.2, id="cones that overlap"),
        pytest.param(SEVERAL, {"power": 2, "offset": 0, "peak": 300}, 0.12, id="counted photons"),
        pytest.param([*SEVERAL, (10, 55, 55), (10, 56, 57)], {"power": 2}, 0.08, id="a clump"),
    ],
)
def test_raw_beads_give_their_psf(measured, centres, options, limit):
    raw, psf = beads(centres, **options)
    found = measured(raw)
    assert found.min() >= 0
    assert error(found, psf) < limit


def test_hot_and_dead_pixels_and_a_tilted_ground_do_no_harm(measured):
    raw, psf = beads(ONE, power=2)
    raw += np.linspace(0, 20, 72)
    raw[:, [5, 33, 60], [9, 47, 30]] += 9000
    raw[:, 27, 38] = 0
    assert error(measured(raw), psf) < 0.1


def test_a_ground_that_rises_with_depth_leaves_no_haze(measured):
    raw, psf = beads(SEVERAL, power=2, offset=0, peak=1500)
    raw += np.random.default_rng(1).poisson(np.linspace(0.5, 25, 21)[:, None, None], raw.shape)
    found = measured(raw)
    # Haze would take light from the core. The faintest wings are lost in the noise.
    assert psf.max() < found.max() < 1.2 * psf.max()


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2)])
@pytest.mark.parametrize("side", [32, 33])
def test_an_origin_in_the_corner_is_moved_to_the_centre(measured, axes, side):
    psf = scalar_psf((21, side, side), (10, 16, 16)) ** 2
    np.testing.assert_allclose(measured(np.fft.ifftshift(psf, axes)), psf / psf.sum(), rtol=1e-12)


def test_a_stamp_that_cuts_off_the_wings_is_warned_of(measured, caplog):
    measured(star(moffat(3)))
    assert "wings" not in caplog.text
    measured(star(moffat(5))[12:-12, 12:-12])
    assert "cuts off its wings" in caplog.text


def test_a_cut_out_of_any_shape_loses_its_offset(measured):
    psf = ndimage.gaussian_filter(np.pad(read_psf("motion:13,30"), 12), 0.8)
    raw = np.random.default_rng(0).normal(100.4 + 1e5 * psf, 2).round()
    assert error(measured(raw), psf) < 0.03


def test_a_tight_crop_and_a_line_lose_their_offset(measured):
    psf = star(moffat(5))[9:-9, 9:-9]
    raw = np.random.default_rng(0).poisson(60 + 1e5 * psf)
    assert error(measured(raw), psf / psf.sum()) < 0.08
    line = read_psf("gaussian:2", ndim=1)
    np.testing.assert_allclose(measured(9 + 1e3 * np.pad(line, 40))[40:-40], line, atol=1e-4)


def test_clean_psfs_pass_unchanged(measured):
    rng = np.random.default_rng(0)
    widefield = scalar_psf((21, 33, 33), (10, 16, 16), na=1.4, path=lambda rho: 0.05 * rho**4)
    noisy = star(moffat(3)) + 1e-5 * rng.normal(size=(41, 41))
    shapes = [read_psf(spec) for spec in ("airy:2", "box:33", "disk:12", "motion:41,20")]
    draws = [random_kernel(rng, 25, family).double().numpy() for family in [*FAMILIES] * 5]
    counts = (65535 * widefield / widefield.max()).round()
    for psf in (widefield, counts, noisy, *shapes, *draws):
        np.testing.assert_allclose(measured(psf), psf / psf.sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("centres", "ceiling", "cause"),
    [
        ([], None, "no bead"),
        (ONE, 2000, "1 saturated.*shorter exposure"),
        ([(0, 30, 30)], None, "at the edge"),
    ],
)
def test_bad_beads_name_the_cause(measured, centres, ceiling, cause):
    with pytest.raises(ValueError, match=f"psf.npy: .*{cause}"):
        measured(beads(centres)[0].clip(0, ceiling))
