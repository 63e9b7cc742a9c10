"""What `restore` makes of a file's metadata. The solver is replaced, to see its input."""

import signal
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image as Pillow
from pylibCZIrw import czi

from unrolled_prox.cli import pipeline
from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.image import Image

PLANE = np.random.default_rng(0).integers(1, 200, (12, 16), np.uint8)


@pytest.fixture
def calls(monkeypatch):
    """Collect the arguments of a `restore` that only repeats each pixel."""
    seen = []

    def repeat(**arguments):
        seen.append(arguments)
        result = np.nan_to_num(arguments["observed"].astype("f4"))
        for axis, factor in enumerate(arguments["upscale"], -len(arguments["upscale"])):
            result = result.repeat(factor, axis)
        return result

    monkeypatch.setattr("unrolled_prox.images.restore.restore", repeat)
    return seen


@pytest.mark.parametrize("line", ["restore t0.tif", "degrade t0.tif --psf box:3"])
def test_no_file_of_a_set_is_replaced(command, line):
    planes = [
        f'<TiffData FirstT="{t}"><UUID FileName="t{t}.tif">{t}</UUID></TiffData>' for t in "01"
    ]
    for t in "01":
        xml = f'<OME UUID="{t}"><Image><Pixels>{"".join(planes)}</Pixels></Image></OME>'
        tifffile.imwrite(f"t{t}.tif", PLANE, description=xml, metadata=None)
    assert "an input" in command(f"{line} -fo t1.tif").err


def test_no_array_of_an_input_store_is_replaced(command):
    zarr.create_group("all.zarr").create_array("raw.zarr", data=PLANE)
    assert "an input" in command("restore all.zarr -fo all.zarr/raw.zarr").err


@pytest.mark.parametrize("output", ["b.tif", "b.zarr"])
def test_termination_leaves_nothing_behind(command, calls, monkeypatch, output):
    np.save("a.npy", PLANE)
    for name in ("rename", "replace"):
        move = getattr(Path, name)

        def terminate(path, target, move=move):
            if path.name.startswith(".partial"):
                assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
                signal.raise_signal(signal.SIGTERM)
            return move(path, target)

        monkeypatch.setattr(Path, name, terminate)
    assert command(f"restore a.npy -o {output}").status == 143
    assert ([*Path().iterdir()], signal.getsignal(signal.SIGTERM)) == (
        [Path("a.npy")],
        signal.SIG_DFL,
    )


def test_a_result_larger_than_the_disk_is_refused_from_the_header(command, monkeypatch):
    zarr.create_array("a.zarr", shape=(10**8,) * 2, chunks=(1024, 1024), dtype="u2")
    monkeypatch.setattr(pipeline, "streamed", lambda _: pytest.fail("the graph was built"))
    assert "claims 100000000x100000000" in command("restore a.zarr -o b.zarr").err


@pytest.mark.parametrize(
    ("shape", "psf", "axes"),
    [
        ((5, 12, 16), "plane.npy", "NYX"),
        ((2, 5, 12, 16), "plane.npy", "NNYX"),
        ((5, 12, 16), "disk:1", "NYX"),
        ((5, 1, 12, 16), "volume.npy", "ZNYX"),
        ((12, 16, 3), "plane.npy", None),
        ((2, 5, 12, 16), "volume.npy", None),
        ((5, 12, 16), "gaussian:1", None),
    ],
)
def test_axes_are_asked_for_only_where_they_matter(command, calls, shape, psf, axes):
    for name, each in {"a": shape, "plane": (3, 3), "volume": (3, 3, 3)}.items():
        np.save(name, np.ones(each))
    err = command(f"restore a.npy -o b.npy --psf {psf}").err
    assert f"a.npy: {axes} " in err if axes else "--axes" in err


@pytest.mark.parametrize(
    ("options", "variance", "bad"),
    [
        ("", 4, 1),
        ("--variance 7 --mask none", 7, 0),
        ("--variance plane.npy", 9, 1),
        ("--variance weights.fits", 0.25, 1),
        ("--variance none", None, 1),
        ("--noise gaussian:1", None, 1),
    ],
)
def test_options_outrank_a_files_errors_and_flags(command, calls, options, variance, bad):
    ones, flags = np.ones(PLANE.shape), np.zeros(PLANE.shape, "i2")
    flags[3, 4] = 8
    planes = [fits.ImageHDU(2 * ones, name="ERR"), fits.ImageHDU(flags, name="DQ")]
    fits.HDUList([fits.PrimaryHDU(PLANE), *planes]).writeto("a.fits")
    fits.ImageHDU(4 * ones, name="IVAR").writeto("weights.fits")
    np.save("plane.npy", 9 * ones)
    assert command(f"restore a.fits -o b.fits {options}").status == 0
    assert np.all(calls[0].get("variance") == variance)
    assert np.size(np.argwhere(~calls[0].get("mask", ones > 0))) == 2 * bad


