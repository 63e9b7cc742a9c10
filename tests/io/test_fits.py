from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from unrolled_prox.io.files import read_image, write_image

COUNTS = np.random.default_rng(0).integers(0, 65535, (8, 10), dtype=np.uint16)


def sky_header():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [83.8, -5.4]
    wcs.wcs.crpix, wcs.wcs.cdelt = [4, 5], [-1e-4, 1e-4]
    header = wcs.to_header()
    header["BUNIT"] = "adu"
    return header


def test_result_keeps_wcs_and_the_other_extensions(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    units = [
        fits.PrimaryHDU(header=fits.Header({"OBJECT": "M42", "SATURATE": 60000})),
        fits.ImageHDU(COUNTS + 1, name="CTX"),
        fits.ImageHDU(COUNTS, sky_header(), name="SCI"),
        table,
    ]
    fits.HDUList(units).writeto(tmp_path / "a.fits", checksum=True)
    image = read_image(tmp_path / "a.fits")
    np.testing.assert_array_equal(image.data, COUNTS, strict=True)
    assert image.saturation == 60000

    header = {**image.header, "history": "from é\nEND.fits"}
    write_image(tmp_path / "b.fits", replace(image, data=COUNTS / 2, header=header))
    with fits.open(tmp_path / "b.fits", checksum=True) as result:
        result.verify("exception")
        science = result["SCI"]
        np.testing.assert_array_equal(science.data, COUNTS / 2)
        assert (science.header["BITPIX"], science.header["BUNIT"]) == (-32, "adu")
        assert "CHECKSUM" not in science.header
        assert list(science.header["HISTORY"]) == ["from \\xe9\\nEND.fits"]
        assert WCS(science.header).wcs_pix2world([[3, 4]], 0)[0] == pytest.approx([83.8, -5.4])
        assert result[0].header["OBJECT"] == "M42"
        np.testing.assert_array_equal(result["CTX"].data, COUNTS + 1)
        assert result[3].data["flux"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (0.5, 100)])
def test_scaling_and_blank(tmp_path, scale, zero):
    unit = fits.PrimaryHDU(np.array([[-32768, -2], [4, 32767]], "i2"))
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    unit.writeto(tmp_path / "a.fits")
    expected = np.array([[np.nan, -2], [4, 32767]]) * scale + zero
    np.testing.assert_array_equal(read_image(tmp_path / "a.fits").data, expected)


def test_tile_compressed_file(tmp_path):
    fits.CompImageHDU(COUNTS, sky_header()).writeto(tmp_path / "a.fits.fz")
    write_image(tmp_path / "b.fits", read_image(tmp_path / "a.fits.fz"))
    data, header = fits.getdata(tmp_path / "b.fits", header=True)
    np.testing.assert_array_equal(data, COUNTS)
    assert header["CRVAL1"] == 83.8


