"""The noise reader: its recipe runs, and NumPy reads what torch trained."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from PIL import Image
from skimage import data

import unrolled_prox as up
from tests.restoration.pictures import colour_photograph, noisy
from unrolled_prox._config import load_config
from unrolled_prox.noise import reader
from unrolled_prox.noise.blocks import measure_blocks

TRAIN = Path(__file__).parents[2] / "train"


def test_the_recipe_trains_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(TRAIN)
    recipe = importlib.import_module("noise_reader")
    for name in "ab":
        Image.fromarray(colour_photograph(180).astype("u1")).save(tmp_path / f"{name}.png")
    short = ["optimisation.steps=2", "batch_size=4", "validation_frames=6", "validation_pictures=1"]
    recipe.train(load_config(TRAIN / "noise-reader.yaml", recipe.Config, short), tmp_path, tmp_path)
    trained = safetensors.numpy.load_file(tmp_path / "reader.safetensors")
    shapes = [{k: w.shape for k, w in each.items()} for each in (trained, reader.shipped_weights())]
    assert shapes[0] == shapes[1]


def test_numpy_and_torch_agree_and_padding_is_ignored():
    (blocks,) = measure_blocks([noisy(data.coins()[None, :64, :64], 5)], None, None, 40)
    expected = reader.read(reader.shipped_weights(), blocks.table[None], blocks.overall[None])
    weights = {name: torch.tensor(w) for name, w in reader.shipped_weights().items()}
    table, absent = torch.tensor(np.tile(blocks.table, (2, 1))), torch.zeros(1, 32, 1)
    table[16:], absent[:, 16:] = 3, -torch.inf
    found = reader.read(weights, table[None], torch.tensor(blocks.overall[None]), absent)
    for ours, theirs in zip(found[:4], expected[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
@pytest.mark.parametrize("sigma", [5, 20])
def test_texture_is_not_read_as_noise(name, sigma):
    found = up.diagnose(noisy(getattr(data, name)()[250:410, 250:410], sigma), noise="gaussian")
    assert found.noise.sigma < 1.4 * sigma
