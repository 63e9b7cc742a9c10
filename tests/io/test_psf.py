import warnings

import numpy as np
import pytest
from astropy.convolution import AiryDisk2DKernel, Moffat2DKernel
from scipy import ndimage

from unrolled_prox.io.files import write_image
from unrolled_prox.io.psf import read_psf

TABLE = np.array([[0.5, 1.25, 0], [2, 8.5, 1], [0, 1.5, 0.25]])
CLEAN = "0.5,1.25,0\n2,8.5,1\n0,1.5,0.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def test_gaussian_is_scipys():
    psf = read_psf("gaussian:2,1,0.5")
    impulse = np.zeros(psf.shape)
    impulse[tuple(n // 2 for n in psf.shape)] = 1
    np.testing.assert_allclose(psf, ndimage.gaussian_filter(impulse, (2, 1, 0.5), mode="constant"))
    assert read_psf("gaussian:1", ndim=3).shape == (9, 9, 9)
    assert read_psf("gaussian:0,1,1").shape == (1, 9, 9)


def test_moffat_and_airy_are_astropys():
    moffat, airy = read_psf("moffat:3,4"), read_psf("airy:2.5")
    width = 3 / (2 * np.sqrt(2 ** (1 / 4) - 1))
    np.testing.assert_allclose(moffat, Moffat2DKernel(width, 4, x_size=len(moffat)).array)
    np.testing.assert_allclose(airy, AiryDisk2DKernel(2.5, x_size=len(airy)).array, atol=1e-12)


def test_box_disk_and_motion():
    np.testing.assert_allclose(read_psf("box:3x4"), np.full((3, 4), 1 / 12))
    np.testing.assert_allclose(read_psf("box:1,2.5"), [[0.3, 0.4, 0.3]])
    assert 1 / read_psf("disk:4").max() == pytest.approx(np.pi * 16, rel=1e-3)
    np.testing.assert_allclose(read_psf("motion:5"), np.full((1, 5), 0.2))
    np.testing.assert_allclose(read_psf("motion:5,90"), np.full((5, 1), 0.2))
    rising = read_psf(f"motion:{3 * 2**0.5},45")
    np.testing.assert_allclose(rising, np.eye(3)[::-1] / 3, atol=2e-3)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("gausian:1", "did you mean 'gaussian'"),
        *[(spec, "should read") for spec in ("gaussian", "box:0", "disk:-1", "disk:1,2")],
        *[(spec, "should read") for spec in ("airy:nan", "moffat:3,1", "gaussian:1um")],
        *[(f"{name}:1e308", "enormous") for name in ("gaussian", "box", "disk", "motion", "airy")],
    ],
)
def test_bad_spec(spec, cause):
    with pytest.raises(ValueError, match=cause):
        read_psf(spec)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".fits", ".npy", ".zarr"])
def test_psf_from_an_image(tmp_path, suffix):
    write_image(path := tmp_path / f"psf{suffix}", (TABLE * 4).astype(np.uint8))
    np.testing.assert_allclose(read_psf(path), TABLE / TABLE.sum())


def test_grey_psf_saved_as_colour(tmp_path):
    write_image(tmp_path / "psf.png", np.dstack([TABLE * 4] * 3 + [TABLE * 0 + 255]))
    np.testing.assert_allclose(read_psf(tmp_path / "psf.png"), TABLE / TABLE.sum())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", ",\r"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "   ") + "\n\n",
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        EUROPEAN,
        "sep=;\n" + EUROPEAN + ";;\n",
        "PSF; 0,1 µm per pixel, bead 7\n\n" + CLEAN,
        "Messung 12;;\n" + EUROPEAN,
        "# from a bead\nx0,x1,x2\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        "a,b,c,\n" + CLEAN.replace("\n", ",\n"),
        "row,a,b,c\n1,0.5,1.25,0\n2,2,8.5,1\n3,0,1.5,0.25\n",
        "0,1,2\n2,5,0\n8,34,4\n0,6,1\n",
        ",0,1,2\n0,0.5,1.25,0\n1,2,8.5,1\n2,0,1.5,0.25\n",
        '"0,5","1,25",0\n2,"8,5",1\n0,"1,5","0,25"\n',
        "5D-1 1.25E+0 0\n2. 8.5 +1\n0 1.5 .25",
    ],
)
def test_table_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_psf(path), TABLE / TABLE.sum())


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(("side", "line"), [("last", "{},{},\r\n"), ("first", ",{},{}\n")])
def test_an_empty_column_that_would_make_the_table_square_is_named(tmp_path, side, line, separator):
    lines = [line.replace(",", separator).format(*row) for row in TABLE[:, :2]]
    (path := tmp_path / "psf.csv").write_text("".join(lines), newline="")
    with pytest.warns(UserWarning, match=f"psf.csv: the {side} column is empty.*3 rows of 2"):
        np.testing.assert_allclose(read_psf(path), TABLE[:, :2] / TABLE[:, :2].sum())
    path.write_text("".join(lines[:2]), newline="")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(read_psf(path), TABLE[:2, :2] / TABLE[:2, :2].sum())


def test_whole_numbers_that_count_are_not_taken_for_labels(tmp_path):
    (path := tmp_path / "psf.txt").write_text("1 2 3\n2 5 6\n3 8 9\n")
    np.testing.assert_allclose(read_psf(path) * 39, np.loadtxt(path))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("just words\n", "no rows of numbers"),
        ("1,2,1\n2,4\n", "line 2 has 2 values, but line 1 has 3"),
        ("1,x,1\n2,4,2\n", "line 1, column 2: 'x'"),
        ("1,x,1\n2,4\n", "line 1, column 2: 'x'"),
        ("1,2,1\n2,,2\n", "line 2, column 2: an empty cell"),
        ("a,b,c\n1,2,\n2,4,\n", "the column 'c' is empty"),
        (",0,1,2\n0,1,2,\n1,2,4,\n2,1,2,\n", "the column '2' is empty"),
        ("1 2 #N/A\n2 4 #N/A\n", "#N/A"),
        ("1;2,5\n2.5;4\n", "mixes decimal commas"),
        ("900;1,234\n800;950\n", "thousands"),
        ("0,1,0,2\n0,3,0,4\n", "both as decimal marks"),
        ("1 nan\n1 1\n", "NaN"),
        ("0 0\n0 0\n", "sums to 0"),
        ("1 -1\n-1 1\n", "sums to 0"),
        ("\x89PNG\r\n\0\0\0\rIHDR and so on", "binary"),
    ],
)
def test_bad_table_names_the_cause(tmp_path, text, cause):
    (path := tmp_path / "psf.txt").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"psf.txt: .*{cause}"):
        read_psf(path)
