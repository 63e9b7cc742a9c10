"""The `psf` command, and the ways in which --psf finds an image's PSFs."""

import re

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags
from PIL import Image as Pillow

import unrolled_prox as up
from tests.psf.instruments import beads, coma, error, field_of_stars, moffat, sky, star
from unrolled_prox.io import read_image, read_psf

QUICK = "--method classical --iterations 2 --noise gaussian:2"
STACK = np.random.default_rng(0).poisson(50, (2, 5, 12, 12)).astype("f4")


def calibrated(name, data, dz, dxy):
    metadata = {"axes": "ZYX"[-data.ndim :], "unit": "um", "spacing": dz}
    tifffile.imwrite(
        name, data.astype("f4"), imagej=True, resolution=(1 / dxy,) * 2, metadata=metadata
    )


def test_the_optics_are_written_with_their_voxel_size_and_drawn(command):
    spec = "confocal:na=1.2,wavelength=520"
    status, out, err = command(f"psf {spec} --spacing 200,80,80 -o psf.tif --figure psf.png")
    assert status == 0, err
    assert "excitation, pinhole assumed" in err
    assert re.search(r"FWHM .* samples, 0\.4\d+ x 0\.2\d+ x 0\.2\d+ um", out)
    psf = read_image("psf.tif")
    assert psf.voxel_size("ZYX") == pytest.approx((2e-7, 8e-8, 8e-8))
    assert error(psf.data, read_psf(spec, spacing=(0.2, 0.08, 0.08))) < 1e-6
    assert Pillow.open("psf.png").width > 1000


def test_each_channel_takes_its_optics_from_the_file(command):
    metadata = {"axes": "CZYX", "Channel": {"Name": ["a", "b"], "EmissionWavelength": [450, 650]}}
    metadata |= {"PhysicalSizeZ": 0.25, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("a.ome.tif", STACK, metadata=metadata, photometric="minisblack")
    status, _, err = command("restore a.ome.tif -o b.tif --psf widefield")
    assert status == 1
    assert re.search(r"channel a: the widefield PSF needs na= \([\w ]+\), which", err)
    assert command("psf widefield:na=1.1 --image a.ome.tif -o psf.tif").status == 0
    psfs = read_image("psf.tif")
    for found, nm in zip(np.moveaxis(psfs.data, psfs.axes.index("C"), 0), (450, 650), strict=True):
        whole = read_psf(f"widefield:na=1.1,wavelength={nm}", spacing=(0.25, 0.1, 0.1))
        part = whole[
            tuple(
                slice(n // 2 - m // 2, n // 2 + m // 2 + 1)
                for n, m in zip(whole.shape, found.shape, strict=True)
            )
        ]
        assert error(found, part / part.sum()) < 1e-3
    for name, psf in ("b.npy", "widefield:na=1.1"), ("c.npy", "psf.tif"):
        assert command(f"restore a.ome.tif -o {name} --psf {psf} {QUICK}").status == 0
    np.testing.assert_allclose(np.load("b.npy"), np.load("c.npy"), rtol=1e-3)


def test_a_bare_stack_takes_its_voxel_size_from_the_option(command):
    np.save("a.npy", STACK[0])
    line = f"restore a.npy -o b.npy --psf widefield:na=1.2,wavelength=520 {QUICK}"
    assert "--spacing" in command(line).err
    assert command(f"{line} --spacing 0.3,0.1,0.1").status == 0


def test_raw_beads_on_another_grid_are_measured_and_resampled(command):
    raw, psf = beads([(9.6, 30.4, 41.5)], power=2)
    calibrated("beads.tif", raw, 0.25, 0.1)
    calibrated("a.tif", STACK[0], 0.5, 0.1)
    status, _, err = command("psf beads.tif --image a.tif -o psf.npy")
    assert status == 0
    assert "resampled from 0.25 x 0.1 x 0.1 um to 0.5 x 0.1 x 0.1 um" in err
    assert error(np.load("psf.npy"), psf[::2] / psf[::2].sum()) < 0.1


def test_a_voxel_size_of_one_is_not_believed(command):
    calibrated("psf.tif", star(moffat(3)), 1, 1)
    calibrated("a.tif", STACK[0, 0], 1, 0.1)
    _, out, err = command("psf psf.tif --image a.tif")
    assert "41x41" in out and "not resampled" in err


def test_an_oversampled_model_of_a_telescope_is_binned(command):
    fits.writeto("psf.fits", star(moffat(6)), fits.Header({"PIXELSCL": 0.1}))
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_2": 0.2 / 3600, "CD2_1": 0.2 / 3600}
    fits.writeto("a.fits", STACK[0, 0], fits.Header(wcs))
    assert command("psf psf.fits --image a.fits -o out.fits").status == 0
    assert error(fits.getdata("out.fits"), star(moffat(3))) < 0.01
    assert "every 0.2 x 0.2 arcsec" in command("psf out.fits").out


def test_auto_finds_a_psf_for_each_frame(command):
    frames = np.stack([sky(moffat(fwhm), 8, fluxes=(4, 5), side=80) for fwhm in (2, 4)]).astype(
        "f4"
    )
    np.save("a.npy", frames)
    status, _, err = command(f"restore a.npy -o b.npy --axes TYX --psf auto {QUICK}")
    assert (status, err.count("PSF measured on")) == (0, 2)
    options = {"method": "classical", "iterations": 2, "noise": up.Gaussian(2)}
    expected = up.restore(frames, [up.estimate_psf(frame) for frame in frames], **options)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-3 * expected.max())


def test_stars_in_a_jpeg_are_measured_in_linear_light(command):
    light = sky(moffat(4), fluxes=(4, 5)) / 4000
    srgb = 255 * (1.055 * light ** (1 / 2.4) - 0.055)
    exif = Pillow.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ColorSpace] = 1
    Pillow.fromarray(srgb.clip(0, 255).round().astype("u1")).save("a.jpg", quality=98, exif=exif)
    assert command("psf a.jpg -o psf.npy").status == 0
    assert error(np.load("psf.npy"), star(moffat(4))) < 0.06


