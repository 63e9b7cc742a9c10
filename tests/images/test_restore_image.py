"""`restore_image`. But for the first test the solver is replaced, to see what it is given."""

import dask.array as da
import numpy as np
import pytest

import unrolled_prox as up
from unrolled_prox.io import Image, read_psf
from unrolled_prox.io.image import Optics

STACK = np.random.default_rng(0).poisson(50, (3, 2, 12, 16)).astype("f4")
MICRONS = {"spacing": {"Z": 0.2, "Y": 0.1, "X": 0.1}, "units": dict.fromkeys("ZYX", "um")}
CONFOCAL = "confocal:na=1.2,wavelength=520"


@pytest.fixture
def calls(monkeypatch):
    """Collect the arguments of a `restore` that adds 1000, and repeats each pixel."""
    seen = []

    def mark(**arguments):
        seen.append(arguments)
        result = arguments["observed"].astype("f4") + 1000
        for axis, factor in enumerate(
            arguments["upscale"], result.ndim - len(arguments["upscale"])
        ):
            result = result.repeat(factor, axis)
        return result

    monkeypatch.setattr("unrolled_prox.images.restore.restore", mark)
    return seen


def test_it_gives_what_restore_gives_in_the_images_own_order():
    image = Image(STACK[:, 0].transpose(1, 2, 0).copy(), "YXC", **MICRONS)
    options = {"method": "classical", "iterations": 2, "noise": up.Gaussian(7)}
    result = up.restore_image(image, [[1, 2, 1]] * 3, **options)
    expected = up.restore(STACK[:, 0], [[1, 2, 1]] * 3, **options)
    np.testing.assert_allclose(result.data.transpose(2, 0, 1), expected, rtol=1e-5)
    np.testing.assert_array_equal(image.data.transpose(2, 0, 1), STACK[:, 0])
    assert (result.axes, result.spacing) == ("YXC", image.spacing)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("psfs", [["box:3", "box:4", "box:5"], ["box:5", "box:3"]])
def test_channels_that_are_not_chosen_pass_through(calls, psfs, wrap):
    image = Image(wrap(STACK), "CTYX", optics=tuple(map(Optics, ["GFP", "DIC", "RFP"])))
    result = up.restore_image(image, psfs, channels=["rfp", 0], upscale=(1, 2))
    assert [psf.shape for psf in calls[0]["psf"]] == [(5, 5), (3, 3)]
    np.testing.assert_array_equal(calls[0]["observed"], STACK[[2, 0]])
    expected = STACK + np.reshape([1000, 0, 1000], (3, 1, 1, 1))
    np.testing.assert_array_equal(result.data, expected.repeat(2, -1))
    assert result.optics == image.optics


def test_transmitted_light_needs_no_optics_once_it_is_left_out(calls):
    optics = (Optics("a", 1.2, wavelength=450), Optics("DIC"), Optics("b", 1.2, wavelength=650))
    image = Image(STACK[:, 0], "CYX", optics=optics, **MICRONS)
    with pytest.raises(ValueError, match=r"channel DIC: .*--channels"):
        up.restore_image(image, "widefield")
    up.restore_image(image, "widefield", channels=[0, 2])
    blue, red = calls[0]["psf"]
    assert blue.max() > 1.5 * red.max()


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("cause", ["data", "mask", "variance"])
def test_blank_planes_pass_through_and_the_others_keep_their_psfs(calls, cause, wrap):
    planes = {"data": STACK.copy(), "mask": STACK > 0, "variance": STACK.copy()}
    planes[cause][0] = planes[cause][2, 0] = np.nan if cause == "data" else 0
    image = Image(axes="CTYX", **planes | {"data": wrap(planes["data"])})
    result = up.restore_image(image, ["box:3", "box:4", "box:5"])
    assert [len(psf) for psf in calls[0]["psf"]] == [4, 4, 5]
    restored = np.reshape([0, 0, 1, 1, 0, 1], (3, 2, 1, 1))
    np.testing.assert_array_equal(result.data, planes["data"] + 1000 * restored)


def test_a_plane_without_stars_borrows_its_neighbours_psf(calls):
    cube = np.random.default_rng(0).normal(100, 1, (2, 64, 64))
    for y, x in [(14, 14), (14, 46), (46, 14), (46, 46)]:
        cube[1, y - 6 : y + 7, x - 6 : x + 7] += 1e4 * read_psf("gaussian:1.5")
    cube[0] = np.nan
    with pytest.warns(UserWarning, match="no PSF is found at 0 along C"):
        up.restore_image(Image(cube, "CYX"), "auto")
    assert calls[0]["psf"][0].max() == pytest.approx(read_psf("gaussian:1.5").max(), rel=0.05)


@pytest.mark.parametrize(
    ("psf", "metadata", "is_colour"),
    [("box:3", {}, True), ("box:3", MICRONS, False), (f"{CONFOCAL},voxel=0.1x0.1", {}, False)],
)
def test_a_microscopes_red_green_and_blue_are_no_photograph(calls, psf, metadata, is_colour):
    up.restore_image(Image(STACK[:, 0], "SYX", **metadata), psf)
    assert (calls[0]["channel_axis"] is not None) == is_colour


@pytest.mark.parametrize("axes", ["ZX", "ZYX", "ZXY"])
def test_a_section_in_depth_gets_the_psf_of_that_section(calls, axes):
    shape = [{"Z": 40, "Y": 1, "X": 48}[axis] for axis in axes]
    image, volume = (
        Image(np.ones(shape), axes, **MICRONS),
        read_psf(CONFOCAL, spacing=(0.2, 0.1, 0.1)),
    )
    for psf in (CONFOCAL, Image(volume, "ZYX", **MICRONS)):
        assert up.restore_image(image, psf).data.shape == image.data.shape
        np.testing.assert_allclose(calls[-1]["psf"], volume.sum(1), atol=1e-6)
    with pytest.raises(ValueError, match="plane YX, but the image in ZX"):
        up.restore_image(image, Image(volume.sum(0), "YX", **MICRONS))


def test_what_was_never_imaged_is_left_out_and_stays_empty(calls):
    imaged = np.ones((12, 16), bool)
    imaged[:4, :5] = False
    image = Image(STACK[0, 0] * imaged, "YX", header={"has_gaps": True}, mask=imaged)
    result = up.restore_image(image, mask=STACK[0, 0] < 60)
    np.testing.assert_array_equal(calls[0]["mask"], imaged & (STACK[0, 0] < 60))
    np.testing.assert_array_equal(result.data, (STACK[0, 0] + 1000) * imaged)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": [3]}, "choose from 0, 1, 2"),
        ({"channels": [1, 1]}, "each once"),
        ({"channels": [1], "psf": ["box:3"] * 2}, "2 PSFs for 1 of 3"),
        ({"upscale": 17}, "from 1 to 16"),
        ({"resolution": 1e5}, "only 16 long"),
        ({"spacing": (0, 1)}, "above 0"),
        ({"mask": "mask.tif"}, "give an array"),
        ({"channel_axis": 0}, "no channel_axis"),
    ],
)
def test_a_bad_option_is_named_before_any_work(calls, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        up.restore_image(Image(STACK, "CTYX"), **options)
    assert not calls
