"""Gradients and adjoints of operators that autograd cannot follow, or follows only in one way."""

import functools

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import unrolled_prox as up
from tests.support import assert_adjoint, assert_same, randn
from unrolled_prox._checks import unchecked

MATRIX = torch.eye(6, dtype=torch.float64) + 0.3 * randn(6, 6)
X = randn(2, 1, 6, seed=1)


def in_numpy(matrix):
    return lambda x: torch.from_numpy(x.detach().numpy() @ matrix.numpy())


class Classic(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return in_numpy(MATRIX)(x)

    @staticmethod
    def backward(context, y):
        return in_numpy(MATRIX.T)(y)


class Halved(up.Operator):
    def forward(self, x):
        return in_numpy(MATRIX / 2)(x)

    def adjoint(self, y):
        return in_numpy(MATRIX.T / 2)(y)


class Doubled(Halved):
    def forward(self, x):
        return 2 * super().forward(x)

    def adjoint(self, y):
        return 2 * super().adjoint(y)


def partly_in_numpy(matrix):
    return lambda x: x + in_numpy(matrix - torch.eye(6))(x)


def undetached(matrix):
    return lambda x: torch.from_numpy(x.numpy() @ matrix.numpy())


def sparse(matrix):
    return lambda x: (matrix @ x[:, 0].T).T[:, None]


OPERATORS = {
    "numpy": lambda: up.LinearMap(in_numpy(MATRIX), in_numpy(MATRIX.T)),
    "partly": lambda: up.LinearMap(partly_in_numpy(MATRIX), partly_in_numpy(MATRIX.T)),
    "undetached": lambda: up.LinearMap(undetached(MATRIX), undetached(MATRIX.T)),
    "subclass": Doubled,
    "function": lambda: up.LinearMap(Classic.apply),
    "coo": lambda: up.LinearMap(sparse(MATRIX.T.to_sparse())),
    "csr": lambda: up.LinearMap(sparse(MATRIX.T.to_sparse_csr())),
    "checkpoint": lambda: up.LinearMap(
        lambda x: checkpoint(torch.matmul, x, MATRIX, use_reentrant=False)
    ),
}
every_operator = pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)


def gradients(operator, way=None):
    """Return a network's gradients in the observation, a PSF behind the operator, and itself."""
    observed, psf = X.clone().requires_grad_(), torch.tensor([0.2, 0.8]).double().requires_grad_()
    network = up.unroll(up.PPXAPlus(), 2, gradient=way)
    data = up.Gaussian(0.5).fidelity(observed) @ operator @ up.Convolution(psf)
    loss = network(up.Problem(data, up.TotalVariation())).square().sum()
    return torch.autograd.grad(loss, [observed, psf, *network.parameters()])


@functools.cache
def true_gradients():
    return gradients(up.LinearMap(lambda x: x @ MATRIX, lambda y: y @ MATRIX.T))


@every_operator
@pytest.mark.parametrize("way", [None, up.Checkpoint()], ids=["backprop", "checkpoint"])
def test_a_network_has_the_gradients_of_the_matrix(make, way):
    torch.testing.assert_close(gradients(make(), way), true_gradients())


@every_operator
def test_the_adjoint_is_true_and_has_no_graph_of_its_own(make):
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        operator = make()
        with mode():
            back = operator.adjoint(X)
        assert not back.requires_grad
        assert_same(back, X @ MATRIX.T)


def test_a_matrix_from_inference_mode_has_them_too():
    with torch.inference_mode():
        matrix = MATRIX.clone()
    torch.testing.assert_close(gradients(up.LinearMap(lambda x: x @ matrix)), true_gradients())


def test_an_untested_operator_has_them_too():
    with unchecked():
        torch.testing.assert_close(gradients(OPERATORS["partly"]()), true_gradients())


def test_second_and_forward_derivatives():
    operator = OPERATORS["partly"]()
    assert torch.autograd.gradgradcheck(lambda x: operator(x) ** 2, X.clone().requires_grad_())
    with forward_ad.dual_level():
        mapped = operator(forward_ad.make_dual(X, X.flip(0)))
        assert_same(forward_ad.unpack_dual(mapped).tangent, X.flip(0) @ MATRIX)


def test_complex_measurements_in_numpy():
    matrix = torch.complex(MATRIX, MATRIX.T)
    operator = up.LinearMap(in_numpy(matrix), in_numpy(matrix.mH.resolve_conj()))
    assert_adjoint(operator, X)
    assert torch.autograd.gradcheck(operator, X.clone().requires_grad_())
    assert torch.autograd.gradcheck(operator.adjoint, operator(X).requires_grad_())


def test_a_torch_function_keeps_its_mixed_second_derivatives():
    def both(x, matrix):
        operator = up.LinearMap(lambda x: x @ matrix)
        return operator(x) * operator.adjoint(x)

    inputs = X.clone().requires_grad_(), MATRIX.clone().requires_grad_()
    assert torch.autograd.gradgradcheck(both, inputs, fast_mode=True)


def test_a_gradient_in_what_it_holds_is_refused_and_not_wrong():
    gains = torch.ones(6, dtype=torch.float64, requires_grad=True)
    operator = up.LinearMap(lambda x: gains * Classic.apply(x))
    problem = up.Problem(up.Gaussian(0.5).fidelity(X) @ operator, up.TotalVariation())
    x = up.solve(problem, iterations=1).x
    with pytest.raises(ValueError, match="compose with @"):
        x.sum().backward()


def test_numpy_without_an_adjoint_is_refused():
    with pytest.raises(ValueError, match="adjoint"):
        up.solve(up.Problem(up.Gaussian(0.5).fidelity(X) @ up.LinearMap(in_numpy(MATRIX))))
