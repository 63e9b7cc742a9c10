import numpy as np
import pytest
import pywt.data
import torch

from tests.support import assert_same, randn
from unrolled_prox.frames.wavelets import Wavelets
from unrolled_prox.functions.box import NonNegative
from unrolled_prox.functions.gaussian import GaussianFidelity
from unrolled_prox.functions.l1 import L1
from unrolled_prox.functions.poisson import PoissonFidelity
from unrolled_prox.functions.total_variation import TotalVariation
from unrolled_prox.operators.convolution import Convolution
from unrolled_prox.solvers.cross_validation import cross_validate
from unrolled_prox.solvers.problem import Problem

BLUR = Convolution(torch.ones(5) / 5)
STEPS = (randn(1, 1, 16).abs() + 0.2).repeat_interleave(64, 2)


def photons(mean):
    return torch.poisson(mean, torch.Generator().manual_seed(0))


def test_the_count_is_equation_14():
    y, weights, solutions = photons(BLUR(20 * STEPS[..., :128])), [0.3, 1.0], {}

    def problem_at(weight):
        penalty = L1(weight, lowpass=1) @ Wavelets("haar", 3)
        return Problem(PoissonFidelity(y, 1.0) @ BLUR, penalty, NonNegative())

    found = cross_validate(problem_at, weights, freedom="count", callback=solutions.__setitem__)
    for weight, score in zip(weights, found.scores, strict=True):
        x = solutions[weight].x
        df = sum((abs(c) >= weight).sum() for c in pywt.wavedec(x.numpy(), "haar", level=3))
        residual = 2 * np.sqrt(y.numpy() + 3 / 8) - 2 * np.sqrt(BLUR(x).numpy() + 3 / 8)
        assert score.item() / 128 == pytest.approx((residual**2).sum() / (128 - df) ** 2)


def test_the_probe_measures_the_known_freedom_of_soft_thresholding():
    # In an orthonormal basis, the degrees of freedom are the coefficients that survive.
    y, frame = 5 * STEPS + 0.5 * randn(1, 1, 1024, seed=2), Wavelets("haar", 4)
    found = cross_validate(lambda w: Problem(GaussianFidelity(y, 0.5), L1(w) @ frame), [2.0])
    df = sum((array.abs() > 1e-6).sum() for array in frame(found.x).arrays)
    measured = 1024 - (1024 * ((y - found.x) / 0.5).square().sum() / found.scores).sqrt()
    assert measured.item() == pytest.approx(df.item(), rel=0.1)


def test_each_item_gets_a_weight_close_to_its_best():
    truth = torch.cat([3 * STEPS, 300 * STEPS])
    y, errors, weights = photons(BLUR(truth)), [], torch.logspace(1.5, -1.5, 7)
    found = cross_validate(
        lambda w: Problem(PoissonFidelity(y, 1.0) @ BLUR, TotalVariation(w), NonNegative()),
        weights,
        callback=lambda _, solution: errors.append((solution.x - truth).abs().mean((1, 2))),
    )
    assert found.weight[0] > found.weight[1]
    best = weights[torch.stack(errors).argmin(0)]
    assert ((found.weight / best).log10().abs() < 0.51).all()  # the best weight or its neighbour
    assert ((found.x - truth).abs().mean((1, 2)) < 1.4 * torch.stack(errors).amin(0)).all()


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_fine_detail_is_not_oversmoothed_without_a_blur(share):
    truth = torch.tensor(pywt.data.aero()[None, None, 200:232, 200:232] / 255)
    mask = torch.rand(32, 32, generator=torch.Generator().manual_seed(0)) < share
    data, errors = GaussianFidelity(truth + 0.02 * randn(1, 1, 32, 32), 0.02, mask), []
    found = cross_validate(
        lambda weight: Problem(data, TotalVariation(weight)),
        [80, 40, 20, 10],
        iterations=40,
        callback=lambda _, solution: errors.append((solution.x - truth).norm()),
    )
    assert 20 * ((found.x - truth).norm() / min(errors)).log10() < 0.3


def test_the_probe_ignores_units_and_masked_pixels(device):
    y, valid = photons(BLUR(9 * STEPS[..., :128])).to(device), torch.arange(128) % 7 > 0

    def scores(observed, gain):
        data = PoissonFidelity(observed, gain, mask=valid) @ BLUR
        problem_at = lambda w: Problem(data, TotalVariation(w / gain), NonNegative())  # noqa: E731
        return cross_validate(problem_at, [0.1, 1.0], iterations=20).scores

    assert_same(scores(y, 1.0), scores(40 * y.where(valid.to(device), torch.nan), 40.0), 1e-8)


def test_refuses():
    y = randn(1, 1, 8)

    def problem_at(weight):
        return Problem(GaussianFidelity(y, 1.0), L1(weight) @ Wavelets("haar", 1))

    with pytest.raises(ValueError, match="weights is empty"):
        cross_validate(problem_at, [])
    with pytest.raises(ValueError, match="each weight"):
        cross_validate(problem_at, [-1])
    with pytest.raises(ValueError, match="freedom is 'exact'"):
        cross_validate(problem_at, [1], freedom="exact")
    with pytest.raises(ValueError, match="try greater weights"):
        cross_validate(problem_at, [0], freedom="count")
    with pytest.raises(ValueError, match="one data term"):
        cross_validate(lambda weight: Problem(L1(weight)), [1])
