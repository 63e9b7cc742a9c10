import json
import pickle
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import unrolled_prox as up
from tests.learning.problems import SOLVERS, blur, deblurring, jolted, scene, trained

FIXTURES = Path(__file__).parent / "fixtures"
STORED = FIXTURES / "weights-v1.safetensors"


def restored(model):
    with torch.no_grad():
        return model(scene(batch=1).float(), blur().float(), up.Gaussian(0.2))


def rewritten(path, tensors=(), **changes):
    with safe_open(STORED, "pt") as file:
        metadata = file.metadata()
    save_file(load_file(STORED) | dict(tensors), path, metadata | changes)
    return path


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_model_comes_back_from_its_file(solver, tmp_path):
    options = {"tied": ["step"], "freeze": ["relaxation"], "adaptive": (4,), "conditioned": True}
    model = jolted(up.Model(solver, 2, **options))
    model.save(tmp_path / "model.safetensors")
    before = torch.get_rng_state()
    loaded = up.Model.load(tmp_path / "model.safetensors")
    assert torch.equal(torch.get_rng_state(), before)
    assert loaded.config == model.config
    assert not loaded.network.relaxation.table.requires_grad
    assert torch.equal(restored(loaded), restored(model))
    assert not torch.allclose(restored(loaded), restored(up.Model(solver, 2, **options)))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_file_gives_the_result_it_gave_when_it_was_written(version):
    expected = load_file(FIXTURES / f"weights-v{version}-result.safetensors")["restored"]
    model = up.Model.load(FIXTURES / f"weights-v{version}.safetensors")
    torch.testing.assert_close(restored(model), expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_network_that_has_never_run_takes_its_shapes_from_a_state_dict(solver, tmp_path):
    problem = deblurring(dtype=torch.float32)
    network = trained(up.unroll(solver(), 2, adaptive=(4, 4)), problem)
    save_file(network.state_dict(), tmp_path / "network.safetensors")
    fresh = up.unroll(solver(), 2, adaptive=(4, 4))
    fresh.load_state_dict(load_file(tmp_path / "network.safetensors"))
    assert torch.equal(fresh(problem), network(problem))


def test_a_state_dict_of_another_depth_is_refused():
    deeper = trained(up.unroll(up.PPXAPlus(), 3), deblurring())
    with pytest.raises(RuntimeError, match="3 layers"):
        up.unroll(up.PPXAPlus(), 2).load_state_dict(deeper.state_dict())


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "model.pt").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(ValueError, match="not a whole safetensors file"):
        up.Model.load(tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "4"}, "upgrade unrolled-prox"),
        ({"format": "other"}, "holds no unrolled-prox model"),
        ({"format": "unrolled-prox-checkpoint"}, r"model\.safetensors"),
        ({"config": "{"}, "config is damaged"),
        ({"config": "[]"}, "config is damaged"),
        ({"config": json.dumps({"layers": 3})}, "do not fit their config"),
        ({"config": json.dumps({"depth": 3})}, "do not fit their config"),
        ({"tensors": {"network.step.table": torch.full((2, 3), torch.nan)}}, "NaN"),
    ],
)
def test_a_wrong_file_is_named(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        up.Model.load(rewritten(tmp_path / "wrong.safetensors", **changes))


def test_a_file_that_is_cut_short_or_missing_is_named(tmp_path):
    (tmp_path / "cut.safetensors").write_bytes(STORED.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"cut\.safetensors is not a whole"):
        up.Model.load(tmp_path / "cut.safetensors")
    with pytest.raises(FileNotFoundError, match="absent"):
        up.Model.load(tmp_path / "absent.safetensors")
    with pytest.raises(ValueError, match="is a folder"):
        up.Model.load(tmp_path)
