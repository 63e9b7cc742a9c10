import copy
import importlib
import sys

import numpy as np
import pytest
import torch

import unrolled_prox as up
from tests.learning.problems import blur, scene
from tests.support import assert_adjoint, randn

dinv = pytest.importorskip("deepinv")
adapters = importlib.import_module("unrolled_prox.integrations.deepinv")
CLEAN = (0.5 + 0.15 * scene()).float()
SIZE, PSF = (1, 16, 16), blur().float()


def seeded():
    return torch.Generator().manual_seed(0)


def blurring(noise):
    return dinv.physics.BlurFFT(SIZE, PSF[None, None], noise_model=noise)


@pytest.mark.parametrize(
    ("theirs", "levels", "ours"),
    [
        ("GaussianNoise", [torch.tensor([0.02, 0.05])], up.Gaussian(torch.tensor([0.02, 0.05]))),
        ("PoissonNoise", [0.01], up.Poisson(0.01)),
        ("PoissonGaussianNoise", [0.01, 0.02], up.Poisson(0.01, read_noise=0.02)),
        ("LaplaceNoise", [0.03], up.Laplace(0.03)),
    ],
)
def test_their_blur_and_noise_give_the_result_of_ours(theirs, levels, ours):
    physics = blurring(getattr(dinv.physics, theirs)(*levels, rng=seeded()))
    y, model = physics(CLEAN), adapters.Reconstructor(up.TotalVariation(10.0), iterations=6)
    problem = up.Problem(ours.fidelity(y) @ up.Convolution(PSF), up.TotalVariation(10.0))
    assert isinstance(model, dinv.models.Reconstructor)
    expected = up.solve(problem, iterations=6).x
    torch.testing.assert_close(model(y, physics), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dinv.physics.Inpainting(SIZE, randn(*SIZE).gt(-0.5).float()),
        lambda: dinv.physics.Blur(PSF[None, None], padding="valid"),
        lambda: dinv.physics.Downsampling(SIZE, filter="bilinear", factor=2),
        lambda: dinv.physics.CompressedSensing(150, SIZE, rng=seeded()),
    ],
    ids=["inpainting", "valid blur", "downsampling", "compressed sensing"],
)
def test_any_linear_physics_is_inverted(build):
    physics = build()
    physics.noise_model = dinv.physics.GaussianNoise(0.005, rng=seeded())
    penalty = up.TotalVariation(30.0, isotropic=False)
    model = adapters.Reconstructor(penalty, method=up.PPXAPlus(eta=[2000, 1000]), iterations=20)
    error = (model(physics(CLEAN), physics) - CLEAN)[..., 1:-1, 1:-1]
    assert error.std() < 0.25 * CLEAN.std()


def test_a_physics_is_an_operator_unless_its_adjoint_is_not_one():
    assert_adjoint(adapters.PhysicsOperator(blurring(None)), CLEAN)
    shifted = dinv.physics.LinearPhysics(lambda x: x.roll(1, -1), lambda y: y)
    with pytest.raises(ValueError, match="not the adjoint"):
        adapters.PhysicsOperator(shifted).adjoint(CLEAN)
    with pytest.raises(TypeError, match="LinearPhysics"):
        adapters.PhysicsOperator(dinv.physics.Physics(torch.square))
    with pytest.raises(ValueError, match="pass noise="):
        adapters.Reconstructor(up.TotalVariation(1.0))(CLEAN, blurring(None))


def test_a_physics_in_numpy_has_gradients_and_autocast_leaves_it_alone():
    def rolled(shift):
        return lambda x, **_: torch.from_numpy(np.roll(x.detach().numpy(), shift, -1))

    operator = adapters.PhysicsOperator(dinv.physics.LinearPhysics(rolled(1), rolled(-1)))
    x = CLEAN.clone().requires_grad_()
    assert torch.equal(torch.autograd.grad(operator(x), x, CLEAN)[0], CLEAN.roll(-1, -1))
    blurred = adapters.PhysicsOperator(dinv.physics.Blur(PSF[None, None]))
    with torch.autocast("cpu", torch.bfloat16):
        assert blurred(CLEAN).dtype == torch.float32


def test_their_trainer_trains_an_unrolled_solver():
    physics = blurring(dinv.physics.GaussianNoise(0.05, rng=seeded()))
    model = adapters.Reconstructor(up.TotalVariation(1.0), method=up.unroll(up.PPXAPlus(), 2))
    y = physics(CLEAN)
    before = (copy.deepcopy(model)(y, physics) - CLEAN).norm()  # The model itself has never run.
    loader = torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=CLEAN, y=y), batch_size=2)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
    quiet = {"save_path": None, "verbose": False, "show_progress_bar": False, "device": "cpu"}
    dinv.Trainer(model, physics, optimiser, loader, epochs=6, **quiet).train()
    assert (model(y, physics) - CLEAN).norm() < 0.9 * before


@pytest.mark.parametrize("shape", [(2, 16, 16), (3, 16, 16), (1, 8, 8, 8)], ids=str)
def test_the_denoiser_gives_each_item_its_own_level(shape):
    x, sigma = randn(2, *shape, dtype=torch.float32), torch.tensor([0.3, 0.9])
    denoised = adapters.Denoiser("classical", iterations=2)(x, sigma.reshape(2, 1, 1, 1))
    axes = {"channel_axis": 0 if shape[0] == 3 else None, "spacing": [1] * (len(shape) - 1)}
    alone = up.restore(x[1], noise=up.Gaussian(0.9), method="classical", iterations=2, **axes)
    torch.testing.assert_close(denoised[1], alone, rtol=0, atol=1e-4)


def test_the_denoiser_is_the_prior_of_their_plug_and_play():
    physics = blurring(dinv.physics.GaussianNoise(0.05, rng=seeded()))
    prior = dinv.optim.PnP(adapters.Denoiser(boundary="periodic"))
    model = dinv.optim.HQS(dinv.optim.L2(), prior, stepsize=1.0, sigma_denoiser=0.04, max_iter=2)
    y = physics(CLEAN)
    assert (model(y, physics) - CLEAN).norm() < 0.7 * (y - CLEAN).norm()


def test_without_deepinv_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv", None)
    monkeypatch.delitem(sys.modules, adapters.__name__)
    with pytest.raises(ImportError, match="pip install deepinv"):
        importlib.import_module(adapters.__name__)
