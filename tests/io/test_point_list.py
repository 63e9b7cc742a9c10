import numpy as np
import pytest

from unrolled_prox.io import read_psf

PSF = np.array([[0, 1, 2, 0, 0], [1, 5, 9, 3, 1], [0, 2, 4, 1, 0]]) / 29


def saved(tmp_path, heading, row, keep=lambda value: True):
    rows = [row(y - 1, x - 2, value) for (y, x), value in np.ndenumerate(PSF) if keep(value)]
    (path := tmp_path / "psf.csv").write_text("\n".join([heading, *rows[::-1]]), "utf-8")
    return path


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("x,y,value", lambda y, x, v: f"{x},{y},{v}"),
        ("x,y,z", lambda y, x, v: f"{x},{y},{v}"),
        ("Intensity;Row;Col", lambda y, x, v: f"{v};{y + 7};{x + 3}".replace(".", ",")),
        ("# x y psf", lambda y, x, v: f"{x:e} {y:e} {v:e}"),
        ("X (µm) Y (µm) I", lambda y, x, v: f"{x / 3:.3f} {y / 3:.3f} {v}"),
        ("dx,dy,flux,error", lambda y, x, v: f"{x},{y},{v},0.1"),
        ("x,y,value,state", lambda y, x, v: f"{x},{y},{v},checked"),
    ],
)
def test_a_list_of_samples_is_put_on_its_grid(tmp_path, heading, row):
    np.testing.assert_allclose(read_psf(saved(tmp_path, heading, row)), PSF, rtol=1e-5)


@pytest.mark.parametrize("corner", ["", "y"])
def test_a_pivot_table_in_a_code_fence_loses_its_coordinates(tmp_path, corner):
    lines = ["```", f"{corner},-0.1,0,0.1", "-1,0,1,0", "0,2,4,1", "1,0,2,0", "```"]
    (path := tmp_path / "psf.csv").write_text("\n".join(lines))
    np.testing.assert_allclose(10 * read_psf(path), [[0, 1, 0], [2, 4, 1], [0, 2, 0]])


def test_missing_samples_are_zero_and_the_origin_is_the_centre(tmp_path):
    path = saved(tmp_path, "x,y,value", lambda y, x, v: f"{x + 1},{y},{v}", keep=bool)
    np.testing.assert_allclose(read_psf(path), np.pad(PSF, [(0, 0), (2, 0)]))


def test_units_in_the_heading_allow_resampling(tmp_path):
    path = saved(tmp_path, "x_nm,y_nm,value", lambda y, x, v: f"{50 * x},{150 * y},{v}")
    np.testing.assert_allclose(read_psf(path, spacing=(0.15, 0.3)), PSF.sum(1, keepdims=True))


@pytest.mark.parametrize(
    ("heading", "row", "cause"),
    [
        ("", lambda y, x, v: f"{x},{y},{v}", "first 2 columns look like coordinates"),
        ("a,b,c", lambda y, x, v: f"{x},{y},{v}", r"columns \(a, b\)"),
        ("x,y,p,q", lambda y, x, v: f"{x},{y},{v},{v}", "columns x, y, p, q"),
        ("x,y,v", lambda y, x, v: f"{1.5**x},{y},{v}", "not evenly spaced"),
        ("x,y,v", lambda y, x, v: f"{abs(x)},{y},{v}", "twice"),
        ("radius,v", lambda y, x, v: f"{np.hypot(x, y)},{v}", "columns radius, v"),
    ],
)
def test_a_doubtful_list_is_refused_with_its_columns(tmp_path, heading, row, cause):
    with pytest.raises(ValueError, match=cause):
        read_psf(saved(tmp_path, heading, row))