@pytest.mark.parametrize(
    ("options", "encoding"),
    [("", "srgb"), ("--encoding linear", "linear"), ("--encoding 2.2", 2.2)],
)
def test_a_photographs_encoding_and_white_outlast_a_float_tiff(command, calls, options, encoding):
    write_image("a.png", Image(PLANE, "YX", encoding="srgb"))
    command(f"restore a.png -o b.tif {options}")
    command("restore b.tif -o c.tif")
    white = None if encoding == "linear" else 255
    assert [(each["encoding"], each["white"]) for each in calls] == [(encoding, white)] * 2


def test_a_simulated_blur_is_undone_on_the_values_that_it_blurred(command, calls):
    write_image("a.png", Image(PLANE, "YX", encoding="srgb"))
    command("degrade a.png -o b.png --psf box:3")
    command("restore b.png -o c.png --psf box:3")
    assert calls[0]["encoding"] == "linear"


def test_options_and_preset_keys_reach_restore(command, calls):
    np.save("a.npy", PLANE)
    Path("p.yaml").write_text("resolution: [2, 3]\nfloor: none\nmethod: richardson-lucy")
    command("restore a.npy -o b.npy --config p.yaml")
    command("restore a.npy -o c.npy --config p.yaml --resolution 4 --floor 0 --keep-bad-pixels")
    found = [[each[k] for k in ("resolution", "floor", "bad_pixels", "method")] for each in calls]
    assert found == [[(2, 3), None, True, "richardson-lucy"], [4, 0, False, "richardson-lucy"]]


def test_a_maps_gaps_are_unobserved_and_stay_gaps(command, calls):
    holed = np.where(PLANE < 20, -99, PLANE.astype("i2"))
    tifffile.imwrite("a.tif", holed, extratags=[(42113, "s", 0, "-99")])
    assert command("restore a.tif -o b.tif --upscale 2").status == 0
    np.testing.assert_array_equal(np.isnan(calls[0]["observed"]), PLANE < 20)
    np.testing.assert_array_equal(tifffile.imread("b.tif")[::2, ::2], holed)


@pytest.mark.parametrize(("unit", "total"), [("Jy/pixel", 1), ("electron", 1), ("MJy/sr", 6)])
def test_light_per_pixel_is_shared_among_finer_pixels(command, calls, unit, total):
    fits.writeto("a.fits", PLANE, fits.Header({"BUNIT": unit, "PIXAR_A2": 6.0}))
    command("restore a.fits -o b.fits --upscale 2,3")
    result, header = fits.getdata("b.fits", header=True)
    assert (result.sum() / PLANE.sum(), header["PIXAR_A2"]) == pytest.approx((total, 1))


def test_a_mosaics_colours_do_not_mix(command):
    mosaic = np.tile([[100.0, 400], [410, 50]], (12, 13))[:-1]
    fits.writeto("a.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    line = "restore a.fits -o b.fits --psf gaussian:1 --noise gaussian:1 --method classical"
    assert "Bayer" in command(f"{line} --upscale 2").err
    assert command(line).status == 0
    np.testing.assert_allclose(fits.getdata("b.fits"), mosaic, atol=1)


def test_a_picture_becomes_a_fits_cube_of_three_planes(command, calls):
    colour = np.dstack([PLANE, PLANE // 2, PLANE // 3])
    Pillow.fromarray(colour).save("a.png")
    command("restore a.png -o b.fits")
    np.testing.assert_array_equal(fits.getdata("b.fits"), colour.transpose(2, 0, 1))
    command("restore b.fits -o c.png")
    np.testing.assert_array_equal(Pillow.open("c.png"), colour)


def test_a_format_that_is_only_read_gives_ome_tiff(command, calls):
    write_image("in/b.mrc", PLANE)
    with czi.create_czi("in/a.czi") as file:
        file.write(PLANE[..., None])
        file.write_metadata(channel_names={0: "GFP"})
    assert command("restore in -o out").status == 0
    assert read_image("out/a.ome.tif").optics[0].name == "GFP"
    np.testing.assert_array_equal(mrcfile.read("out/b.mrc"), PLANE)
    assert "only read" in command("restore in/b.mrc -o c.czi").err
