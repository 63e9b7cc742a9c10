"""The blur of a photograph, against the kernels that blurred scikit-image's pictures."""

import io
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from skimage import data

import unrolled_prox as up
from unrolled_prox.io import read_psf
from unrolled_prox.psf.blind_views import Photograph
from unrolled_prox.psf.field import Field

COLOUR = data.astronaut()[40:232, 130:322].transpose(2, 0, 1).astype(float)
GREY = data.camera()[None, 70:262, 170:362].astype(float)
# A hook, which no turn or mirror leaves as it is.
SHAKE = np.zeros((13, 13))
SHAKE[1:9, 4] = SHAKE[9, 4:12] = SHAKE[7:9, 11] = 1 / 18


def shot(scene, kernel, noise=1.0):
    kernel = np.asarray(kernel) / np.sum(kernel)
    blurred = signal.fftconvolve(scene, kernel[None], "valid", axes=(1, 2))
    return blurred + np.random.default_rng(0).normal(0, noise, blurred.shape)


def estimate(picture, valid=None):
    return up.estimate_psf(np.asarray(picture, np.float32), channel_axis=0, mask=valid)


def likeness(found, kernel):
    """The normalised correlation at the best shift: 1 for the same shape."""
    return signal.correlate(found, kernel).max() / np.linalg.norm(found) / np.linalg.norm(kernel)


def test_a_shake_is_found_centred_and_oriented_for_convolution():
    found = estimate(shot(COLOUR, SHAKE))
    assert likeness(found, SHAKE) > 0.8 > 0.65 > likeness(found[::-1, ::-1], SHAKE)
    assert found.min() >= 0 and found.sum() == pytest.approx(1, abs=1e-5)
    for length, profile in zip(found.shape, (found.sum(1), found.sum(0)), strict=True):
        assert length % 2 == 1 and abs(profile @ np.arange(length) - length // 2) <= 0.5


@pytest.mark.parametrize(
    ("spec", "words"),
    [("disk:3.5", r"defocus, radius 3\.[456];"), ("motion:11,30", r"straight motion, 1[01]\.")],
)
def test_defocus_and_streaks_are_named_and_undone_in_place(spec, words, caplog):
    caplog.set_level("INFO", "unrolled_prox")
    kernel = np.asarray(read_psf(spec))
    seen = shot(GREY, kernel)[0]
    rows, columns = (n // 2 for n in kernel.shape)
    truth = GREY[0, rows:-rows, columns:-columns]
    restored = up.restore(seen, estimate(seen[None]), method="classical")
    assert np.std(restored - truth) < 0.7 * np.std(seen - truth)
    assert re.search(f"found {words}.*evidence is strong", caplog.text)


@pytest.mark.parametrize(("scene", "noise"), [(COLOUR, 0), (GREY, 15)])
def test_a_sharp_picture_gives_a_point(scene, noise):
    assert estimate(shot(scene, [[1]], noise)).tolist() == [[1]]


def test_a_repeating_pattern_is_not_taken_for_a_wide_blur():
    assert max(estimate(data.brick()[None, :320, :320]).shape) < 16


def test_jpeg_and_clipped_highlights_are_borne():
    file = io.BytesIO()
    seen = shot(1.3 * GREY, SHAKE, 2)[0].clip(0, 255)
    assert (seen == 255).mean() > 0.1
    Image.fromarray(seen.astype(np.uint8)).save(file, "JPEG", quality=80)
    assert likeness(estimate(np.array(Image.open(file))[None]), SHAKE) > 0.7


def test_masked_pixels_are_ignored():
    """A sharp caption would otherwise show that there is no blur."""
    seen = shot(GREY, SHAKE)
    seen[0, -40:] = 200 * np.random.default_rng(0).integers(2, size=(10, 45)).repeat(4, 0).repeat(
        4, 1
    )
    seen[0, np.random.default_rng(1).random(seen.shape[1:]) < 0.02] = np.nan
    valid = torch.ones(seen.shape[1:], dtype=torch.bool)
    valid[-40:] = False
    assert likeness(estimate(seen, valid), SHAKE) > 0.7


def test_units_an_opaque_alpha_and_repetition_change_nothing():
    seen = torch.tensor(shot(GREY[:, :96, :96], SHAKE[5:, 3:10]))
    found = up.estimate_psf(seen[0])
    assert found.dtype == torch.float64 and found.numel() > 1
    assert torch.equal(found, up.estimate_psf(seen[0]))
    other = up.estimate_psf(1e-20 * torch.cat([seen - 1e4, torch.ones_like(seen)]), channel_axis=0)
    assert likeness(other.numpy(), found.numpy()) > 0.99


def test_a_large_picture_is_viewed_where_edges_run_in_all_directions():
    picture = np.random.default_rng(0).normal(100, 1, (1, 1200, 1600))
    picture[:, :500, :500] += 90 * np.sin(np.arange(500) / 3)
    picture[:, 900:1092, 1300:1492] += GREY - 128
    nowhere = np.zeros(picture.shape[1:], bool)
    row, column = Photograph(Field.of(picture[0], nowhere), nowhere, torch.device("cpu")).centre
    assert abs(row - 996) < 150 and abs(column - 1396) < 150


@pytest.mark.parametrize("shape", [(32, 32), (33, 300)])
def test_the_smallest_pictures_give_a_kernel(shape):
    found = estimate(
        shot(data.camera()[None, 150:, 100:], np.ones((1, 5)))[:, : shape[0], : shape[1]]
    )
    assert found.sum() == pytest.approx(1, abs=1e-5)


def test_a_picture_that_cannot_show_a_blur_is_refused_by_name():
    with pytest.raises(ValueError, match="flat"):
        estimate(np.full((3, 64, 64), 7.0))
    with pytest.raises(ValueError, match="no valid pixel"):
        estimate(GREY, torch.zeros(192, 192, dtype=torch.bool))
    with pytest.raises(ValueError, match="too small"):
        estimate(GREY[:, :20])
