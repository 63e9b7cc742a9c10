import numpy as np
import pytest
import torch

from tests.support import assert_adjoint, assert_declarations, assert_same, grid_of, randn
from unrolled_prox.functions.total_variation import TotalVariation
from unrolled_prox.operators.differences import Gradient

CASES = [((7,), None), ((4, 5), None), ((1, 6), (2, 0.5)), ((3, 4, 2), (3, 1, 0.5))]


@pytest.mark.parametrize(("shape", "spacing"), CASES)
def test_equals_numpy(shape, spacing):
    x = randn(2, 3, *shape).numpy()
    expected = [
        np.diff(x, axis=axis, append=x.take([0], axis)) / distance
        for axis, distance in enumerate(spacing or [1] * len(shape), start=2)
    ]
    assert_same(Gradient(spacing)(torch.from_numpy(x)), torch.from_numpy(np.stack(expected, 2)))


@pytest.mark.parametrize(("shape", "spacing"), CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adjoint_and_gram(shape, spacing, dtype, device):
    assert_adjoint(Gradient(spacing), randn(2, 3, *shape, dtype=dtype, device=device))
    assert_declarations(Gradient(spacing), shape)


def test_refuses():
    with pytest.raises(ValueError, match="spacing"):
        Gradient((1, 0))
    with pytest.raises(ValueError, match="give one each"):
        Gradient((1, 2)).on(grid_of((4, 4, 4)))


def test_a_direct_call_checks_the_spacing():
    with pytest.raises(ValueError, match="2 spatial axes"):
        Gradient([1, 2, 3])(randn(1, 1, 4, 4))


def test_the_path_for_gradients_gives_the_same():
    operator, x = Gradient([1, 2, 3]), randn(2, 1, 3, 1, 4)
    tracked = operator(x.clone().requires_grad_())
    torch.testing.assert_close(tracked, operator(x))
    torch.testing.assert_close(operator.adjoint(tracked), operator.adjoint(operator(x)))


@pytest.mark.parametrize("shape", [(5,), (4, 1), (3, 4, 2)])
@pytest.mark.parametrize("is_differentiated", [False, True])
def test_valid_differences_stop_at_the_border(shape, is_differentiated):
    x = randn(2, 1, *shape).requires_grad_(is_differentiated)
    gradient = TotalVariation(spacing=[2.0] * len(shape), boundary="valid").operator
    expected = [x.diff(dim=a, append=x.narrow(a, -1, 1)) / 2 for a in range(2, x.ndim)]
    assert_same(gradient(x), torch.stack(expected, 2))
    assert_adjoint(gradient, x)
    assert_declarations(gradient, shape)
