import csv

import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import unrolled_prox as up
from unrolled_prox.cli.main import main
from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.image import Image
from unrolled_prox.training.metrics import psnr, ssim

WANG = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}


def run(*arguments):
    return main([str(argument) for argument in arguments])


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("shape", [(20, 30), (12, 13, 14)])
def test_scores_equal_those_of_scikit_image(shape):
    rng = np.random.default_rng(0)
    truth = rng.integers(256, size=shape, dtype=np.uint8)
    other = (0.7 * truth + rng.uniform(0, 70, shape)).astype(np.uint8)
    assert psnr(other, truth, 255) == pytest.approx(peak_signal_noise_ratio(truth, other))
    expected = structural_similarity(truth, other, **WANG)
    assert ssim(other, truth, 255, range(len(shape))) == pytest.approx(expected)


@pytest.mark.parametrize(("boundary", "mode"), [("open", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize(("axes", "shape"), [("YXS", (9, 10, 4)), ("ZCYX", (5, 2, 9, 10))])
def test_degrade_blurs_the_spatial_axes_as_scipy_does(boundary, mode, axes, shape, tmp_path):
    rng = np.random.default_rng(0)
    clean, psf = rng.random(shape, np.float32), rng.random((3, 4) if "S" in axes else (3, 4, 2))
    write_image(
        tmp_path / "in.tif", Image(clean, axes, {"X": 0.5, "Y": 0.5}, {"X": "um", "Y": "um"})
    )
    np.save(tmp_path / "psf.npy", psf)
    options = ["--psf", tmp_path / "psf.npy", "--boundary", boundary]
    assert run("degrade", tmp_path / "in.tif", "-o", tmp_path / "out.tif", *options) == 0
    expected = ndimage.convolve(
        clean, np.expand_dims(psf, 2 if "S" in axes else 1) / psf.sum(), mode=mode
    )
    if "S" in axes:
        expected[..., 3] = clean[..., 3]
    result = read_image(tmp_path / "out.tif")
    np.testing.assert_allclose(result.data, expected, atol=1e-5)
    assert result.spacing["X"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("noise", "std"), [("gaussian:3", 3), ("poisson:4", 20), ("laplace:2", 8**0.5)]
)
def test_degrade_adds_seeded_noise_of_the_stated_level(noise, std, tmp_path):
    np.save(tmp_path / "flat.npy", np.full((100, 100), 100.0))
    results = []
    for name, seed in enumerate([0, 0, 1]):
        target = tmp_path / f"{name}.npy"
        assert (
            run("degrade", tmp_path / "flat.npy", "-o", target, "--noise", noise, "--seed", seed)
            == 0
        )
        results.append(np.load(target))
    assert results[0].std() == pytest.approx(std, rel=0.04)
    assert np.array_equal(results[0], results[1]) and not np.array_equal(results[0], results[2])


def test_evaluate_scores_what_degrade_and_restore_give(pictures, tmp_path, capsys):
    task = ["--psf", "box:3", "--noise", "gaussian:8"]
    assert run("degrade", pictures, "-o", tmp_path / "seen", "--format", "npy", *task) == 0
    model = up.Model(layers=3)
    model.save(tmp_path / "model.safetensors")
    task += ["--method", tmp_path / "model.safetensors"]
    assert run("evaluate", pictures, *task, "--csv", tmp_path / "a.csv") == 0
    assert (
        run(
            "evaluate",
            pictures,
            *task,
            "--observed",
            tmp_path / "seen",
            "--csv",
            tmp_path / "b.csv",
        )
        == 0
    )
    clean, seen = read_image(pictures / "2.png").data, np.load(tmp_path / "seen" / "2.npy")
    estimate = up.restore(seen, np.ones((3, 3)), noise=up.Gaussian(8), method=model)
    for rows in map(table, (tmp_path / "a.csv", tmp_path / "b.csv")):
        expected = peak_signal_noise_ratio(clean, estimate, data_range=255)
        assert float(rows[2]["psnr"]) == pytest.approx(expected, abs=1e-3)
        assert float(rows[2]["ssim"]) == pytest.approx(
            structural_similarity(clean, estimate, **WANG), abs=1e-4
        )
    mean = np.mean([float(row["psnr"]) for row in rows])
    assert capsys.readouterr().out.splitlines()[-1].split()[1] == f"{mean:.2f}"


@pytest.mark.parametrize(
    ("axes", "shape", "method"), [("YXS", (24, 24, 3), "classical"), ("ZYX", (8, 16, 16), "ppxa+")]
)
def test_evaluate_takes_colour_and_volumes(axes, shape, method, tmp_path):
    clean = np.full(shape, 20, np.uint8)
    clean[3:, 5:12] = 200
    write_image(tmp_path / "clean.tif", Image(clean, axes))
    options = ["--noise", "gaussian:20", "--method", method, "--iterations", 6]
    assert run("evaluate", tmp_path / "clean.tif", *options, "--csv", tmp_path / "a.csv") == 0
    (row,) = table(tmp_path / "a.csv")
    assert float(row["observed_psnr"]) == pytest.approx(20 * np.log10(255 / 20), abs=0.5)
    assert float(row["psnr"]) > float(row["observed_psnr"]) + 2


def test_mistakes_are_named_and_no_input_is_replaced(pictures, tmp_path, capsys):
    for arguments, message in [
        (["degrade", pictures, "-o", pictures, "--psf", "box:3", "--force"], "is an input"),
        (["degrade", pictures, "-o", tmp_path], "nothing to simulate"),
        (["degrade", pictures, "-o", tmp_path, "--noise", "gaussian"], "gaussian:SIGMA"),
        (["degrade", pictures, "-o", tmp_path, "--psf", "box:3,3,3"], "3 axes"),
        (["evaluate", pictures], "--noise"),
        (["evaluate", pictures, "--noise", "gaussian:1", "--method", "clasical"], "'classical'"),
    ]:
        assert run(*arguments) == 1
        assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_spec_blurs_a_volume_in_depth_as_restore_expects(tmp_path):
    clean = np.random.default_rng(0).random((6, 9, 10), np.float32)
    write_image(tmp_path / "in.tif", Image(clean, "ZYX"))
    assert run("degrade", tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--psf", "box:3") == 0
    result = read_image(tmp_path / "out.tif").data
    np.testing.assert_allclose(result, ndimage.uniform_filter(clean, 3), atol=1e-5)


def test_degrade_does_not_guess_axes_or_ignore_a_format(tmp_path, capsys):
    np.save(tmp_path / "in.npy", np.ones((9, 10, 3)))
    line = ["degrade", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--psf", "box:3"]
    assert run(*line) == 1 and "--axes" in capsys.readouterr().err
    assert run(*line, "--format", "tif") == 1 and "--format" in capsys.readouterr().err
    assert run(*line, "--axes", "YXS") == 0


def test_scores_keep_names_as_text_and_replace_a_file_only_by_force(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("=1+1.npy", np.arange(64.0))
    line = ["evaluate", ".", "--noise", "gaussian:1", "--psf", "box:3", "--csv", "a.csv"]
    (tmp_path / "a.csv").write_text("mine")
    assert run(*line) == 1 and (tmp_path / "a.csv").read_text() == "mine"
    assert run(*line, "--force") == 0
    assert table(tmp_path / "a.csv")[0]["image"] == "./=1+1.npy"
