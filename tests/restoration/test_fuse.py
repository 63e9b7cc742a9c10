"""Several frames of one scene."""

import gc
import logging
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import unrolled_prox as up
from tests.restoration.pictures import (
    blocks,
    blurred,
    colour_photograph,
    counted,
    gaussian,
    noisy,
    page,
    photograph,
    psnr,
    stars,
)
from unrolled_prox.imaging.alignment import Exposure, match
from unrolled_prox.imaging.merging import Burst, Frame

SCENE = photograph(96, 96)
STREAKS = [np.eye(5) / 5, np.eye(5)[::-1] / 5, np.pad(np.ones((1, 5)), [(2, 2), (0, 0)]) / 5]
SHIFTS = np.array([[0, 0], [2.3, -1.6], [-4.5, 0.4], [0.7, 5.2]])
QUICK = {"method": "fitted"}


def moved(scene, shifts, sigma, margin=16):
    spectra = [ndimage.fourier_shift(np.fft.fft2(scene), shift) for shift in shifts]
    frames = np.fft.ifft2(spectra).real[:, margin:-margin, margin:-margin]
    return np.stack([noisy(frame, sigma, seed) for seed, frame in enumerate(frames)])


def matrix_of(function, side):
    return np.stack([function(unit.reshape(side, side)).ravel() for unit in np.eye(side**2)], 1)


def burst_of(frames, psfs, sigmas, masks, factor=1, shifts=None):
    def frame(values, psf, sigma, valid, shift):
        values, valid = (torch.tensor(array)[None, None] for array in (values, valid))
        read = values, valid, torch.full_like(values, sigma**2)
        return Frame(lambda: read, torch.tensor(psf.copy()), shift, sigma**-2)

    each = zip(frames, psfs, sigmas, masks, shifts or [(0, 0)] * len(frames), strict=True)
    return Burst([frame(*own) for own in each], (factor, factor), "periodic")


def test_the_merged_frame_has_the_optimum_of_all_the_frames():
    rng, sigmas, side = np.random.default_rng(0), [3.0, 6.0, 9.0], 7
    blurs = [matrix_of(lambda x, p=psf: blurred(x, p, "wrap"), side) for psf in STREAKS]
    scene = blocks((side, side)).ravel()
    frames = [H @ scene + rng.normal(0, s, side**2) for H, s in zip(blurs, sigmas, strict=True)]
    burst = burst_of(np.reshape(frames, (3, side, side)), STREAKS, sigmas, np.ones((3, 7, 7), bool))
    values, variance, psf = burst.merged(torch.zeros(1, 1, side, side, dtype=torch.float64))
    data = up.Gaussian(variance.mean().sqrt()).fidelity(values) @ up.Convolution(psf)
    found = up.solve(up.Problem(data, up.L1(0.05) @ up.Gradient()), tol=1e-8).x

    x = cp.Variable(side**2)
    misfits = [
        cp.sum_squares((H @ x - y) / s) for H, y, s in zip(blurs, frames, sigmas, strict=True)
    ]
    steps = [matrix_of(lambda x, a=axis: np.roll(x, -1, a) - x, side) for axis in (0, 1)]
    cp.Problem(cp.Minimize(sum(misfits) / 2 + 0.05 * cp.norm1(np.vstack(steps) @ x))).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(found.ravel(), x.value, atol=0.01)


def test_the_linear_estimate_is_that_of_a_dense_matrix():
    rng, side, shifts = np.random.default_rng(0), 8, [(0, 0), (0.5, 0), (-0.5, 1.5)]
    frames, masks = rng.normal(0, 10, (3, 4, 4)), rng.random((3, 4, 4)) < 0.8
    frames -= frames[masks].mean()

    def seen(x, psf, shift, valid):
        return np.roll(blurred(x, psf, "wrap"), np.multiply(shift, 2).astype(int), (0, 1))[
            ::2, ::2
        ][valid]

    each = zip(STREAKS, shifts, masks, strict=True)
    A = np.vstack([matrix_of(lambda x, own=own: seen(x, *own), side) for own in each]) / 5
    expected = np.linalg.solve(A.T @ A + np.eye(side**2) / 100, A.T @ frames[masks] / 5)
    burst = burst_of(frames, STREAKS, [5.0] * 3, masks, 2, shifts)
    np.testing.assert_allclose(burst.linear(torch.tensor(100.0)).ravel(), expected, atol=1e-3)


