"""The `restore` command, from file to file."""

import errno
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import pywt
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image as Pillow
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox.io import npy
from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.psf import read_psf

PRESETS = sorted(
    (Path(__file__).parents[2] / "unrolled_prox" / "configs" / "solvers").glob("*.yaml")
)
CLEAN = 20 + 0.8 * pywt.data.camera()[100:194:2, 220:326:2].astype(np.float32)
QUICK = "--method classical --iterations 2 --noise gaussian:2"


def observe(clean=CLEAN, sigma=1.0, seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, clean.shape)
    return (ndimage.gaussian_filter(clean, sigma) + noise).astype(np.float32)


def quick(observed, psf=None, **options):
    """What the command should do for `QUICK`."""
    return up.restore(
        observed, psf, method="classical", iterations=2, noise=up.Gaussian(2), **options
    )


def gain(restored, observed, clean=CLEAN):
    return 10 * np.log10(np.mean((observed - clean) ** 2) / np.mean((restored - clean) ** 2))


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=0.02)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".fits", ".npy", ".zarr"])
def test_a_psf_is_the_only_option_needed(command, suffix):
    write_image(f"a{suffix}", observe().round().astype(np.uint8))
    status, _, err = command(f"restore a{suffix} -o b{suffix} --psf gaussian:1")
    assert status == 0, err
    assert "noise estimated: Gaussian" in err
    result = read_image(f"b{suffix}").data
    assert result.dtype == (np.uint8 if suffix in (".png", ".jpg") else np.float32)
    assert gain(result, observe()) > 2


@pytest.mark.parametrize("preset", PRESETS, ids=lambda path: path.stem)
def test_preset_restores(command, preset):
    np.save("a.npy", observe())
    line = "restore a.npy -o b.npy --psf gaussian:1 --iterations 30 --config"
    status, _, err = command(line, preset.stem)
    assert status == 0, err
    assert gain(np.load("b.npy"), observe()) > 2


def test_options_override_the_preset(command):
    np.save("a.npy", observe())
    Path("p.yaml").write_text("method: ppxa+\niterations: 9\nstrength: 3\nboundary: periodic")
    command(
        "restore a.npy -o b.npy --psf box:3 --config p.yaml --iterations 3 --noise poisson:0.1,5"
        " --set solver.relaxation=0.5"
    )
    options = {"iterations": 3, "strength": 3, "boundary": "periodic"}
    options |= {"noise": up.Poisson(0.1, 5), "method": up.PPXAPlus(relaxation=0.5)}
    same(np.load("b.npy"), up.restore(observe(), np.ones((3, 3)), **options))


def test_weights_file_as_method(command):
    np.save("a.npy", observe())
    (model := up.Model(layers=2)).save("w.safetensors")
    assert command("restore a.npy -o b.npy --psf box:3 --method w.safetensors").status == 0
    same(np.load("b.npy"), up.restore(observe(), np.ones((3, 3)), method=model))


