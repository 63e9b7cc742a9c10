import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal
from torchvision.datasets import FakeData

import unrolled_prox as up
from unrolled_prox._config import from_mapping, load_config
from unrolled_prox.cli.main import main
from unrolled_prox.methods.model import SHIPPED
from unrolled_prox.training.checkpoints import Snapshot
from unrolled_prox.training.config import TrainingConfig
from unrolled_prox.training.run import train
from unrolled_prox.training.task import Task

CONFIGS = Path(__file__).parents[2] / "configs"
TINY = Path(__file__).parent / "fixtures" / "config-v1.yaml"
KILLED_AT_STEP_3 = """
import os, signal, sys
from unrolled_prox.cli.main import main
from unrolled_prox.training.task import Task
batch = Task.batch
Task.batch = lambda task, n: os.kill(os.getpid(), signal.SIGKILL) if n == 3 else batch(task, n)
main(sys.argv[1:])
"""


def tiny(output, *overrides, data=None):
    return train(TINY, data, output=output, overrides=overrides, progress=False)


def scores(folder):
    with (folder / "log.csv").open() as file:
        return [float(row["validation"]) for row in csv.DictReader(file) if row["validation"]]


def last_weights(folder):
    return Snapshot.load(folder / "last.safetensors").weights


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    tiny(folder)
    return folder


def test_the_quick_config_improves_without_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "quick", "--set", "optimisation.steps=30", "data.validation=2"]) == 0
    first, last = scores(tmp_path / "runs" / "quick")
    assert last > first + 0.5
    assert f"{last:.2f} dB at best" in capsys.readouterr().err
    assert (tmp_path / "runs" / "quick" / "preview.png").exists()


@pytest.mark.parametrize("name", ["ppxa", "douglas-rachford", "msist"])
def test_each_algorithm_learns_on_a_folder(name, pictures, tmp_path):
    path = CONFIGS / f"train-{name}.yaml"
    small = ["optimisation.steps=10", "model.layers=2", "data.crop=32", "degradation.psf=box:3"]
    assert (
        main(["train", str(path), "--data", str(pictures), "-o", str(tmp_path), "--set", *small])
        == 0
    )
    assert scores(tmp_path)[-1] > scores(tmp_path)[0]
    assert up.Model.load(tmp_path / "model.safetensors").config["solver"].startswith(name)


def test_the_saved_config_and_model_give_the_best_score_back(whole):
    config = load_config(whole / "config.yaml", TrainingConfig)
    assert config == load_config(TINY, TrainingConfig)
    model = up.Model.load(whole / "model.safetensors")
    with torch.no_grad():
        assert Task(config, 2).score(model) == pytest.approx(max(scores(whole)), abs=1e-3)
    assert not model.network.step.table.any()  # frozen
    assert model.network.thresholds.factors.table.any()


def test_a_killed_command_resumes_to_the_same_weights(whole, tmp_path):
    command = ["train", str(TINY), "-o", str(tmp_path)]
    assert subprocess.run([sys.executable, "-c", KILLED_AT_STEP_3, *command]).returncode == -9
    assert Snapshot.load(tmp_path / "last.safetensors").progress.step == 2
    assert main(command) == 0
    torch.testing.assert_close(last_weights(tmp_path), last_weights(whole), rtol=0, atol=0)


