"""Stacks and time series, denoised with the neighbouring planes."""

import numpy as np
import pytest
import tifffile

import unrolled_prox as up
from tests.restoration.pictures import counted, noisy, photograph
from unrolled_prox.cli.main import main
from unrolled_prox.io import Image, read_image

STILL = np.stack([photograph(32, 32) / 6 + 2] * 8)
OPTIONS = {"method": "learned", "spacing": (1, 1, 1)}


def error(estimate, clean):
    return 10 * np.log10(np.mean((estimate - clean) ** 2))


def test_it_beats_the_planes_alone_and_keeps_a_flash():
    clean = STILL.copy()
    clean[3, 10:14, 10:14] += 40
    observed, noise = counted(clean, 70), up.Poisson(1.0)
    x = up.restore(observed, noise=noise, **OPTIONS)
    assert error(x, clean) < error(up.restore(observed, noise=noise, method="learned"), clean) - 2
    flash = (x - STILL)[2:5, 10:14, 10:14].mean((1, 2)) / 40
    assert flash[1] > 0.85 and abs(flash[[0, 2]]).max() < 0.1


def test_holes_and_a_lost_plane_are_filled_from_their_surroundings():
    observed = noisy(STILL, 2, 71)
    observed[4], observed[1, 5:8, 5:8] = np.nan, np.nan
    x = up.restore(observed, noise=up.Gaussian(2), **OPTIONS)
    assert error(np.delete(x, 4, 0), STILL[1:]) < 10 * np.log10(2**2) - 6
    assert error(x[4], STILL[4]) < 10 * np.log10(STILL.var()) - 6


def test_auto_uses_it_for_a_detailed_stack():
    assert "neighbouring planes" in up.diagnose(noisy(STILL, 2, 72), spacing=(3, 1, 1)).method


def test_the_command_joins_frames_on_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "TYX", "finterval": 0.5}
    tifffile.imwrite("in.tif", noisy(STILL, 4, 73), imagej=True, metadata=metadata)
    words = ["restore", "in.tif", "-q", "--method", "learned", "--noise", "gaussian:4", "-o"]
    assert main([*words, "apart.tif"]) == main([*words, "joined.tif", "--along-time"]) == 0
    apart, joined = read_image("apart.tif"), read_image("joined.tif")
    assert (joined.axes, joined.spacing) == (apart.axes, apart.spacing)
    assert error(joined.data, STILL) < error(apart.data, STILL) - 2


@pytest.mark.parametrize(
    ("axes", "psf", "words"), [("ZYX", None, "needs frames"), ("TYX", "box:3", "takes no PSF")]
)
def test_along_time_says_what_it_needs(axes, psf, words):
    with pytest.raises(ValueError, match=words):
        up.restore_image(Image(STILL, axes), psf, along_time=True)
