import numpy as np
from scipy import ndimage

import unrolled_prox as up
from tests.psf.instruments import coma, error, field_of_stars, moffat, sky, star


def error_but_for_a_shift(found, truth):
    shifts = np.mgrid[-0.6:0.7:0.2, -0.6:0.7:0.2].reshape(2, -1).T
    return min(error(found, ndimage.shift(truth, s)) for s in shifts)


def test_coma_gives_a_grid_only_when_that_is_asked_for():
    frame = field_of_stars(coma)
    one, blur = up.estimate_psf(frame), up.estimate_psf(frame, varying=True)
    assert isinstance(one, np.ndarray) and isinstance(blur, up.VaryingBlur)
    for row, column in (0, 4), (4, 4), (2, 2), (3, 0):
        truth = star(coma(row / 2 - 1, column / 2 - 1))
        assert error_but_for_a_shift(blur.psfs[row, column].numpy(), truth) < 0.22
    assert error_but_for_a_shift(one, star(coma(1, 1))) > 0.3


def test_a_psf_that_does_not_vary_stays_one():
    frame = np.stack([field_of_stars(lambda y, x: moffat(3), side=140)] * 3)
    assert error(up.estimate_psf(frame, channel_axis=0, varying=True), star(moffat(3))) < 0.05


def test_colours_of_unlike_sharpness_get_their_own_psfs():
    widths = (3.4, 2.6, 3.0)
    frame = np.stack([sky(moffat(width), 12, fluxes=(4.5, 5.5), side=100) for width in widths], -1)
    psfs = up.estimate_psf(frame, channel_axis=-1, varying=True)
    for psf, width in zip(psfs, widths, strict=True):
        assert error(psf, star(moffat(width))) < 0.05
