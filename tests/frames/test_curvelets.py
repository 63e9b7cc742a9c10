import sys

import numpy as np
import pytest
import torch
from curvelets.numpy import UDCT

from tests.support import assert_adjoint, assert_frame, assert_same, flat, randn
from unrolled_prox.frames.curvelets import Curvelets


@pytest.mark.parametrize(
    ("shape", "levels", "wedges"),
    [((64, 64), 3, 3), ((32, 48), 2, 6), ((36, 20), 1, 3), ((16, 16, 16), 2, 3)],
)
def test_equals_the_curvelets_package(shape, levels, wedges):
    x = randn(2, 2, *shape)
    transform = UDCT(shape=shape, num_scales=levels + 1, wedges_per_direction=wedges)
    scales = transform.forward(x[1, 0].numpy())
    expected = [np.stack(direction) for scale in reversed(scales) for direction in scale]
    for ours, theirs in zip(Curvelets(levels, wedges)(x).arrays, expected, strict=True):
        assert_same(ours[1, 0].to(torch.complex128), torch.from_numpy(theirs))


@pytest.mark.parametrize("shape", [(8, 16), (12, 10), (9, 7), (1, 3), (4, 6, 5)])
@pytest.mark.parametrize(("levels", "wedges"), [(1, 3), (2, 3), (2, 6)])
def test_against_the_dense_matrix(shape, levels, wedges):
    assert_frame(Curvelets(levels, wedges), shape)


@pytest.mark.parametrize("shape", [(64, 64), (50, 54), (45, 67), (40, 5)])
@pytest.mark.parametrize(("levels", "wedges"), [(4, 3), (2, 12)])
def test_is_tight_at_any_size(shape, levels, wedges):
    frame, x = Curvelets(levels, wedges), randn(1, 1, *shape)
    assert_same(frame.adjoint(frame(x)), x)


def test_adjoint_in_single_precision(device):
    assert_adjoint(Curvelets(2), randn(2, 3, 16, 18, dtype=torch.float32, device=device))


def test_gradcheck():
    frame, x = Curvelets(1), randn(1, 1, 4, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: (flat(frame(u)), frame.adjoint(frame(u))), x)


def test_refuses(monkeypatch):
    with pytest.raises(ValueError, match="2 or 3 axes"):
        Curvelets()(randn(1, 1, 32))
    with pytest.raises(ValueError, match="wedges is 4"):
        Curvelets(wedges=4)
    with pytest.raises(ValueError, match="the frame that made them"):
        Curvelets(1).adjoint(Curvelets(2)(randn(1, 1, 8, 8)))
    monkeypatch.setitem(sys.modules, "curvelets", None)
    with pytest.raises(ModuleNotFoundError, match="pip install curvelets"):
        Curvelets()