def test_frames_with_their_own_shake_beat_the_best_one_and_their_mean():
    frames = np.stack([noisy(blurred(SCENE, psf), 4, seed) for seed, psf in enumerate(STREAKS)])
    fused = psnr(up.fuse(frames, STREAKS, noise=up.Gaussian(4), **QUICK), SCENE)
    mean = up.restore(frames.mean(0), np.mean(STREAKS, 0), noise=up.Gaussian(4 / 3**0.5), **QUICK)
    single = up.restore(frames, STREAKS, noise=up.Gaussian(4), **QUICK)
    assert fused > psnr(mean, SCENE) + 0.5
    assert fused > max(psnr(each, SCENE) for each in single) + 2


def test_a_noisy_frame_counts_for_less_whether_its_noise_is_given_or_read():
    frames = np.stack([noisy(SCENE, sigma, seed) for seed, sigma in enumerate([6, 6, 60])])
    good = psnr(up.fuse(frames[:2], **QUICK), SCENE)
    for noise in (
        "auto",
        up.Gaussian(torch.tensor([6.0, 6, 60])),
        [up.Gaussian(s) for s in (6, 6, 60)],
    ):
        assert psnr(up.fuse(frames, noise=noise, **QUICK), SCENE) > good - 0.3


@pytest.mark.parametrize("sigma", [2, 15])
def test_shifts_are_found_to_a_tenth_of_a_pixel_behind_different_blurs(sigma):
    psfs, valid = [*STREAKS, gaussian(1, 1)], np.ones((96, 96), bool)
    frames = [
        Exposure(
            moved(blurred(photograph(128, 128), psf), [shift], 0)[0]
            + noisy(0 * SCENE, sigma, seed),
            valid,
            psf,
            sigma,
        )
        for seed, (psf, shift) in enumerate(zip(psfs, SHIFTS, strict=True))
    ]
    found = [match(frames[0], frame) for frame in frames[1:]]
    assert all(each.is_clear for each in found)
    np.testing.assert_allclose([each.shift for each in found], SHIFTS[1:], atol=0.1)


def test_aligned_frames_are_as_good_as_still_ones():
    frames, truth = moved(SCENE, SHIFTS, 15), SCENE[16:-16, 16:-16]
    still = psnr(up.fuse(moved(SCENE, 0 * SHIFTS, 15), **QUICK), truth)
    assert psnr(up.fuse(frames, align=True, **QUICK), truth) > still - 0.4
    assert psnr(up.fuse(frames, shifts=SHIFTS + 7, **QUICK), truth) > still - 0.4


def test_a_frame_that_cannot_be_placed_is_named_and_left_out():
    frames = moved(SCENE, SHIFTS, 8)
    expected = up.fuse(frames[[0, 1, 3]], align=True, **QUICK)
    for stranger in (photograph(200, 190)[-64:, -64:], np.full((64, 64), 100.0)):
        frames[2] = noisy(stranger, 8, 9)
        with pytest.warns(UserWarning, match="could not place frame 2,"):
            np.testing.assert_allclose(up.fuse(frames, align=True, **QUICK), expected, atol=1e-3)


def test_what_shows_in_one_frame_is_left_out(caplog):
    frames = np.stack([noisy(SCENE, 5, seed) for seed in range(4)])
    with caplog.at_level(logging.INFO, "unrolled_prox"):
        clean = up.fuse(frames, **QUICK)
    assert "others do not" not in caplog.text
    frames[0, 30:42, 20:50] = 20  # a car
    frames[1, 70, 60:63] += 3000  # a cosmic ray
    frames[2, 60:75, 10:25] += 12  # a faint reflection
    assert psnr(up.fuse(frames, **QUICK), SCENE) > psnr(clean, SCENE) - 0.3


def test_dithered_frames_give_true_detail():
    shifts = [(0, 0), (0, 1), (1, 0), (1, 1)]
    binned = [np.roll(SCENE, s, (0, 1)).reshape(48, 2, 48, 2).mean((1, 3)) for s in shifts]
    frames = np.stack([noisy(frame, 1, seed) for seed, frame in enumerate(binned)])
    options = {"upscale": 2, "noise": up.Gaussian(1), "boundary": "periodic", **QUICK}
    single = psnr(up.restore(frames[0], **options), SCENE)
    assert psnr(up.fuse(frames, shifts=np.divide(shifts, 2), **options), SCENE) > single + 5
    assert psnr(up.fuse(frames, align=True, **options), SCENE) > single + 3


def test_one_frame_fills_the_holes_of_another_in_colour_and_as_a_tensor():
    scene, mask = colour_photograph(48), np.ones((2, 48, 48, 1), bool)
    frames, mask[0, 10:30], mask[1, 35:] = np.stack([noisy(scene, 3, s) for s in (0, 1)]), 0, 0
    frames = torch.tensor(np.where(mask, frames, 999))
    fused = up.fuse(frames, mask=mask, channel_axis=-1, noise=up.Gaussian(3), **QUICK)
    assert isinstance(fused, torch.Tensor)
    assert psnr(fused, scene) > psnr(noisy(scene, 3), scene) + 2


