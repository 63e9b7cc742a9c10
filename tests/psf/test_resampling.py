import numpy as np
import pytest
from scipy.special import erf

from tests.psf.instruments import error
from unrolled_prox.psf.resampling import resampled
from unrolled_prox.psf.widths import full_widths


def gathered(step, pixel, reach=12):
    """A Gaussian of σ 2 as pixels of this side see it."""
    x = np.arange(-(reach // step), reach // step + 1) * step
    line = erf((x + pixel / 2) / 8**0.5) - erf((x - pixel / 2) / 8**0.5)
    return np.outer(line, line) / line.sum() ** 2


@pytest.mark.parametrize(("step", "pixel"), [(0.5, 0.5), (1.3, 1.3), (4, 4), (0.5, 1), (12, 12)])
def test_each_new_pixel_gets_the_light_that_falls_on_it(step, pixel):
    found = resampled(7 * gathered(1, 1), [step] * 2, [pixel] * 2)
    assert found.sum() == pytest.approx(7)
    assert error(found / 7, gathered(step, pixel)) < 0.003


def test_planes_are_points_and_an_even_side_keeps_its_centre():
    def planes(z):
        return np.exp(-(z**2) / 18)[:, None, None] * np.ones((3, 3))

    found, expected = (
        resampled(planes(np.arange(-15, 15)), [2.5, 1, 1], [2.5, 1, 1]),
        planes(np.arange(-6, 7) * 2.5),
    )
    assert error(found / found.sum(), expected / expected.sum()) < 0.003
    assert full_widths(found)[0] == pytest.approx(2.355 * 3 / 2.5, rel=0.02)
