"""`restore`, `Restorer` and `Model` with an operator in place of the PSF."""

import numpy as np
import pytest
import torch

import unrolled_prox as up
from tests.restoration.pictures import blocks, colour_photograph, photograph, psnr
from tests.support import randn
from tests.traffic import traffic
from unrolled_prox.imaging.system import System
from unrolled_prox.operators.probes import probed_likeness

SIDE = 48
SCENE = torch.tensor(photograph(SIDE, SIDE)).float()[None, None]
ROWS = torch.tensor([0, 1, 2, 3, 5, 8, 12, 15, 19, 26, 31, 34, 38, 41, 44, 46])
NOISE = up.Gaussian(2.0)


def some_rows(x):
    return torch.fft.fft2(x, norm="ortho")[:, :, ROWS]


def fourier(scale=1.0):
    return up.LinearMap(lambda x: scale * some_rows(x), shape=(1, SIDE, SIDE))


def observed(values, sigma=2.0):
    return up.Gaussian(sigma).sample(values, torch.Generator().manual_seed(0))


Y = observed(some_rows(SCENE))


def score(x, truth=SCENE):
    return psnr(x.detach().numpy(), truth.numpy())


@pytest.mark.parametrize("gain", [0.3, 10.0])
def test_photons_through_an_operator_keep_their_light_and_beat_even_noise(gain):
    scene, blur = SCENE.where(SCENE.gt(SCENE.median()), 0), up.Convolution(torch.ones(5, 5) / 25)
    y = up.Poisson(gain).sample(blur(scene), torch.Generator().manual_seed(0))
    laws = up.Poisson(gain), up.Gaussian(float(gain * y.mean()) ** 0.5)
    counted, even = (up.restore(y, blur, noise=law) for law in laws)
    assert float(counted.sum() / y.sum()) == pytest.approx(1, abs=0.01)
    assert score(counted, scene) > score(even, scene)


def test_each_method_beats_the_one_before_on_a_scene_with_edges():
    scene = torch.tensor(photograph(148, 148)[-SIDE:, -SIDE:]).float()[None, None]
    y, methods = observed(some_rows(scene)), ("linear", "classical", "auto")
    results = [up.restore(y, fourier(), noise=NOISE, method=method) for method in methods]
    assert (np.diff([score(x, scene) for x in (fourier().adjoint(y), *results)]) > 2).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_operator_and_of_the_scene_does_not_matter(scale):
    expected = up.restore(Y, fourier(), noise=NOISE)
    noise = up.Gaussian(2 * scale)
    assert (up.restore(Y * scale, fourier(scale), noise=noise) - expected).abs().max() < 0.1
    assert (up.restore(Y * scale, fourier(), noise=noise) / scale - expected).abs().max() < 0.1


@pytest.mark.parametrize("sigma", [4.0, 20.0])
def test_the_noise_is_read_from_values_that_are_no_image(sigma):
    mixing = randn(2 * 24 * 24, 24 * 24, dtype=torch.float32) / 24
    operator = up.LinearMap(lambda x: x.flatten(1) @ mixing.T, shape=(1, 24, 24))
    y = observed(operator(SCENE[..., :24, :24]), sigma)
    assert up.diagnose(y, operator).noise.sigma == pytest.approx(sigma, rel=0.15)


def test_an_unknown_noise_costs_little_where_it_cannot_be_told_from_detail():
    known = score(up.restore(Y, fourier(), noise=NOISE))
    assert score(up.restore(Y, fourier())) > known - 0.7


def test_a_complex_unknown_seen_by_several_coils():
    phase = torch.exp(1j * torch.linspace(0, 2, SIDE))
    ramp = torch.linspace(0.2, 1, SIDE)[:, None] * torch.ones(SIDE)
    coils = torch.stack([ramp, 1j * ramp.flip(0), ramp.T])
    operator = up.LinearMap(
        lambda x: some_rows(x * coils), shape=(1, SIDE, SIDE), takes_complex=True
    )
    y = observed(operator(SCENE * phase))
    found, linear = (up.restore(y, operator, noise=NOISE, method=m) for m in ("auto", "linear"))
    assert found.shape == SCENE.shape
    errors = [(x - SCENE * phase).abs().square().mean().sqrt() for x in (found, linear)]
    assert errors[0] < 0.9 * errors[1] < 0.2 * SCENE.mean()
    assert up.check(y, found, operator, noise=NOISE).problems == ()


def test_stacked_operators_with_a_noise_each_beat_either():
    soft = up.Convolution(torch.ones(5, 5) / 25)
    parts, noises = [Y, observed(soft(SCENE), 1.0)], [NOISE, up.Gaussian(1.0)]
    both = up.restore(parts, up.Stack(fourier(), soft), noise=noises)
    alone = map(lambda y, op, n: up.restore(y, op, noise=n), parts, [fourier(), soft], noises)
    assert score(both) > max(map(score, alone)) + 0.5