def test_stars_keep_their_flux_across_seeings():
    (scene, places), psfs = stars(72), [gaussian(s, s) for s in (1.0, 1.5, 2.2)]
    frames = [counted(blurred(scene, psf) + 100, seed) for seed, psf in enumerate(psfs)]
    fused = up.fuse(frames, psfs, noise=up.Poisson()) - 100
    fluxes = [fused[y - 4 : y + 5, x - 4 : x + 5].sum() for y, x in places]
    np.testing.assert_allclose(fluxes, scene[tuple(places.T)], rtol=0.06)


def test_two_views_of_a_stack_beat_either():
    scene, psfs = blocks((20, 20, 20)), [gaussian(2, 0.6, 0.6), gaussian(0.6, 0.6, 2)]
    views = [noisy(blurred(scene, psf), 3, seed) for seed, psf in enumerate(psfs)]
    options = {"noise": up.Gaussian(3), **QUICK}
    alone = [psnr(up.restore(v, psf, **options), scene) for v, psf in zip(views, psfs, strict=True)]
    assert psnr(up.fuse(views, psfs, **options), scene) > max(alone) + 1


def test_no_frame_is_kept_as_floats(monkeypatch):
    """Torch's own memory is not traced, so count the tensors that are alive when merging ends."""
    alive, merged = [], Burst.merged

    def counting(self, x):
        tensors = [each for each in gc.get_objects() if type(each) is torch.Tensor]
        alive.append(sum(each.shape[-2:] == (41, 43) for each in tensors))
        return merged(self, x)

    monkeypatch.setattr(Burst, "merged", counting)
    for count in (3, 9):
        frames = np.stack([noisy(SCENE[:41, :43], 3, s).clip(1, 254) for s in range(count)])
        up.fuse(frames.astype(np.uint8), noise=up.Gaussian(3), method="linear")
    assert alive[1] <= alive[0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([SCENE, SCENE[1:]],), {}, r"different sizes: frame 1 is \(95, 96\)"),
        (([SCENE] * 2, STREAKS), {}, "3 PSFs for 2 frames"),
        (([SCENE] * 2, np.ones(3)), {}, "PSFs need 2"),
        (([SCENE] * 2,), {"noise": [up.Gaussian(1)] * 3}, "3 noises for 2 frames"),
        (([SCENE] * 2,), {"shifts": [[0, 0]]}, "2 rows of 2"),
        (([SCENE] * 2,), {"shifts": SHIFTS[:2], "align": True}, "either shifts or"),
        (([SCENE, SCENE.T[::-1]],), {}, "different scenes"),
        (([SCENE, SCENE.T[::-1]],), {"align": True}, "different scenes"),
        (([SCENE, np.roll(SCENE, 5, 0)],), {}, "align=True"),
        (([SCENE, SCENE * np.nan],), {}, "frame 1: .*no valid pixel"),
        ((np.ones((2, 16, 16, 3)),), {}, "channel_axis=-1"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        up.fuse(*arguments, **options)


def test_lines_of_print_are_aligned():
    sheet = ndimage.gaussian_filter(page(9), 1.5)
    first, second = (
        Exposure(
            noisy(sheet[at : at + 64, 4:68], 3, seed=at),
            np.ones((64, 64), bool),
            np.ones((1, 1)),
            3,
        )
        for at in (10, 7)
    )
    found = match(first, second)
    assert found.is_clear and found.shift == pytest.approx((3, 0), abs=0.1)


def test_a_margin_that_is_blank_in_every_frame_keeps_its_value():
    frames = np.stack([noisy(SCENE[:48, :64] + 30, 4, seed=seed) for seed in range(2)])
    frames[0, :, :20] = frames[1, :, :10] = -999
    result = up.fuse(frames, method="fitted")
    assert (result[:, :10] == -999).all() and psnr(result[:, 10:], SCENE[:48, 10:64] + 30) > 33


def test_passes_go_neither_too_little_nor_too_far(monkeypatch):
    psfs, inside = [np.eye(11) / 11, np.eye(11)[::-1] / 11], np.s_[24:72, 24:72]
    frames = [noisy(blurred(SCENE, psf)[inside], 2, seed=i) for i, psf in enumerate(psfs)]
    module, scores = sys.modules[up.fuse.__module__], []
    for momentum in module._MOMENTUM * np.array([1, 0.5, 2]):
        monkeypatch.setattr(module, "_MOMENTUM", float(momentum))
        result = up.fuse(frames, psfs, noise=up.Gaussian(2), method="learned")
        scores.append(psnr(result, SCENE[inside]))
    assert np.argmax(scores) == 0
