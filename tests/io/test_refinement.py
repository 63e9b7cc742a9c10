import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

from unrolled_prox.io import Image, read_image, write_image
from unrolled_prox.io.refinement import is_per_pixel, refined

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": -5}
SKY |= {"CRPIX1": 4, "CRPIX2": 7.5}
STEPS = {"CDELT1": -1e-3, "CDELT2": 2e-3}
MATRIX = {"CD1_1": -1e-3, "CD1_2": 4e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
PLATE = {"PLTRAH": 9, "PLTRAM": 3, "PLTRAS": 7.0, "PLTDECSN": "+", "PLTDECD": 31, "PLTDECM": 4}
PLATE |= {"PLTDECS": 2.0, "CNPIX1": 801, "CNPIX2": 5003, "XPIXELSZ": 25.3, "YPIXELSZ": 25.1}
PLATE |= {f"PPO{n}": 0.0 for n in range(1, 7)} | {"PPO3": 176e3, "PPO6": 178e3}
PLATE |= {f"AMD{a}{n}": {1: 67.1, 2: 0.3, 4: 1e-4}.get(n, 0.0) for a in "XY" for n in range(1, 21)}


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(
    "cards",
    [
        {},
        STEPS | {"CROTA2": 30},
        STEPS | {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8},
        MATRIX,
        STEPS | {"PC001001": 0.8, "PC001002": -0.6, "PC002001": 0.6, "PC002002": 0.8},
        PLATE,
        MATRIX | SIP | {"A_2_0": 0.01, "A_1_1": 0.02, "B_0_2": -0.01, "B_2_0": 0.03},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_each_pixel_keeps_its_place_on_the_sky(cards, centred):
    header, factors = fits.Header(cards if cards is PLATE else SKY | cards), np.array([2, 3])
    image = Image(np.zeros((30, 20)), "YX", {"X": 1.0}, header={"fits": header})
    fine = refined(image, {"X": 2, "Y": 3}, centred=centred)
    pixels = np.array([[0, 0], [9, 2], [4, 8]])
    moved = pixels * factors + centred * (factors - 1) / 2
    expected = WCS(header).all_pix2world(pixels, 0)
    np.testing.assert_allclose(WCS(fine.header["fits"]).all_pix2world(moved, 0), expected, 1e-10)
    assert fine.spacing == {"X": 0.5}


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("kind", "centre"), [(1, 0.5), (2, 0)], ids=["area", "point"])
def test_each_pixel_keeps_its_place_on_the_map(kind, centre, centred):
    matrix = [20, 3, 0, 500, 4, -30, 0, 900, 0, 0, 0, 0, 0, 0, 0, 1]
    tags = {33550: [20, 30, 0], 33922: [1, 2, 0, 500, 900, 0], 34264: matrix}
    tags = {c: (12, v) for c, v in (tags | {34735: [1, 1, 0, 1, 1025, 0, 1, kind]}).items()}

    def places(tags, pixel):
        u, tie, scale = pixel + centre, np.array(tags[33922][1]), tags[33550][1][:2]
        transformed = np.reshape(tags[34264][1], (4, 4)) @ [*u, 0, 1]
        return [*(tie[3:5] + (u - tie[:2]) * scale * [1, -1]), *transformed]

    image = Image(np.zeros((30, 20)), "YX", header={"geotiff": tags})
    fine = refined(image, {"X": 2, "Y": 3}, centred=centred).header["geotiff"]
    pixel, factors = np.array([4, 7]), np.array([2, 3])
    moved = pixel * factors + centred * (factors - 1) / 2
    assert places(fine, moved) == pytest.approx(places(tags, pixel))


def test_ome_zarr_keeps_its_place_on_the_stage():
    level = {"coordinateTransformations": [{"type": "scale", "scale": [4, 4]}]}
    header = {"ome_zarr": {"multiscales": [{"datasets": [level]}]}}
    fine = refined(Image(np.zeros((2, 4)), "YX", header=header), {"X": 2, "Y": 1}, centred=True)
    steps = fine.header["ome_zarr"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert steps[1] == {"type": "translation", "translation": [0, -1]}


def test_units_per_pixel_are_told_from_surface_brightness():
    collected = "Jy/pixel,ELECTRONS/S,e-/s,ADU,DN/s,counts,ct,nanomaggy,nJy,10**-20 erg/s/cm**2"
    spread = "MJy/sr,Jy/beam,K,mag/arcsec2,erg/s/cm2/arcsec**2,W m-2 sr-1,km/s,"
    for units, expected in ((collected, True), (spread, False)):
        for unit in units.split(","):
            image = Image(np.zeros((1, 1)), "YX", header={"fits": fits.Header({"BUNIT": unit})})
            assert is_per_pixel(image) == expected, unit


def test_fits_cards_that_count_pixels_follow_or_go(tmp_path):
    cards = SKY | {"LTV1": -10.0, "CPDIS1": "Lookup", "DP1": "EXTVER: 1", "DATASEC": "[1:4,1:2]"}
    units = [
        fits.ImageHDU(np.ones((2, 4)), fits.Header(cards), "SCI"),
        fits.BinTableHDU(name="ASDF"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *units[::-1]]).writeto(tmp_path / "a.fits")
    with pytest.warns(UserWarning, match="CPDIS1, DATASEC, DP1, the extension ASDF"):
        fine = refined(read_image(tmp_path / "a.fits"), {"X": 2, "Y": 2}, centred=False)
    write_image(tmp_path / "b.fits", fine)
    with fits.open(tmp_path / "b.fits") as written:
        header = written[1].header
        assert [unit.name for unit in written] == ["PRIMARY", "SCI"]
    assert not [key for key in header if key.startswith(("CPDIS", "DP1", "DATASEC"))]
    assert header["LTM1_1"] * 11 + header["LTV1"] == 1  # The detector's column 11 is still first.


def test_regions_drawn_in_pixels_are_dropped_with_a_warning(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", np.ones((4, 5), "u1"))
    xml = tifffile.tiffcomment(path).replace(
        "</Image>", '<ROIRef ID="ROI:0"/></Image><ROI ID="ROI:0"/>'
    )
    tifffile.tiffcomment(path, xml)
    with pytest.warns(UserWarning, match="only a TIFF output keeps .* regions"):
        write_image(tmp_path / "b.npy", read_image(path))
    with pytest.warns(UserWarning, match="OME's regions"):
        write_image(tmp_path / "b.tif", refined(read_image(path), {"X": 2, "Y": 2}, centred=True))
    assert "ROI" not in tifffile.tiffcomment(tmp_path / "b.tif")

    drawn = Image(np.ones((4, 4)), "YX", header={"imagej": {"Overlays": [b"Iout"], "xorigin": 3}})
    with pytest.warns(UserWarning, match="overlays"):
        assert refined(drawn, {"X": 2, "Y": 2}, centred=True).header["imagej"] == {"xorigin": 6}


def test_an_mrc_origin_moves_to_the_first_fine_voxel(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", np.ones((2, 2), "f4")) as file:
        file.voxel_size, file.header.origin = 4, (10, 20, 30)
    fine = refined(read_image(tmp_path / "a.mrc"), {"X": 2, "Y": 1}, centred=True)
    assert fine.header["mrc"].origin.item() == pytest.approx((9, 20, 30))