def test_a_stack_has_a_true_adjoint():
    stack = up.Stack(fourier(), up.Decimation(2))
    x = randn(2, 1, SIDE, SIDE)
    y = randn(*stack(x).shape, seed=1)
    assert (stack(x) * y).sum() == pytest.approx((x * stack.adjoint(y)).sum())


def test_deepinv_physics_and_their_noise():
    physics = pytest.importorskip("deepinv").physics
    scene = torch.tensor(colour_photograph(40)).float().permute(2, 0, 1)[None]
    mosaic = physics.Demosaicing((3, 40, 40), noise_model=physics.GaussianNoise(3.0))
    y = observed(mosaic.A(scene), 3.0)
    assert up.diagnose(y, mosaic).noise.sigma == 3
    assert score(up.restore(y, mosaic), scene) > 31


@pytest.mark.parametrize("shape", [(45,), (21, 19), (9, 10, 11)])
def test_any_size_and_dimension_with_missing_values_in_numpy(shape):
    scene = torch.tensor(blocks(shape))[None, None]
    operator = up.LinearMap(
        lambda x: x.cumsum(-1) - 0.5 * x.cumsum(-1).roll(1, -1), shape=(1, *shape)
    )
    y = observed(operator(scene), 5.0).numpy()
    y.flat[::7] = np.nan
    found = up.restore(y, operator, noise=up.Gaussian(5.0))
    assert isinstance(found, np.ndarray)
    assert found.dtype == np.float64
    assert np.sqrt(np.mean((found - scene.numpy()) ** 2)) < 0.3 * scene.std()


def test_a_restorer_and_a_model_give_what_restore_gives_and_read_nothing():
    expected, restorer = (
        up.restore(Y, fourier(), noise=NOISE),
        up.Restorer(Y, fourier(), noise=NOISE),
    )
    torch.testing.assert_close(restorer(torch.cat([Y / 2, Y]))[1:], expected, atol=0.05, rtol=0)
    with torch.no_grad():
        found = up.Model.shipped("operators")(Y, fourier(), NOISE)
    torch.testing.assert_close(found, expected, atol=0.05, rtol=0)
    plain = up.Restorer(SCENE, up.Convolution(torch.ones(3, 3)), noise=NOISE)
    plain(SCENE)
    with traffic() as counts:
        plain(SCENE)
    assert counts.reads == counts.uploads == []


def test_the_gradient_in_an_operator_is_that_of_finite_differences():
    model, scene = up.Model(layers=2).double(), SCENE[..., :8, :8].double()

    def loss(weights):
        operator = up.LinearMap(lambda x: (x * weights).cumsum(-1))
        return (model(scene.cumsum(-1), operator, NOISE) - scene).square().mean()

    weights = (1 + 0.1 * randn(8, 1)).requires_grad_()
    assert torch.autograd.gradcheck(loss, weights, rtol=1e-3, fast_mode=True)


@pytest.mark.parametrize("solver", ["msist", "douglas-rachford"])
def test_the_other_solvers_take_an_operator(solver):
    with torch.no_grad():
        found = up.Model(solver, 6)(Y, fourier(), NOISE)
    assert score(found) > score(fourier().adjoint(Y)) + 0.7


def test_the_likeness_and_the_contrast_are_those_of_the_formulas():
    gains = (randn(1, 1, 64, 64) > 0.5).double()
    found = probed_likeness(lambda x: gains * x, gains)
    assert float(found.mean()) == pytest.approx(float(gains.mean()), rel=0.05)
    scene = torch.tensor(photograph())[None, None]
    system = System.of_operator(up.Identity(), scene, torch.ones(()), scene)
    assert float(system.contrast) == pytest.approx(float(scene.std()), rel=0.01)


def test_the_shipped_prior_is_a_term():
    data = NOISE.fidelity(Y) @ fourier()
    found = up.solve(up.Problem(data, up.LearnedPrior(12.0)), iterations=8).x
    assert score(found) > score(fourier().adjoint(Y)) + 2


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[..., 1:], {}, "what the operator returns"),
        (Y[0, 0], {}, "with its batch axis"),
        (Y.real, {}, "what the operator returns"),
        (Y, {"upscale": 2}, "upscale: not with an operator"),
        (Y, {"method": "calibrated"}, "with an operator, use one of"),
        (Y, {"noise": up.Poisson()}, "complex data takes Gaussian"),
        (Y, {"mask": np.ones(5)}, "mask has shape"),
        (Y, {"method": "learned", "iterations": 3}, "fixed number of layers"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        up.restore(y, fourier(), **options)


def test_a_wrong_adjoint_is_refused():
    with pytest.raises(ValueError, match="adjoint is wrong"):
        up.restore(SCENE, up.LinearMap(lambda x: x.cumsum(-1), lambda y: y.cumsum(-1)))
