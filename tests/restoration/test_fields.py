"""`restore` with a PSF that varies, and with colours that were seen differently."""

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import signal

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
)

STREAKS = np.stack([np.eye(7), np.pad(np.ones((1, 7)), [(3, 3), (0, 0)]), np.eye(7)[::-1]]) / 7
GRID = np.stack([STREAKS, STREAKS[::-1]])
NOISE = up.Gaussian(2.0)
COLOUR = {"channel_axis": -1, "noise": NOISE}


def through(scene, psfs):
    """Blur by SciPy, node by node. Return the part of the scene that is seen, and its image."""
    ndim = scene.ndim
    reach, total = [n // 2 for n in psfs.shape[ndim:]], 0
    for node in np.ndindex(psfs.shape[:ndim]):
        share = np.ones(())
        for index, count, r, n in zip(node, psfs.shape, reach, scene.shape, strict=False):
            places = np.linspace(r, n - 1 - r, count)
            share = np.multiply.outer(share, np.interp(np.arange(n), places, np.eye(count)[index]))
        total = total + signal.fftconvolve(scene * share, psfs[node], "valid")
    return scene[tuple(slice(r, n - r) for r, n in zip(reach, scene.shape, strict=True))], noisy(
        total, 2
    )


SCENE, SEEN = through(photograph(70, 102), GRID)


@pytest.mark.parametrize("method", ["auto", "fitted", "calibrated", "linear", "richardson-lucy"])
def test_the_grid_beats_its_mean_psf_for_every_method(method):
    options = {"noise": NOISE, "method": method}
    found = up.restore(SEEN, up.VaryingBlur(GRID), **options)
    assert psnr(found, SCENE) > psnr(up.restore(SEEN, GRID.mean((0, 1)), **options), SCENE) + 1
    assert psnr(found, SCENE) > psnr(SEEN, SCENE) + 1
    assert found.mean() == pytest.approx(SCENE.mean(), rel=0.01)


def test_the_check_knows_the_grid():
    assert up.check(SEEN, SCENE, up.VaryingBlur(GRID), noise=NOISE).residual == pytest.approx(
        1, abs=0.05
    )
    assert up.check(SEEN, SCENE, GRID.mean((0, 1)), noise=NOISE).residual > 1.5


@pytest.mark.parametrize("method", ["auto", "fitted"])
def test_tiles_and_dask_have_no_seams(method):
    options = {"noise": NOISE, "method": method}
    whole, tiled = (
        up.restore(SEEN, up.VaryingBlur(GRID), tile=t, **options) for t in (None, (64, 48))
    )
    assert psnr(tiled, SCENE) == pytest.approx(psnr(whole, SCENE), abs=0.15)
    steps = np.sqrt((np.diff(tiled - SCENE, axis=1) ** 2).mean(0))
    assert steps[47] < 1.1 * np.sqrt((np.diff(whole - SCENE, axis=1) ** 2).mean(0))[47]
    lazy = up.restore(da.from_array(SEEN, 32), up.VaryingBlur(GRID), tile=(64, 48), **options)
    np.testing.assert_allclose(lazy.compute(), tiled, atol=0.01)


def test_a_psf_that_widens_with_depth():
    psfs = np.stack([np.pad(gaussian(0.6, 0.6, 0.6), 3), gaussian(1.5, 1.5, 1.5)])[:, None, None]
    scene, seen = through(blocks((26, 30, 30)), psfs)
    found, mean = (
        up.restore(seen, p, noise=NOISE, method="fitted")
        for p in (up.VaryingBlur(psfs), psfs.mean((0, 1, 2)))
    )
    assert psnr(found, scene) > psnr(mean, scene) + 1


def test_a_restorer_learns_the_psfs():
    blur = up.VaryingBlur(torch.nn.Parameter(torch.tensor(GRID).float()))
    restorer = up.Restorer(SEEN, blur, noise=NOISE, method="fitted")
    found = restorer(torch.tensor(SEEN))
    np.testing.assert_allclose(
        found.detach(), up.restore(SEEN, blur, noise=NOISE, method="fitted"), atol=0.02
    )
    found.square().mean().backward()
    assert blur.psfs.grad.abs().max() > 0
    assert any(parameter is blur.psfs for parameter in restorer.parameters())


def test_colours_with_a_psf_each_are_restored_jointly():
    scene = colour_photograph()
    seen = noisy(np.stack([blurred(scene[..., c], STREAKS[c]) for c in range(3)], -1), 2)
    joint = up.restore(seen, up.VaryingBlur(STREAKS[None, :, None, None]), **COLOUR)
    assert psnr(joint, scene) > psnr(up.restore(seen, list(STREAKS), **COLOUR), scene) + 2


# A blur has already removed most of the detail that one colour could lend another.
@pytest.mark.parametrize(("psf", "gain"), [(None, 1), (gaussian(1, 1), 0.5)])
def test_a_bayer_frame_is_demosaiced_denoised_and_deblurred_at_once(psf, gain):
    scene = colour_photograph() * [1, 0.9, 0.4]  # so that the colours have different scales
    mask = np.tile([[0, 1], [1, 2]], (32, 32))[..., None] == np.arange(3)
    seen = noisy(scene if psf is None else blurred(scene, psf[..., None]), 2) * mask
    apart = [up.restore(seen[..., c], psf, mask=mask[..., c], noise=NOISE) for c in range(3)]
    joint = psnr(up.restore(seen, psf, mask=mask, **COLOUR), scene)
    assert joint > psnr(np.stack(apart, -1), scene) + gain
    assert psnr(up.restore(seen, psf, mask=mask, channel_axis=-1), scene) > joint - 1


@pytest.mark.parametrize(
    "pattern", [[[0, 1], [1, 0]], [[1, 0], [0, 0]], [[1], [0]], [[1, 0, 1], [0, 1, 0], [1, 0, 1]]]
)
def test_the_noise_is_read_through_any_mosaic(pattern):
    mask = np.tile(pattern, (96, 96))[:96, :96].astype(bool)
    soft = blurred(photograph(96, 96), gaussian(3, 3))  # Aliased detail cannot be told from noise.
    noise = up.diagnose(noisy(soft, 8) * mask, mask=mask, noise="gaussian").noise
    assert noise.sigma == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize(
    ("psfs", "options", "message"),
    [
        (np.ones((2, 2, 2, 3, 3, 3, 3, 3)), {}, "too few axes"),
        (np.ones((2, 1, 2, 2, 3, 3)), {}, "PSFs for 2 items"),
        (np.ones((90, 2, 3, 3)), {}, r"\(90, 2\) nodes"),
        (GRID * [[[[1]], [[0]], [[1]]]], {}, "sums to zero"),
        (GRID, {"boundary": "periodic"}, 'boundary="open"'),
    ],
)
def test_bad_grids_are_named(psfs, options, message):
    with pytest.raises(ValueError, match=message):
        up.restore(SEEN, up.VaryingBlur(psfs), **options)


def test_photons_on_a_black_ground_come_out_as_well_from_the_deeper_model():
    scene = np.pad(photograph(148, 148)[-40:, -40:], 12)
    observed = 0.3 * counted(blurred(scene, STREAKS[0]).clip(0) / 0.3)
    options = {"noise": up.Poisson(0.3), "boundary": "periodic"}
    models = up.Model.shipped(), up.Model.shipped("operators")
    quick, deep = (
        psnr(up.restore(observed, STREAKS[0], method=m, **options), scene) for m in models
    )
    assert deep > quick - 1


@pytest.mark.parametrize(("side", "is_deep"), [(136, True), (184, False)])
def test_the_deeper_model_takes_over_as_the_rim_widens(side, is_deep):
    seen = noisy(blurred(photograph(side + 6, side + 6), STREAKS[0])[3:-3, 3:-3], 2)
    restorer = up.Restorer(seen, STREAKS[0], noise=NOISE)
    assert (restorer.deep is not None) == is_deep
