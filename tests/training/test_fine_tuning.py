"""Training on a user's own data: pairs, colour, volumes, datasets, and no clean images at all."""

import csv
import logging
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import tifffile
import torch
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox._config import from_mapping, load_config
from unrolled_prox.cli.main import main
from unrolled_prox.training.checkpoints import Snapshot
from unrolled_prox.training.config import TrainingConfig
from unrolled_prox.training.recorruption import KEPT, recorrupted
from unrolled_prox.training.task import Task

PHOTO = pywt.data.camera()[100:196, 200:296].astype(float)
QUICK = {"steps": 2, "crop": 32, "progress": False}


def scores(folder):
    with (folder / "log.csv").open() as file:
        return [float(row["validation"]) for row in csv.DictReader(file) if row["validation"]]


def stripes(seed, side=64):
    rng, (y, x) = np.random.default_rng(seed), np.indices((side, side))
    return (100 + 30 * np.sign(np.sin(1.9 * x + 0.8 * y + rng.uniform(0, 6)))).astype("f4")


def pairs(folder, sigma, peaks=(4000, 4000, 30000)):
    for index, peak in enumerate(peaks):
        clean = PHOTO * peak / 255 + 500
        seen = np.random.default_rng(index).normal(clean, sigma)
        for name, image in (("clean", clean), ("seen", seen)):
            (folder / name).mkdir(exist_ok=True)
            tifffile.imwrite(folder / name / f"{index}.tif", image.astype("u2"))
    return {"folder": folder / "clean", "observed": folder / "seen", "crop": 64, "validation": 1}


def stated_over_true(settings):
    batch = Task(from_mapping(settings | {"batch_size": 12}, TrainingConfig), 2).batch(0)
    return batch.level / (batch.observed - batch.clean).flatten(1).std(1)


@pytest.mark.parametrize("level", [90, "auto"])
def test_the_level_of_pairs_is_in_their_own_units_whatever_each_ones_peak(level, tmp_path):
    settings = {"data": pairs(tmp_path, 90), "degradation": {"psf": None, "level": level}}
    np.testing.assert_allclose(stated_over_true(settings), 1, rtol=0.12)


def test_a_level_for_white_at_255_is_still_understood(tmp_path):
    degradation = {"psf": None, "level": 90 * 255 / (PHOTO.max() * 4000 / 255 + 500)}
    settings = {"data": pairs(tmp_path, 90, [4000] * 3), "degradation": degradation}
    np.testing.assert_allclose(stated_over_true(settings), 1, rtol=0.05)