def test_a_star_field_is_a_source_and_upscale_refines_its_psf(command):
    np.save("a.npy", sky(moffat(3)))
    assert command("psf a.npy --upscale 2 -o psf.npy").status == 0
    psf = np.load("psf.npy")
    centre = len(psf) // 2 % 2, psf.shape[1] // 2 % 2
    assert error(4 * psf[centre[0] :: 2, centre[1] :: 2], star(moffat(3))) < 0.03


@pytest.mark.parametrize("name", ["grid.npy", "grid.tif", "grid.fits"])
def test_a_grid_is_written_and_read_back(command, name):
    grid = np.array(
        [[star(moffat(1.5 + y + x / 2))[8:-8, 8:-8] for x in range(3)] for y in range(2)]
    )
    np.save("given.npy", grid)
    np.save("a.npy", frame := sky(moffat(2), 6, side=40).astype("f4"))
    assert "a grid of 2x3" in command(f"psf given.npy -o {name}").out
    status, _, err = command(f"restore a.npy -o b.npy --psf {name} {QUICK} --report r.png")
    assert status == 0, err
    options = {"method": "classical", "iterations": 2, "noise": up.Gaussian(2)}
    expected = up.restore(frame, up.VaryingBlur(grid), **options)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(
    ("order", "image", "cause"),
    [((2, 3, 0, 1), "YX", "a grid's axes are"), ((0, 1, 2, 3), "ZYX", "blurred in ZYX")],
)
def test_a_grid_with_wrong_axes_is_refused(command, order, image, cause):
    np.save("grid.npy", np.broadcast_to(star(moffat(2)), (3, 3, 41, 41)).transpose(order))
    np.save("a.npy", STACK[0] if "Z" in image else STACK[0, 0])
    status, _, err = command(f"restore a.npy -o b.npy --psf grid.npy --axes {image}")
    assert status == 1 and cause in err


def test_auto_lets_the_psf_vary_unless_told_otherwise(command):
    np.save("a.npy", field_of_stars(coma, side=140))
    status, _, err = command(f"restore a.npy -o b.npy --psf auto {QUICK}")
    assert status == 0 and "changes over the field" in err
    assert "grid" not in command("psf auto:uniform --image a.npy").out


def test_auto_looks_only_where_it_is_told_to(command):
    np.save("a.npy", np.hstack([sky(moffat(n), 8, fluxes=(4, 5), side=80) for n in (2, 4)]))
    assert command("psf auto:stars,region=0x80x80x80 --image a.npy -o psf.npy").status == 0
    assert error(np.load("psf.npy"), star(moffat(4))) < 0.06


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("psf a.npy -o a.npy -f", "never replaced"),
        ("psf gaussian:1 -o psf.png", "would round"),
        ("psf gaussian:1 --figure psf.tif", ".png"),
        ("psf auto:disc --image a.npy", "did you mean 'disk'"),
        ("psf auto:at=3 --image a.npy", "at=ROWxCOLUMN"),
        ("psf auto:disk,shake --image a.npy", "two kinds"),
        ("psf auto:region=0x0x99x9 --image a.npy", "outside"),
        ("psf auto", "needs the image"),
        ("psf missing.tif", "missing.tif"),
        ("restore a.npy -o b.npy --psf auto", "flat"),
        ("restore a.npy -o b.npy --psf auto --psf box:3", "alone"),
    ],
)
def test_misuse_names_the_cause(command, line, cause):
    np.save("a.npy", np.ones((16, 16)))
    status, _, err = command(line)
    assert status == 1 and cause in err