def test_missing_final_padding_is_no_damage(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", COUNTS)
    path.write_bytes(path.read_bytes()[: 2880 + COUNTS.nbytes])
    np.testing.assert_array_equal(read_image(path).data, COUNTS)


def test_mosaic_needs_a_choice(tmp_path):
    chips = [fits.ImageHDU(COUNTS // n, name="SCI", ver=n) for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(path := tmp_path / "a.fits")
    with pytest.raises(ValueError, match="--series"):
        read_image(path)
    np.testing.assert_array_equal(read_image(path, series="2").data, COUNTS // 2)


@pytest.mark.parametrize(
    ("shape", "cards", "axes"),
    [
        ((5, 4, 4), {}, "QYX"),
        ((5, 4, 4), {"CTYPE3": "WAVE-LOG"}, "CYX"),
        ((1, 1, 4, 4), {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}, "NNYX"),
        ((3, 4, 4), {"COLORSPC": "RGB"}, "SYX"),
        ((3, 4, 4), {}, "SYX"),
        ((3, 4, 4), {"CTYPE3": "UTC"}, "TYX"),
        ((5, 4, 4), {"CTYPE3": "LINEAR"}, "QYX"),
        ((4, 4, 5), {"CTYPE1": "AWAV"}, "YXC"),
        ((4, 5, 4), {"CTYPE1": "GLON-CAR", "CTYPE2": "VRAD", "CTYPE3": "GLAT-CAR"}, "YCX"),
        ((4, 4, 5), {"CTYPE1": "OTHER", "CTYPE2": "HPLN-TAN", "CTYPE3": "HPLT-TAN"}, "YXN"),
        ((2, 5, 4, 4), {"CTYPE3": "FREQ", "CTYPE4": "WAVE"}, "CNYX"),
    ],
)
def test_axes_of_cubes(tmp_path, shape, cards, axes):
    fits.writeto(tmp_path / "a.fits", np.ones(shape), fits.Header(cards))
    assert read_image(tmp_path / "a.fits").axes == axes


def test_losing_the_wcs_is_reported(tmp_path):
    fits.writeto(tmp_path / "a.fits", COUNTS, sky_header())
    with pytest.warns(UserWarning, match="world coordinates"):
        write_image(tmp_path / "b.tif", read_image(tmp_path / "a.fits"))


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": 1, "CDELT2": 3, "CD1_1": -1e-4, "CD2_2": 2e-4},
        {"CD1_1": -3e-4, "CD1_2": 8e-4, "CD2_1": 4e-4, "CD2_2": 6e-4},
        {"CDELT1": 1, "CDELT2": 1, "PC1_1": 0, "PC1_2": 2e-4, "PC2_1": 1e-4, "PC2_2": 0},
        {"CDELT1": -1e-4, "CDELT2": 3e-4},
    ],
)
@pytest.mark.filterwarnings("ignore:cdelt will be ignored")
def test_pixel_size_is_that_of_the_wcs(tmp_path, cards):
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | cards)
    fits.writeto(tmp_path / "a.fits", COUNTS, header)
    image = read_image(tmp_path / "a.fits")
    assert [image.spacing[a] for a in "XY"] == pytest.approx(proj_plane_pixel_scales(WCS(header)))
    assert image.units == {"X": "deg", "Y": "deg"}


def test_tile_compressed_output_loses_no_bit(tmp_path):
    values = np.random.default_rng(0).normal(size=COUNTS.shape).astype("f4")
    values[2, 3] = np.nan
    fits.writeto(tmp_path / "a.fits", values, sky_header())
    write_image(tmp_path / "b.fits.fz", read_image(tmp_path / "a.fits"))
    with fits.open(tmp_path / "b.fits.fz") as result:
        assert isinstance(result[1], fits.CompImageHDU) and result[1].header["CRVAL1"] == 83.8
        np.testing.assert_array_equal(result[1].data, values)


SIGMA = np.linspace(1, 9, 64) * np.ones((64, 1))
FRAME = 100 + SIGMA * np.random.default_rng(0).normal(size=SIGMA.shape)


def with_planes(path, planes, primary=None, **cards):
    units = [fits.ImageHDU(data, fits.Header(cards), name) for name, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary or {})), *units]).writeto(path)
    return read_image(path)


@pytest.mark.parametrize(
    ("science", "name", "power"),
    [
        ("SCI", "ERR", 1),
        ("IMAGE", "VARIANCE", 2),
        ("DATA", "STAT", 2),
        ("FLUX", "IVAR", -2),
        ("SCI", "WHT", -2),
        ("CHIP1.DATA", "CHIP1.ERR", 1),
    ],
)
def test_error_planes_become_a_variance(tmp_path, science, name, power):
    plane = SIGMA**power
    plane[3, 4] = 0
    image = with_planes(tmp_path / "a.fits", {name: plane, science: FRAME})
    np.testing.assert_array_equal(image.data, FRAME)
    assert np.argwhere(~image.mask).tolist() == [[3, 4]]
    np.testing.assert_allclose(image.variance[image.mask], SIGMA[image.mask] ** 2)


