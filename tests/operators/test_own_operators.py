"""Operators that users write, and measurements that are no images."""

import cvxpy as cp
import pytest
import torch

import unrolled_prox as up
from tests.solvers.problems import scene
from tests.support import assert_adjoint, assert_prox, assert_same, dense, flat, randn
from unrolled_prox.operators.linear_map import LinearMap

X = scene((4, 4), 2)
MATRIX = torch.complex(randn(16, 10), randn(16, 10, seed=1)) / 4


def measure(x):
    return (x.flatten(1) + 0j) @ MATRIX


def smear(x):
    return x + 0.2 * x.roll(1, -1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_autograd_gives_the_adjoint(mode):
    with mode():
        assert_adjoint(LinearMap(measure, shape=(1, 4, 4)), X)
        assert_same(LinearMap(smear).adjoint(X), X + 0.2 * X.roll(-1, -1))


def test_of_a_complex_adjoint_the_real_part_is_kept():
    assert_adjoint(LinearMap(measure, lambda y: (y @ MATRIX.mH).reshape(-1, 1, 4, 4)), X)


def test_a_solve_is_differentiable_in_what_the_function_holds():
    def solved(gains):
        data = up.Gaussian(1.0).fidelity(X) @ LinearMap(lambda x: smear(gains * x))
        return up.solve(up.Problem(data, up.Power(0.5, p=2)), iterations=2).x.sum()

    gains = (1 + 0.1 * randn(4)).requires_grad_()
    assert torch.autograd.gradcheck(solved, gains, fast_mode=True)
    layer = torch.nn.Conv2d(1, 1, 3, bias=False)
    assert list(up.Problem(up.L1() @ LinearMap(layer)).parameters()) == [layer.weight]


def mirrored_mean(x):
    return torch.nn.functional.avg_pool2d(torch.nn.functional.pad(x, [1] * 4, "reflect"), 3, 1)


@pytest.mark.parametrize(
    "operator",
    [
        LinearMap(smear, smear),
        LinearMap(lambda x: x, lambda y: 1.02 * y),
        LinearMap(mirrored_mean, mirrored_mean),
        LinearMap(lambda x: x + 1),
        LinearMap(lambda x: x + x.relu()),
        up.Convolution(torch.ones(3, 3)) @ LinearMap(smear, smear),
        type("Own", (up.Operator,), dict.fromkeys(["forward", "adjoint"], staticmethod(smear)))(),
    ],
    ids=["unturned", "scaled", "borders", "affine", "curved", "composed", "subclass"],
)
def test_a_wrong_adjoint_is_refused(operator):
    data = up.Gaussian(1.0).fidelity(scene((128, 128)).float())
    for problem in (up.Problem(data @ operator), up.Problem(data, up.L1() @ operator)):
        with pytest.raises(ValueError, match="adjoint is wrong"):
            up.solve(problem, iterations=1)


@pytest.mark.parametrize("solver", [up.PPXAPlus, up.DouglasRachford, up.MSIST])
def test_complex_measurements_reach_the_optimum_of_cvxpy(solver):
    y, frame, valid = measure(X[:1]) + randn(1, 10), up.Wavelets("haar", 1), torch.arange(10) != 3
    data = up.Gaussian(0.5).fidelity(y, valid) @ LinearMap(measure, shape=(1, 4, 4))
    problem = up.Problem(data, up.L1(0.3, lowpass=1) @ frame)
    x = cp.Variable(16)
    error = MATRIX.T[valid].numpy() @ x - y[0, valid].numpy()
    misfit = 2 * cp.sum_squares(error)
    best = cp.Problem(
        cp.Minimize(misfit + 0.3 * cp.norm1(dense(frame, (4, 4)).numpy() @ x))
    ).solve()
    assert float(problem(up.solve(problem, solver(), tol=1e-4).x)) == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("noise", [up.Gaussian, up.Laplace])
def test_the_prox_of_a_complex_data_term(noise):
    assert_prox(noise(0.5).fidelity(measure(X)), measure(X + randn(2, 1, 4, 4)), 0.4)


def test_measurements_of_many_axes():
    operator = LinearMap(lambda x: x.reshape(-1, 2, 2, 1, 2, 2), lambda y: y.reshape(-1, 1, 4, 4))
    folded, plain = (
        up.solve(up.Problem(data, up.TotalVariation()), tol=1e-8).x
        for data in (up.Poisson().fidelity(operator(X)) @ operator, up.Poisson().fidelity(X))
    )
    assert_same(flat(folded), flat(plain), 1e-5)


def test_refusals_name_the_fix():
    data = up.Gaussian(1.0).fidelity(measure(X))
    with pytest.raises(ValueError, match="pass shape="):
        up.solve(up.Problem(data @ LinearMap(measure)))
    with pytest.raises(TypeError, match="x must be real"):
        up.solve(up.Problem(data))
    with pytest.raises(TypeError, match="complex"):
        up.Poisson().fidelity(measure(X))
    with pytest.raises(ValueError, match=r"image\[None, None\]"):
        up.solve(up.Problem(up.Gaussian(1.0).fidelity(X[0, 0])))
