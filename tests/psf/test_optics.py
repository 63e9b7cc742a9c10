import numpy as np
import pytest
from scipy import signal, special

from tests.psf.instruments import error, scalar_psf
from unrolled_prox.io import read_psf
from unrolled_prox.psf.widths import full_widths


def middle(psf, shape):
    part = psf[
        tuple(
            slice(n // 2 - m // 2, n // 2 + m // 2 + 1)
            for n, m in zip(psf.shape, shape, strict=True)
        )
    ]
    return part / part.sum()


def dipoles(planes, dz, dxy, na, nm, index):
    """The sum over two polarisations and three field components, by Fourier transforms."""
    k = np.fft.fftfreq(384, dxy) * nm / 1000 / index
    sin, turn = np.hypot(k[:, None], k), np.arctan2(k[:, None], k)
    cos = np.sqrt(1 - sin.clip(0, na / index) ** 2)
    z = (np.arange(planes) - planes // 2)[:, None, None] * dz
    pupil = (sin <= na / index) / np.sqrt(cos) * np.exp(2j * np.pi * index * cos * z * 1000 / nm)
    c, s = np.cos(turn), np.sin(turn)
    parts = cos * c * c + s * s, (cos - 1) * c * s, sin * c
    image = np.fft.fftshift(sum(np.abs(np.fft.ifft2(pupil * part)) ** 2 for part in parts), (1, 2))
    return image + image.swapaxes(1, 2)


def test_widefield_is_a_fourier_models_with_the_light_on_each_pixel():
    fine = dipoles(7, 0.2, 0.03, 1.4, 520, 1.515)[:, 192 - 22 : 192 + 23, 192 - 22 : 192 + 23]
    expected = fine.reshape(7, 15, 3, 15, 3).sum((2, 4))
    found = read_psf("widefield:na=1.4,wavelength=520", spacing=(0.2, 0.09, 0.09))
    assert error(middle(found, expected.shape), expected / expected.sum()) < 0.015


@pytest.mark.parametrize("pinhole", [0, 1, 2.5])
def test_confocal_is_the_excitation_times_what_passes_the_pinhole(pinhole):
    lit, seen = (scalar_psf((9, 81, 81), (4, 40, 40), (1.5, 0.12), 0.4, nm, 1) for nm in (488, 560))
    fine = np.hypot(*np.ogrid[-94:95, -94:95]) * 0.04 / 3 * 1.8
    disc = (fine <= pinhole * 0.61 * 0.56 / 0.4)[2:-2, 2:-2].reshape(37, 5, 37, 5).sum((1, 3))
    expected = middle(lit * signal.fftconvolve(seen, disc[None], "same"), (9, 21, 21))
    spec = f"confocal:na=0.4,wavelength=560,excitation=488,pinhole={pinhole},voxel=1.5x0.12x0.12"
    assert error(middle(read_psf(spec), expected.shape), expected) < 0.04


def test_two_photons_give_the_square_of_the_exciting_light():
    expected = middle(
        scalar_psf((9, 81, 81), (4, 40, 40), (1.5, 0.2), 0.4, 920, 1) ** 2, (9, 21, 21)
    )
    found = read_psf("two-photon:na=0.4,excitation=920,voxel=1.5x0.2x0.2")
    assert error(middle(found, expected.shape), expected) < 0.04


def test_a_spinning_disk_is_lit_through_a_whole_lattice_of_holes():
    lit, seen = (scalar_psf((9, 127, 127), (4, 63, 63), (6, 0.3), 0.4, nm, 1) for nm in (488, 560))
    unit, disk = 1.22 * 0.56 / 0.4 / 0.3, np.zeros((63, 63))
    places = np.add.outer(np.arange(-31, 32), 1j * np.arange(-31, 32)) / unit
    lattice = 3 * np.add.outer(np.arange(-3, 4), np.arange(-3, 4) * np.exp(1j * np.pi / 3)).ravel()
    for turn in np.exp(1j * np.linspace(0, np.pi / 3, 12, endpoint=False)):
        disk += (0.5 + unit * (0.5 - np.abs(places[..., None] - turn * lattice))).clip(0, 1).sum(-1)
    pixel = np.outer(*[[1, 22, 1]] * 2)[None]  # The mean of a parabola over each pixel.
    image = seen * signal.fftconvolve(lit, disk[None], "same")
    expected = middle(signal.convolve(image, pixel, "same"), (9, 21, 21))
    spec = "spinning-disk:na=0.4,wavelength=560,excitation=488,pitch=3,voxel=3x0.3x0.3"
    found = middle(read_psf(spec), (17, 21, 21))[::2]
    # The crosstalk is all that is left far from the focus.
    np.testing.assert_allclose(found.sum((1, 2)) / found.sum(), expected.sum((1, 2)), rtol=0.2)
    assert error(found / found.sum(), expected) < 0.1


def test_sted_divides_the_confocal_psf_by_a_vortexs_doughnut():
    optics = "na=0.3,wavelength=650,voxel=0.06x0.06"
    sted, confocal = (
        middle(read_psf(spec), (1, 31)).ravel()[15:]
        for spec in (f"sted:{optics},depletion=775,saturation=12", f"confocal:{optics}")
    )
    rho, radii = (np.arange(400) + 0.5) / 400, np.arange(60) * 0.06
    doughnut = (special.j1(2 * np.pi * 0.3 / 0.775 * np.outer(radii, rho)) @ rho) ** 2
    expected = confocal / confocal[0] / (1 + 12 * doughnut[:16] / doughnut.max())
    np.testing.assert_allclose(sted / sted[0], expected, atol=0.015)


def test_a_light_sheet_is_half_as_bright_at_half_its_thickness():
    optics = "na=0.5,wavelength=520,index=1.333,voxel=1,0.25,0.25"
    sheet, wide = (
        middle(read_psf(spec), (5, 1, 1)).ravel()
        for spec in (f"light-sheet:{optics},sheet=4", f"widefield:{optics}")
    )
    np.testing.assert_allclose(
        sheet / wide * wide[2] / sheet[2], 0.5 ** (np.arange(-2, 3) ** 2 / 4)
    )


def test_depth_in_another_index_adds_the_path_difference_and_stays_centred():
    optics = "widefield:na=0.7,wavelength=520,index=1,sample=1.4,voxel=0.2x0.15x0.15"
    found = read_psf(f"{optics},depth=30")
    assert found.argmax() == found.size // 2
    on_axis = middle(found, (31, 1, 1)).ravel()
    rho = np.sqrt(np.linspace(0, 0.7**2, 500))[:, None]
    focus = np.arange(15, 26, 0.01)
    delay = 30 * np.sqrt(1.4**2 - rho**2) - focus * np.sqrt(1 - rho**2)
    expected = np.abs(np.exp(2j * np.pi * delay / 0.52).sum(0)) ** 2
    expected = expected[expected.argmax() + 20 * np.arange(-15, 16)]
    assert error(on_axis, expected / expected.sum()) < error(on_axis, on_axis[::-1]) / 3
    np.testing.assert_allclose(read_psf(f"{optics},depth=-30"), found[::-1], atol=1e-7)


def test_a_picture_gets_airys_pattern():
    psf = read_psf("widefield:na=0.1,wavelength=500nm", spacing=(0.25, 0.25))
    assert full_widths(psf) == pytest.approx([0.5145 * 0.5 / 0.1 / 0.25] * 2, rel=0.01)


def test_coarse_sampling_gets_a_warning():
    with pytest.warns(
        UserWarning, match=r"coarsely.*: 1 um in depth, where Nyquist's step is 0.278$"
    ):
        read_psf("widefield:na=1.4,wavelength=520,voxel=1x0.1x0.1")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("widefield", "needs na=.*wavelength="),
        ("twophoton:na=1", "needs excitation="),
        ("sted:na=1,wavelength=650", "needs depletion=.*saturation="),
        ("spinningdisk:na=1,wavelength=520,pinhole=3,pitch=2", "under its pitch"),
        ("lightsheet:na=1,wavelength=520", "needs sheet="),
        ("widefield:na=1.4,wavelength=520,index=1.33", "must be below the immersion's"),
        ("widefield:na=1.4,wavelength=0.52", "in nm"),
        ("widefield:na=1.4,wavelength=520,voxel=250x100x100", "in um"),
        ("widefield:na=1.4,wavelength=520,depth=10", "sample="),
        ("widefield:na=1.4,wavelenght=520", "did you mean 'wavelength'"),
        ("widefield:na=1,4", "cannot read na=1,4"),
        ("widefield:na=nan", "from 0.01 to 2"),
        ("widefield:1.4,520", "named values"),
        ("widefeld:na=1", "did you mean 'widefield'"),
    ],
)
def test_a_bad_spec_names_the_cause(spec, cause):
    with pytest.raises(ValueError, match=cause):
        read_psf(spec, spacing=(0.25, 0.1, 0.1))
