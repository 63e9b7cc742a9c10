import numpy as np
import pytest
import torch

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    colour_photograph,
    counted,
    disk,
    gaussian,
    noisy,
    photograph,
    psnr,
    stars,
)

CLEAN = colour_photograph()
OBSERVED = noisy(CLEAN, 25)


def by_channel(observed, *arguments, **options):
    return up.restore(observed.transpose(2, 0, 1), *arguments, **options).transpose(1, 2, 0)


@pytest.mark.parametrize("method", ["classical", "learned"])
@pytest.mark.parametrize(
    ("observed", "noise"),
    [(OBSERVED, up.Gaussian(25.0)), (OBSERVED, "auto"), (5 * counted(CLEAN / 5), up.Poisson(5.0))],
)
def test_joint_colour_beats_channel_by_channel(observed, noise, method):
    joint = up.restore(observed, noise=noise, method=method, channel_axis=-1)
    assert psnr(joint, CLEAN) > psnr(by_channel(observed, noise=noise, method=method), CLEAN) + 1


def test_the_channel_axis_may_be_anywhere_and_the_mask_may_lack_it():
    observed, valid = OBSERVED[:24, :32], np.random.default_rng(0).random((24, 32)) > 0.1
    expected = up.restore(observed, channel_axis=2, mask=valid)
    batch = torch.tensor(observed).permute(2, 0, 1).expand(2, -1, -1, -1)
    result = up.restore(batch, channel_axis=1, mask=valid)
    np.testing.assert_allclose(result[1].permute(1, 2, 0), expected, atol=0.02)


@pytest.mark.parametrize("upscale", [1, 2])
def test_alpha_passes_through(upscale):
    rgb, alpha = OBSERVED[:16, :16], np.arange(256, dtype=np.float32).reshape(16, 16)
    result = up.restore(np.dstack([rgb, alpha]), channel_axis=-1, upscale=upscale)
    assert np.array_equal(result[..., 3], np.kron(alpha, np.ones((upscale, upscale))))
    assert np.array_equal(result[..., :3], up.restore(rgb, channel_axis=-1, upscale=upscale))


def test_channels_with_a_psf_each_stay_independent():
    psfs = [gaussian(s, s) for s in (0.8, 1.2, 1.6, 1)]
    planes = [noisy(blurred(CLEAN[:24, :24, i % 3], psf), 3, i) for i, psf in enumerate(psfs)]
    result = up.restore(np.dstack(planes), psfs, channel_axis=-1)
    for channel, (plane, psf) in enumerate(zip(planes, psfs, strict=True)):
        np.testing.assert_allclose(result[..., channel], up.restore(plane, psf), atol=0.02)


def test_channels_with_different_holes_lose_no_pixel():
    observed = OBSERVED[:24, :24].copy()
    observed[:12, :, 0] = np.nan
    np.testing.assert_allclose(
        up.restore(observed, channel_axis=-1, method="fitted"),
        by_channel(observed, method="fitted"),
        atol=0.02,
    )


@pytest.mark.parametrize(
    "options", [{"noise": up.Poisson(1.0)}, {"encoding": "srgb", "white": 255}]
)
def test_a_floor_leaves_the_gradients_finite(options):
    observed = torch.tensor(counted(CLEAN[:24, :24]), requires_grad=True)
    up.restore(
        observed, np.ones((3, 3)), channel_axis=-1, method="learned", **options
    ).sum().backward()
    assert observed.grad.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("mask", [None, np.tile([[0, 1], [1, 2]], (32, 32))[..., None] == range(3)])
def test_colours_with_little_in_common_are_restored_alone(mask):
    grey = photograph(64, 64)
    scene = np.dstack([grey, 255 - grey, np.full_like(grey, 100)])
    observed, options = noisy(scene, 8), {"noise": up.Gaussian(8), "method": "learned"}
    masks = [None] * 3 if mask is None else np.moveaxis(mask, -1, 0)
    alone = np.dstack([up.restore(observed[..., c], mask=masks[c], **options) for c in range(3)])
    result = up.restore(observed, mask=mask, channel_axis=-1, **options)
    assert psnr(result, scene) > psnr(alone, scene) - 0.05


@pytest.mark.parametrize(("ratio", "shares"), [(0.35, {1}), (0.6, {0.5}), (1, {1})])
def test_the_colours_part_gradually(ratio, shares):
    grey = photograph(64, 64)
    scene = grey[..., None] + ratio**0.5 * grey.T[..., None] * [1.5**0.5, 0, -(1.5**0.5)]
    restorer = up.Restorer(noisy(scene, 1), channel_axis=-1, noise=up.Gaussian(1), method="fitted")
    assert {decision.weight for decision in restorer.decisions} == shares
    assert len(restorer.decisions[0].wholes) == (3 if ratio < 1 else 1)


def test_a_mixture_of_joined_and_parted_colours_keeps_the_light():
    grey = photograph(64, 64)
    scene = grey[..., None] + grey.T[..., None] * [1.3, 0, -1.3] + 400
    mask = np.tile([[0, 1], [1, 2]], (32, 32))[..., None] == range(3)
    observed, options = noisy(scene, 3), {"mask": mask, "channel_axis": -1, "noise": up.Gaussian(3)}
    assert len(up.Restorer(observed, **options).decisions) == 6
    assert len(up.diagnose(observed, **options).findings) == 3
    np.testing.assert_allclose(
        up.restore(observed, **options).mean((0, 1)), scene.mean((0, 1)), 0.01
    )


def test_colours_that_share_their_noise_stay_together():
    bars = np.random.default_rng(3).uniform(60, 200, (4, 3)).repeat(24, 0) * np.ones((96, 1, 1))
    bars = noisy(bars - bars.mean(2, keepdims=True) + 128, 4)
    shared = noisy(np.zeros((96, 96, 1)), 3.5, seed=5)
    for observed, count in ((bars, 3), (bars + shared, 1)):
        assert len(up.Restorer(observed, channel_axis=-1, method="fitted").decisions) == count


@pytest.mark.parametrize("psf", [gaussian(1.3, 1.3), disk(2)], ids=["smooth", "disk"])
def test_the_photon_noise_of_white_stars_is_no_defect_in_their_hue(psf):
    light = blurred(stars(seed=4)[0], psf)[..., None] + 0.05 * colour_photograph(96)
    assert up.diagnose(counted(light), psf, channel_axis=-1, method="learned").bad_pixels == 0