@pytest.mark.parametrize("scale", [1e-3, 500])
def test_relative_weights_get_their_scale_from_the_data(tmp_path, scale):
    image = with_planes(tmp_path / "a.fits", {"SCI": FRAME, "WHT": scale / SIGMA**2})
    np.testing.assert_allclose(np.sqrt(image.variance), SIGMA, rtol=0.1)


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_ccddata_as_astropy_writes_it(tmp_path, kind, power):
    CCDData(FRAME, kind(SIGMA**power), mask=FRAME > 110, unit="adu").write(tmp_path / "a.fits")
    image = read_image(tmp_path / "a.fits")
    np.testing.assert_allclose(image.variance, SIGMA**2)
    np.testing.assert_array_equal(image.mask, FRAME <= 110)


@pytest.mark.parametrize(
    ("primary", "cards", "bad"),
    [
        ({}, {}, [0, 1]),
        ({"TELESCOP": "JWST"}, {}, [0]),
        ({}, {"MP_CR": 5, "MP_DETECTED": 0}, [1]),
        ({}, {"MP_NONFUNC": 0, "MP_SOURCE": 5}, [0]),
        ({}, {"MSKN0000": "SOURCE", "MSKN0005": "HOT"}, [1]),
        ({"MBIT_0": "GALAXY", "MBIT_5": "SATUR_G"}, {}, [1]),
    ],
)
def test_only_flags_of_a_fault_mask_a_pixel(tmp_path, primary, cards, bad):
    flags = np.zeros(FRAME.shape, "i4")
    flags[0, :2] = 1, 32
    cards = {f"HIERARCH {key}": value for key, value in cards.items()}
    image = with_planes(tmp_path / "a.fits", {"SCI": FRAME, "DQ": flags}, primary, **cards)
    assert np.flatnonzero(~image.mask).tolist() == bad


def test_unfilled_and_inverted_planes_are_not_used(tmp_path):
    planes = {"SCI": FRAME, "ERR": 0 * SIGMA, "MASK": np.ones(FRAME.shape, "u1")}
    with pytest.warns(UserWarning, match="MASK flags nearly every pixel"):
        image = with_planes(tmp_path / "a.fits", planes)
    assert image.variance is image.mask is None


def test_each_chip_has_its_own_errors(tmp_path):
    units = [fits.ImageHDU(v * SIGMA, name=n, ver=v) for v in (1, 2) for n in ("SCI", "ERR")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    np.testing.assert_allclose(read_image(tmp_path / "a.fits", series=3).variance, 4 * SIGMA**2)


def test_a_result_does_not_pass_its_sources_errors_off_as_its_own(tmp_path):
    image = with_planes(tmp_path / "a.fits", {"SCI": FRAME, "ERR": SIGMA})
    write_image(tmp_path / "b.fits", replace(image, header={**image.header, "history": "restored"}))
    assert fits.getval(tmp_path / "b.fits", "OF_INPUT", "ERR") is True
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits", "ERR"), SIGMA)
    assert read_image(tmp_path / "b.fits").variance is None


@pytest.mark.parametrize(("shape", "mosaic"), [((4, 4), "GRBG"), ((3, 4, 4), None)])
def test_a_bayer_pattern_counts_until_the_frame_has_colours(tmp_path, shape, mosaic):
    fits.writeto(tmp_path / "a.fits", np.ones(shape), fits.Header({"BAYERPAT": "GRBG"}))
    assert read_image(tmp_path / "a.fits").mosaic == mosaic


def test_nameless_flags_on_all_the_sources_get_a_warning(tmp_path):
    sky = np.random.default_rng(0).normal(100, 1, (20, 20))
    sky[5:10, 5:10] += 500
    with pytest.warns(UserWarning, match="if they mark sources"):
        with_planes(tmp_path / "a.fits", {"SCI": sky, "MASK": (sky > 200).astype("u1")})


def test_an_asinh_stack_is_read_and_written_as_light(tmp_path):
    light = np.array([[-20, 3], [80, 5e5]])
    packed = 1.0857362 * np.arcsinh((light - 3) / (2 * 11))
    fits.writeto(tmp_path / "a.fits", packed, fits.Header({"BSOFTEN": 11.0, "BOFFSET": 3.0}))
    write_image(tmp_path / "b.fits", read_image(tmp_path / "a.fits"))
    data, header = fits.getdata(tmp_path / "b.fits", header=True)
    np.testing.assert_allclose(data, light, rtol=1e-5)
    assert "BSOFTEN" not in header
