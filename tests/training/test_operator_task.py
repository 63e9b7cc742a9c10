"""Training for operators: the user's own, and the simulated ones."""

import pytest
import torch

import unrolled_prox as up
from tests.support import randn
from unrolled_prox._config import from_mapping, load_config
from unrolled_prox.imaging.system import System
from unrolled_prox.training.config import TrainingConfig
from unrolled_prox.training.instruments import KINDS, draw_instrument
from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.seeding import generator


def spectrum(takes_complex=False):
    def rows(x):
        return torch.fft.fft2(x, norm="ortho")[:, :, [0, 1, 2, 5, 9, 15]]

    return up.LinearMap(rows, shape=(1, 16, 16), takes_complex=takes_complex)


def test_weights_for_an_operator_learn_load_and_serve(pictures, tmp_path):
    config = {
        "version": 1,
        "model": {"layers": 2},
        "data": {"validation": 1},
        "degradation": {"level": 2.0},
        "optimisation": {"steps": 12, "learning_rate": 0.1},
        "batch_size": 2,
    }
    trained = up.train(config, pictures, operator=spectrum(), output=tmp_path, progress=False)
    scenes = 255 * torch.stack(
        [random_scene(generator(9, i), (16, 16), "leaves") for i in range(8)]
    )
    y, noise = spectrum()(scenes[:, None]), up.Gaussian(2.0)
    served = up.restore(y, spectrum(), noise=noise, method=tmp_path / "model.safetensors")
    with torch.no_grad():
        torch.testing.assert_close(served, trained(y, spectrum(), noise))
        before = up.Model(layers=2)(y, spectrum(), noise)
    assert (served[:, 0] - scenes).square().mean() < (before[:, 0] - scenes).square().mean()


def test_fine_tuning_starts_from_the_model_for_operators(pictures, tmp_path):
    options = {"noise": up.Gaussian(2.0), "steps": 1, "progress": False}
    model = up.fine_tune(pictures, spectrum(takes_complex=True), output=tmp_path, **options)
    assert model.config == up.Model.shipped("operators").config


def test_the_recipe_starts_from_the_shipped_layers():
    settings = from_mapping(
        {"version": 1, "model": {"weights": "learned", "deepened": 9}}, TrainingConfig
    )
    deeper, shipped = settings.model.build(), up.Model.shipped()
    assert deeper.config["as_operator"]
    assert torch.equal(deeper.network.step.table[::2], shipped.network.step.table)


def test_the_denoiser_s_recipe_starts_from_the_network_and_trains_nothing_else():
    model = load_config("denoiser", TrainingConfig, ["model.weights=operators"]).model.build()
    network, denoiser = model.network.adaptive_networks()
    assert [p for p in model.parameters() if p.requires_grad] == list(denoiser.parameters())
    torch.testing.assert_close(denoiser.state_dict(), network.state_dict())


@pytest.mark.parametrize("turn", [(i + 0.5) / 12 for i in range(12)])
def test_each_simulated_instrument_explains_its_data_to_the_noise(turn):
    assert sum(share for share, _ in KINDS.values()) == pytest.approx(1)
    scenes = [random_scene(generator(i), (128, 128), "leaves").expand(3, -1, -1) for i in range(2)]
    view, clean = draw_instrument(generator(1, round(100 * turn)), scenes, 4, 64, turn)
    system = view if isinstance(view, System) else System.of_view(view)
    x = randn(len(system.data), system.channels, *system.model.grid.shape, dtype=torch.float32)
    mapped = system.operator(x)
    assert torch.isclose((system.operator.adjoint(mapped) * x).sum(), mapped.norm() ** 2, rtol=1e-3)
    if isinstance(view, System):
        assert clean.shape[1] == 1
        residual = (system.data - system.operator(clean))[system.operator.gains > 0] / 2**0.5
    else:
        model, view = system.model, view.weighted()
        inner = ..., slice(10, -10), slice(10, -10)
        residual = (
            view.values - model.predicted(model.padded(clean))
        ) * view.noise.measured.rsqrt()
        residual = residual[inner][view.valid[inner]]
    assert float(residual.abs().square().mean().sqrt()) == pytest.approx(1, abs=0.25)