def test_a_level_that_fits_in_no_units_is_warned_of(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        stated_over_true({"data": pairs(tmp_path, 90), "degradation": {"psf": None, "level": 900}})
    assert "σ = 900 in the files' units" in caplog.text


@pytest.mark.parametrize(
    "law",
    [up.Gaussian(3.0), up.Poisson(2.0), up.Poisson(2.0, offset=5.0, read_noise=3.0)],
    ids=["gaussian", "counts", "camera"],
)
def test_recorrupted_halves_are_unbiased_and_uncorrelated(law):
    clean, seeded = torch.full((1, 1, 400, 400), 13.0), torch.Generator().manual_seed(0)
    first, second = (y - clean for y in recorrupted(law.sample(clean, seeded), law, seeded))
    assert abs(first.mean()) < 0.05 and abs(second.mean()) < 0.1
    assert first.var() == pytest.approx(float(law.variance(clean).mean()) / KEPT, rel=0.02)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.015


def test_noisy_images_alone_teach_the_model_a_pattern(tmp_path):
    clean = [stripes(seed) for seed in range(5)]
    seen = [np.random.default_rng(i).normal(x, 40).astype("f4") for i, x in enumerate(clean)]
    noise = up.Gaussian(40.0)
    model = up.fine_tune(observed=seen[:4], noise=noise, output=tmp_path, **QUICK | {"steps": 50})
    shipped, tuned = (
        np.mean((up.restore(seen[4], noise=noise, method=m) - clean[4]) ** 2)
        for m in ("learned", model)
    )
    assert tuned < 0.8 * shipped


def test_a_run_with_an_array_for_a_psf_can_be_repeated_from_its_config(tmp_path):
    psf, data = np.outer([1, 2, 1], [1, 4, 1]) / 24, pairs(tmp_path, 90)
    up.fine_tune(psf=psf, observed=data["observed"], output=tmp_path / "a", **QUICK)
    assert main(["train", str(tmp_path / "a" / "config.yaml"), "-qo", str(tmp_path / "b")]) == 0
    assert scores(tmp_path / "a") == scores(tmp_path / "b")
    with pytest.raises(ValueError, match="another PSF"):
        up.fine_tune(psf=psf.T, observed=data["observed"], output=tmp_path / "a", **QUICK)


def test_a_torch_dataset_of_colour_pictures_trains_the_colour_weights(tmp_path):
    pictures = torch.tensor(np.stack([PHOTO, PHOTO.T, PHOTO[::-1]]) / 255).expand(3, -1, -1, -1)
    dataset = torch.utils.data.TensorDataset(pictures)
    up.fine_tune(dataset, "disk:2", noise=up.Gaussian(0.05), output=tmp_path, **QUICK)
    name = "network.thresholds.network.stages.0.outlet.weight"
    change = Snapshot.load(tmp_path / "last.safetensors").weights[name]
    assert (change != up.Model.shipped().state_dict()[name]).flatten(1).any(1).all()


def test_volumes_get_a_model_of_their_own(tmp_path):
    rng, psf = np.random.default_rng(0), np.full((3, 3, 3), 1 / 27)
    clean = 50 * (ndimage.gaussian_filter(rng.normal(size=(3, 16, 24, 24)), (0, 2, 2, 2)) > 0) + 5.0
    seen = rng.poisson(ndimage.uniform_filter(clean, (0, 3, 3, 3))).astype("u2")
    options = QUICK | {"crop": (12, 12, 12), "steps": 25}
    model = up.fine_tune(clean, psf, observed=seen, noise=up.Poisson(), output=tmp_path, **options)
    assert scores(tmp_path)[-1] > scores(tmp_path)[0] + 0.1
    assert (up.restore(seen[0], psf, method=model) - clean[0]).std() < (seen[0] - clean[0]).std()


def test_with_nothing_but_pictures_it_goes_on_with_the_mixture(pictures, tmp_path):
    up.fine_tune(pictures, output=tmp_path, **QUICK)
    assert load_config(tmp_path / "config.yaml", TrainingConfig).mixture is not None
    assert scores(tmp_path)[0] > 22


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no images to train on"),
        ({"clean": [PHOTO] * 2, "psf": "disk:2"}, "give the noise"),
        ({"clean": [PHOTO] * 2, "noise": "gaussian"}, "use Gaussian, Poisson or Laplace"),
        ({"clean": [PHOTO] * 2, "observed": [PHOTO] * 3}, "2 clean images and 3 observed"),
        ({"observed": [PHOTO] * 2, "psf": "box:33"}, "larger than the PSF"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        up.fine_tune(**arguments, output=tmp_path, **QUICK)


def test_a_run_from_the_first_shipped_model_still_resumes(tmp_path):
    """Its checkpoints hold that model's weights, and do not name its architecture."""
    tiny = Path(__file__).parent / "fixtures" / "config-v1.yaml"
    settings = {"smooth": True, "conditioned": True, "adapt_every": 2, "denoising_layers": [2, 3]}
    up.Model("ppxa+", 5, adaptive=(32, 48, 56), **settings).save(tmp_path / "first.safetensors")
    run, start = tmp_path / "run", f"model.weights={tmp_path / 'first.safetensors'}"
    up.train(tiny, output=run, overrides=[start, "optimisation.steps=1"], progress=False)
    last = Snapshot.load(run / "last.safetensors")
    del last.description["architecture"]
    last.description["model.weights"] = "learned"
    last.save(run / "last.safetensors")
    overrides = ["model.weights=learned", "optimisation.steps=2"]
    model = up.train(tiny, output=run, overrides=overrides, progress=False)
    assert model.config["adaptive"] == [32, 48, 56]
    assert Snapshot.load(run / "last.safetensors").progress.step == 2