def test_torchrun_with_two_processes_trains_like_one(whole, tmp_path):
    torchrun = [
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    command = ["-m", "unrolled_prox", "train", TINY, "-o", tmp_path]
    subprocess.run([sys.executable, "-m", *torchrun, *command], check=True)
    torch.testing.assert_close(last_weights(tmp_path), last_weights(whole), rtol=0, atol=2e-4)
    assert scores(tmp_path) == pytest.approx(scores(whole), abs=1e-3)


def test_checkpointed_gradients_train_like_backpropagation(whole, tmp_path):
    tiny(tmp_path, "model.gradient=checkpoint")
    assert scores(tmp_path) == pytest.approx(scores(whole), abs=1e-3)


def test_training_goes_on_from_a_weights_file(whole, tmp_path):
    tiny(tmp_path, f"model.weights={whole / 'model.safetensors'}", "optimisation.steps=1")
    assert scores(tmp_path)[0] == max(scores(whole))


def test_the_shipped_model_can_be_fine_tuned(tmp_path):
    tiny(tmp_path, "model.weights=learned", "optimisation.steps=1", "optimisation.warmup=1000")
    tuned, shipped = last_weights(tmp_path), up.Model.load(SHIPPED).state_dict()
    torch.testing.assert_close(tuned, dict(shipped), rtol=0, atol=1e-3)
    assert any(not torch.equal(tuned[name], shipped[name]) for name in shipped)


def test_a_device_that_is_not_there_is_named(tmp_path):
    with pytest.raises(ValueError, match="cannot use the device 'cuda:99'"):
        up.train(TINY, output=tmp_path, device="cuda:99")


def test_a_folder_of_another_run_is_not_resumed(whole, pictures):
    with pytest.raises(ValueError, match=r"another degradation\.level"):
        tiny(whole, "degradation.level=3")
    with pytest.raises(ValueError, match="another set of images"):
        tiny(whole, data=pictures)


@pytest.mark.parametrize(
    "overrides",
    [
        ["degradation.noise=poisson", "degradation.boundary=open", "loss=l1"],
        ["degradation.noise=laplace", "degradation.psf=null", "loss=mse"],
        ["model.tied=true", "model.gradient=implicit", "model.adaptive=false", "model.freeze=[]"],
        [
            "model.dimensions=3",
            "degradation.psf=gaussian:1",
            "data.crop=8",
            "data.validation_crop=8",
        ],
    ],
)
def test_variants_learn(overrides, tmp_path):
    tiny(tmp_path, "optimisation.steps=2", *overrides)
    first, last = scores(tmp_path)
    assert first != last and last > 15


def test_a_torchvision_dataset_by_name_or_as_an_object(tmp_path):
    options = "data.options={size: 4, image_size: [3, 24, 24]}"
    tiny(tmp_path / "a", "optimisation.steps=1", "data.torchvision=FakeData", options)
    tiny(tmp_path / "b", "optimisation.steps=1", data=FakeData(4, (3, 24, 24)))
    torch.testing.assert_close(last_weights(tmp_path / "a"), last_weights(tmp_path / "b"))


@pytest.mark.parametrize("psf", [[[1, 2, 6]], [[0, 1, 0], [1, 4, 1], [0, 1, 0]], [[1, 1], [1, 1]]])
def test_paired_crops_still_match_their_psf(psf, tmp_path):
    psf = np.array(psf) / np.sum(psf)
    np.save(tmp_path / "psf.npy", psf)
    for folder in ("clean", "observed"):
        (tmp_path / folder).mkdir()
    for index in range(2):
        clean = np.random.default_rng(index).random((20, 20))
        tifffile.imwrite(tmp_path / "clean" / f"{index}.tif", clean)
        np.save(tmp_path / "observed" / f"{index}.npy", ndimage.convolve(clean, psf))
    settings = {
        "data": {"folder": tmp_path / "clean", "observed": tmp_path / "observed", "crop": 12},
        "degradation": {"psf": str(tmp_path / "psf.npy"), "level": 0.1},
        "model": {"layers": 1},
        "optimisation": {"steps": 1},
        "batch_size": 12,
    }
    batch = Task(from_mapping(settings, TrainingConfig), 2).batch(0)
    error = up.Convolution(batch.psf)(batch.clean) - batch.observed
    assert error[..., 1:-1, 1:-1].abs().max() < 1e-3
    train(settings, output=tmp_path / "run", progress=False)
    assert scores(tmp_path / "run")[0] > 12


def test_simulated_open_borders_see_the_scene_beyond(pictures):
    overrides = [f"data.folder={pictures}", "degradation.boundary=open", "degradation.level=1e-6"]
    task = Task(load_config(TINY, TrainingConfig, overrides), 2)
    assert task.batch(0).observed.shape == (2, 1, 16, 16)
    scene = torch.arange(120.0).reshape(1, 10, 12) ** 1.1
    sample = task.degrader(np.random.default_rng(0), scene)
    expected = signal.convolve2d(scene[0], sample.psf[0, 0], "valid")
    np.testing.assert_allclose(sample.observed[0, 0], expected, atol=1e-3)
    assert torch.equal(sample.clean[0], scene[:, 2:-2, 2:-2])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimisation.step=3", "did you mean 'steps'"),
        ("model.solver=mist", "did you mean 'msist'"),
        ("model.freeze=[thresholds]", "did you mean 'threshold'"),
        ("degradation.level=0", "level must be above 0"),
        ("degradation.kernel_size=[4, 8]", "must be odd"),
        ("model.dimensions=3", "has 2 axes"),
        ("data.synthetic=[]", "--data FOLDER"),
        ("data.observed=somewhere", "degradation.psf"),
        ("data.torchvision=Cifar100", "did you mean 'CIFAR100'"),
        ("data.folder=nowhere", "nowhere is not a folder"),
    ],
)
def test_a_bad_setting_gets_one_line_and_writes_nothing(override, message, tmp_path, capsys):
    assert main(["train", str(TINY), "-o", str(tmp_path / "run"), "--set", override]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["config.yaml", "model.safetensors"])
def test_a_new_run_replaces_neither_its_config_nor_a_model(name, tmp_path):
    (path := tmp_path / name).write_text(text := "# Mine.\n" + TINY.read_text())
    with pytest.raises(FileExistsError, match=name):
        train(path if name == "config.yaml" else TINY, output=tmp_path, progress=False)
    assert path.read_text() == text


@pytest.mark.parametrize("name", ["config.yaml", "log.csv", "preview.png", "best.safetensors"])
def test_a_new_run_replaces_no_strangers_file(name, tmp_path):
    (path := tmp_path / name).write_text(text := "seed: 3\n")
    with pytest.raises((FileExistsError, ValueError), match=name):
        train(TINY, output=tmp_path, progress=False)
    assert (path.read_text(), [*tmp_path.iterdir()]) == (text, [path])


def test_a_run_that_failed_at_its_start_can_be_started_again(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled_prox.training.task.Task.score", lambda *_: 1 / 0)
    for seed in (1, 2):
        with pytest.raises(ZeroDivisionError):
            train(TINY, output=tmp_path, overrides=[f"seed={seed}"], progress=False)
        assert f"seed: {seed}" in (tmp_path / "config.yaml").read_text()


def test_a_dictionary_may_hold_paths_and_numpy_numbers():
    given = {"degradation": {"psf": Path("psf.tif"), "level": np.float32(2)}, "seed": np.int64(3)}
    plain = {"degradation": {"psf": "psf.tif", "level": 2}, "seed": 3}
    assert from_mapping(given, TrainingConfig) == from_mapping(plain, TrainingConfig)


@pytest.mark.parametrize(
    "setting",
    [
        "model.layers=1000000000",
        "model.adaptive=[1000000]",
        "data.crop=1000000",
        "batch_size=1000000",
        "degradation.kernel_size=[3,1000001]",
    ],
)
def test_every_size_has_a_bound(setting, tmp_path):
    with pytest.raises(ValueError, match="use at most"):
        up.train("quick", output=tmp_path, overrides=[setting])