@pytest.mark.parametrize("psfs", ["--psf first.npy --psf second.npy", "--psf both.tif"])
def test_hyperstack_is_a_volume_per_channel_each_with_its_psf(command, psfs):
    stack = np.stack([observe(CLEAN[i : i + 16, :20], seed=i) for i in range(12)])
    stack = stack.reshape(6, 2, 16, 20)
    kernels = np.stack([read_psf("box:3", ndim=3), read_psf("gaussian:0.25", ndim=3)])
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    calibrated = {"imagej": True, "resolution": (10, 10), "metadata": metadata}
    tifffile.imwrite("a.tif", stack, **calibrated)
    tifffile.imwrite("both.tif", kernels.swapaxes(0, 1).astype("f4"), **calibrated)
    np.save("first.npy", kernels[0])
    np.save("second.npy", kernels[1])
    status, _, err = command(f"restore a.tif -o b.tif {psfs} {QUICK}")
    assert (status, "warning" in err) == (0, False), err
    result = read_image("b.tif")
    assert (result.axes, result.spacing) == ("ZCYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    for channel, psf in enumerate(kernels):
        same(result.data[:, channel], quick(stack[:, channel], psf, spacing=(3, 1, 1)))


def test_bare_stack_is_a_volume_for_a_3d_psf_and_otherwise_needs_axes(command):
    stack = np.stack([observe(CLEAN[:16, :16], seed=i) for i in range(5)])
    tifffile.imwrite("a.tif", stack, metadata=None)
    command(f"restore a.tif -o volume.npy --psf box:3,3,3 {QUICK}")
    same(np.load("volume.npy"), quick(stack, np.ones((3, 3, 3))))
    status, _, err = command(f"restore a.tif -o b.npy --psf box:3 {QUICK}")
    assert (status, "--axes" in err) == (1, True)
    command(f"restore a.tif -o frames.npy --psf box:3 --axes TYX {QUICK}")
    same(np.load("frames.npy"), quick(stack, np.ones((3, 3))))


@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_passes_through_and_masks_what_it_hides(command, colours):
    colour = np.dstack([observe(seed=i) for i in range(colours)]).astype(np.uint8)
    alpha = np.random.default_rng(0).integers(0, 256, CLEAN.shape, np.uint8)
    Pillow.fromarray(np.dstack([colour, alpha])).save("a.png")
    assert command(f"restore a.png -o b.tif --psf box:3 {QUICK}").status == 0
    result = tifffile.imread("b.tif")
    np.testing.assert_array_equal(result[..., -1], alpha)
    same(result[..., :-1], quick(colour, np.ones((3, 3)), channel_axis=-1, mask=alpha > 0))


def test_signal(command):
    np.save("a.npy", observe()[0])
    Path("psf.csv").write_text("1\n2\n1\n")
    assert command(f"restore a.npy -o b.npy --psf psf.csv --report r.png {QUICK}").status == 0
    same(np.load("b.npy"), quick(observe()[0], np.array([1, 2, 1])))


def test_masked_and_saturated_pixels_are_ignored(command):
    damaged, valid = observe(), np.ones(CLEAN.shape, bool)
    damaged[5, 5], damaged[20, 30], valid[5, 5] = -900, 4000, False
    fits.writeto("a.fits", damaged, fits.Header({"SATURATE": 4000}))
    write_image("mask.png", valid)
    assert command(f"restore a.fits -o b.fits --psf box:3 --mask mask.png {QUICK}").status == 0
    same(fits.getdata("b.fits"), quick(damaged, np.ones((3, 3)), mask=valid, saturation=4000))
    assert "PSF box:3" in str(fits.getheader("b.fits")["HISTORY"])


def test_batch_goes_on_after_a_bad_file(command):
    for name in ("a.npy", "c.tif", "psf.npy"):
        write_image(f"in/{name}", np.ones((3, 3)) if name == "psf.npy" else observe())
    Path("in/b.png").touch()
    line = f"restore in -o out --psf in/psf.npy --format tif -q {QUICK}"
    status, _, err = command(line)
    assert status == 1
    assert err == f"unrolled-prox: error: {Path('in/b.png')}: is empty\nrestored 2 of 3 files\n"
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "c.tif"]
    Path("in/b.png").unlink()
    assert command(line).err.count("already exists") == 2
    assert command(line, "--force") == (0, "", "")


