"""Whole numbers in a file: their scale, and when clipping deserves a warning."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import pywt
import tifffile
from astropy.io import fits
from scipy import ndimage

from unrolled_prox.io import Image, read_image, write_image

RAMP = np.linspace(0, 1, 2 * 6 * 8, dtype="f4").reshape(2, 6, 8)


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "fits", "fits.fz"])
@pytest.mark.parametrize("axes", ["ZYX", "NYX"])
@pytest.mark.parametrize(("low", "high"), [(0, 3e5), (-40, 900), (0, 1e-3)])
def test_16_bits_lead_back_to_the_values(tmp_path, suffix, axes, low, high):
    data = low + RAMP * (high - low)
    write_image(path := tmp_path / f"a.{suffix}", Image(data, axes), bits=16)
    image = read_image(path)
    assert image.data == pytest.approx(data, abs=(high - low) / 65000)
    if "fits" in suffix:
        assert fits.getdata(path, do_not_scale_image_data=True).dtype.str[1:] == "i2"
        assert fits.getdata(path) == pytest.approx(data, abs=(high - low) / 65000)
    else:
        assert (tifffile.imread(path).dtype, tifffile.imread(path).max() > 32000) == ("u2", True)
    # Floats that are written next must not inherit the scale.
    write_image(again := tmp_path / f"b.{suffix}", image)
    np.testing.assert_allclose(read_image(again).data, image.data, rtol=1e-6)
    assert b"* stored" not in again.read_bytes()


def test_counts_keep_their_scale_if_they_fit_and_other_programs_are_told_if_not(tmp_path):
    counts = Image(RAMP * 4000, "ZYX", stored=np.dtype("u2"))
    write_image(tmp_path / "a.tif", counts, bits=16)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), np.rint(counts.data))
    for name in ("b.tif", "b.ome.tif"):
        write_image(tmp_path / name, counts, bits=16, scale=0.25)
    assert "cf=0\nc0=0.0\nc1=0.25\n" in tifffile.tiffcomment(tmp_path / "b.tif")
    assert "<Description>value = 0 + 0.25 * stored<" in tifffile.tiffcomment(tmp_path / "b.ome.tif")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_pictures_white_stays_white(tmp_path, suffix):
    picture = Image(np.array([[0, 100.5, 255]]), "YX", stored=np.dtype("u1"), encoding="srgb")
    write_image(tmp_path / f"a.{suffix}", picture, bits=16)
    assert read_image(tmp_path / f"a.{suffix}").data.tolist() == [[0, round(100.5 * 257), 65535]]


@pytest.mark.parametrize(
    ("data", "options", "text"),
    [
        (RAMP * 0.4, {}, "too coarse"),
        (RAMP * 4000, {"scale": 0.01}, "clipped"),
        (np.where(RAMP > 0.5, np.nan, 9), {}, "48 values became 0"),
    ],
)
def test_what_16_bits_lose_is_reported(tmp_path, data, options, text):
    with pytest.warns(UserWarning, match=text):
        write_image(
            tmp_path / "a.tif", Image(data, "ZYX", stored=np.dtype("u2")), bits=16, **options
        )


def test_a_photographs_overshoot_is_no_cause_for_a_warning_but_a_stars_is(tmp_path):
    scene = pywt.data.camera()[::4, ::4].astype("f4")
    sharpened = 1.5 * scene - 0.5 * ndimage.gaussian_filter(scene, 1)
    assert sharpened.max() > 270 and sharpened.min() < -10
    with warnings.catch_warnings(action="error"):
        write_image(tmp_path / "a.png", photograph := Image(sharpened, "YX", stored=np.dtype("u1")))
    sky = np.full(scene.shape, 20.0)
    sky[60, 60] = 900
    with pytest.warns(UserWarning, match="1 of 16384 values.*clipped"):
        write_image(tmp_path / "b.png", replace(photograph, data=sky))
