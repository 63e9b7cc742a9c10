import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from unrolled_prox.io.image import Image
from unrolled_prox.io.refinement import is_per_pixel, refined

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": -5}
SKY |= {"CRPIX1": 4, "CRPIX2": 7.5}
STEPS = {"CDELT1": -1e-3, "CDELT2": 2e-3}
MATRIX = {"CD1_1": -1e-3, "CD1_2": 4e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(
    "cards",
    [
        {},
        STEPS | {"CROTA2": 30},
        STEPS | {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8},
        MATRIX,
        MATRIX | SIP | {"A_2_0": 0.01, "A_1_1": 0.02, "B_0_2": -0.01, "B_2_0": 0.03},
    ],
)
def test_each_pixel_keeps_its_place_on_the_sky(cards, centred):
    header, factors = fits.Header(SKY | cards), np.array([2, 3])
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