@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 1)]
)
def test_interruption_and_full_disk_lose_nothing(command, monkeypatch, failure, status):
    for name in ("in/a.npy", "in/b.npy", "out/b.npy"):
        write_image(name, observe())
    write = npy.write

    def fail_in_the_second(path, image):
        if path.name.endswith("b.npy"):
            path.write_bytes(b"half")
            raise failure
        write(path, image)

    monkeypatch.setattr(npy, "write", fail_in_the_second)
    assert command(f"restore in -o out --force {QUICK}").status == status
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.npy", "b.npy"]
    same(np.load("out/a.npy"), quick(observe()))
    np.testing.assert_array_equal(np.load("out/b.npy"), observe())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.tif -o b.npy", "missing.tif: No such file"),
        ("a.npy -o b.bmp", "must end in"),
        ("a.npy -o a.npy --force", "is an input"),
        ("a.npy nan.npy -o b.npy", "need a folder"),
        ("a.npy ./a.npy -o out", "written twice"),
        ("a.npy -o nan.npy/b.npy", "not a writable folder"),
        ("nan.npy -o b.npy", "nan.npy: .*no valid pixel"),
        ("a.npy -o b.npy --psf cube.npy", "PSF is 3-D .* image is 2-D"),
        ("cube.npy -o b.npy --axes ZYX --psf disk:1", "PSF is 2-D .* --axes TYX"),
        ("cube.npy -o b.png --axes ZYX", "write a TIFF"),
        ("cube.npy -o b.npy --axes CYX --psf box:3 --psf box:2", "2 PSFs for the 5 along C"),
        ("a.npy -o b.npy --psf zero.npy", "sums to 0"),
        ("a.npy -o b.npy --psf psf.txt", "psf.txt: No such file"),
        ("a.npy -o b.npy --mask zero.npy", "mask is 3x3"),
        ("a.npy -o b.npy --spacing 1,2,3", "one size for each of YX"),
        ("a.npy -o b.npy --upscale 1,2,2", "one for each of YX"),
        ("a.npy -o b.npy --max-size 1K", "over the limit"),
        ("a.npy -o b.npy --noise poison", "did you mean 'poisson'"),
        ("a.npy -o b.npy --noise gaussian:1,5", "should read gaussian:SIGMA"),
        ("a.npy -o b.npy --noise gaussian:-1", "sigma"),
        ("a.npy -o b.npy --method clasical", "did you mean 'classical'"),
        ("a.npy -o b.npy --method ppxa+ --set solver.relaxation=2.5", "relaxation must be"),
        ("a.npy -o b.npy --method ppxa+ --set solver.step=0", "step"),
        ("a.npy -o b.npy --method ppxa+ --set solver.reweighted=true", "no setting"),
        ("a.npy -o b.npy --set strenght=2", "did you mean 'strength'"),
        ("a.npy -o b.npy --strength 0", "strength must be above 0"),
        ("a.npy -o b.npy --device gpu", "unknown device"),
        ("a.npy -o b.npy --device cuda:99", "not available"),
        ("a.npy -o b.npy --report r.pdf", "must end in .png"),
        ("a.npy -o b.zarr --scheduler unused://", "only Zarr"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(command, line, cause):
    np.save("a.npy", observe())
    np.save("nan.npy", np.full((9, 9), np.nan))
    np.save("cube.npy", np.ones((5, 8, 8)))
    np.save("zero.npy", np.zeros((3, 3)))
    status, _, err = command(f"restore -q {line}")
    assert (status, len(err.splitlines()), len(list(Path().iterdir()))) == (1, 1, 4), err
    assert re.search(cause, err), err


@pytest.mark.parametrize("output", ["taken.npy", "b.png"])
def test_unusable_output_is_refused_before_the_work(command, monkeypatch, output):
    for name in ("a.npy", "taken.npy"):
        np.save(name, np.ones((5, 8, 8)))
    monkeypatch.setattr(
        "unrolled_prox.images.restore.restore", lambda **_: pytest.fail("restore was called")
    )
    assert command(f"restore a.npy --axes ZYX -o {output}").status == 1


def test_progress_bar_shows_only_on_a_terminal(command, monkeypatch):
    np.save("a.npy", observe())
    assert "\r" not in command(f"restore a.npy -o b.npy {QUICK}").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in command(f"restore a.npy -o c.npy {QUICK}").err


@pytest.mark.parametrize("psf", ["", "--psf gaussian:1"])
def test_upscaled_star_keeps_its_place_on_the_sky(command, psf):
    rows, columns = np.indices((24, 24))
    star = 1000 * np.exp(-((rows - 10.3) ** 2 + (columns - 13.6) ** 2) / 4)
    cards = {"CRVAL1": 0, "CRVAL2": 0, "CRPIX1": 1, "CRPIX2": 1, "CDELT1": 1, "CDELT2": 1}
    fits.writeto("a.fits", star.astype("f4"), fits.Header(cards))
    line = f"restore a.fits -o b.fits --upscale 2 {psf} --noise gaussian:1 --report r.png"
    status, _, err = command(line)
    assert status == 0, err
    result, header = fits.getdata("b.fits", header=True)
    assert result.shape == (48, 48)
    centre = WCS(header).pixel_to_world_values(*ndimage.center_of_mass(result)[::-1])
    assert centre == pytest.approx((13.6, 10.3), abs=0.05)


def test_memory_budget_brings_tiles(command):
    np.save("a.npy", observed := observe(np.tile(CLEAN, (3, 3))))
    status, _, err = command(f"restore a.npy -o b.npy --psf box:3 --memory 8M {QUICK}")
    assert (status, "tiles" in err) == (0, True), err
    same(np.load("b.npy"), quick(observed, np.ones((3, 3)), memory=8 << 20))


@pytest.mark.parametrize("name", ["restore", "degrade"])
def test_the_store_that_holds_an_input_is_never_replaced(command, name):
    zarr = pytest.importorskip("zarr")
    zarr.create_group("all.zarr").create_array("raw", data=CLEAN)
    outcome = command(f"{name} all.zarr/raw -o all.zarr --psf box:3 --force")
    assert outcome.status == 1 and "an input" in outcome.err
    np.testing.assert_array_equal(read_image("all.zarr/raw").data, CLEAN)
