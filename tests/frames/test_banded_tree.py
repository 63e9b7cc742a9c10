"""The dual tree's matrix products against its Fourier-domain form."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests.support import assert_same, randn, randn_like
from unrolled_prox.frames import banded_tree
from unrolled_prox.frames.dual_tree import DualTree
from unrolled_prox.operators.differences import Gradient
from unrolled_prox.operators.grid import Grid


def assert_equals_fourier(frame, x, tol=1e-12):
    grid = Grid.of(x)
    tree = frame.on(grid)
    assert isinstance(tree, banded_tree.BandedTree)
    assert_same(tree(x), tree.from_spectrum(grid.spectrum(x)), tol)
    c = randn_like(tree(x))
    assert_same(tree.adjoint(c), grid.array(tree.to_spectrum(c)), tol)


@pytest.mark.parametrize("leading", [(1, 1), (2, 3)])
@pytest.mark.parametrize(
    ("shape", "levels"),
    [((8,), 3), ((136,), 3), ((16, 8), 3), ((296, 160), 3), ((66, 74), 1), ((72, 80, 8), 2)],
)
def test_any_shape(leading, shape, levels):
    assert_equals_fourier(DualTree(levels), randn(*leading, *shape))


@pytest.mark.parametrize(("biort", "qshift"), [("legall", "qshift_06"), ("antonini", "qshift_d")])
def test_the_shortest_and_longest_filters(biort, qshift):
    assert_equals_fourier(DualTree(3, biort, qshift), randn(1, 1, 144, 272))


def test_strided_input():
    assert_equals_fourier(DualTree(2), randn(3, 2, 80, 144)[..., ::2].permute(1, 0, 3, 2))


def test_results_outlive_the_scratch_memory():
    frame, x = DualTree(2), randn(1, 1, 16, 16)
    c = frame(x)
    back = frame.adjoint(c)
    kept = c * 1.0, back.clone()
    frame.adjoint(frame(x + 1))
    assert_same(c, kept[0], 0)
    assert_same(back, kept[1], 0)


def test_an_array_beyond_the_scratch_memory(monkeypatch):
    monkeypatch.setattr(banded_tree, "_SCRATCH_BYTES", 1024)
    monkeypatch.setattr(banded_tree, "_workspace", banded_tree._Workspace())
    assert_equals_fourier(DualTree(2), randn(1, 1, 72, 72))
    assert not banded_tree._workspace.planned


def test_threads_do_not_share_it():
    frame, images = DualTree(3), [randn(1, 1, 128, 128, seed=seed) for seed in range(24)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda x: frame.adjoint(frame(x)), images))
    for x, result in zip(images, results, strict=True):
        assert_same(result, frame.adjoint(frame(x)))


def test_gradients_after_a_first_call_in_inference_mode():
    frame, x = DualTree(1), randn(1, 1, 2, 6)
    with torch.inference_mode():
        frame.adjoint(frame(x))

    def function(u):
        return frame.adjoint(frame(u) * frame(u))

    assert torch.autograd.gradcheck(function, x.requires_grad_(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, x)


def test_autocast_does_not_round_it():
    with torch.autocast("cpu", torch.bfloat16):
        assert_equals_fourier(DualTree(2), randn(1, 1, 72, 72, dtype=torch.float32), 1e-5)


def test_rounded_matrix_products_are_avoided():
    setting = torch.backends.mkldnn.matmul
    before, setting.fp32_precision = setting.fp32_precision, "bf16"
    try:
        tree = DualTree(2).on(Grid.of(randn(1, 1, 8, 8, dtype=torch.float32)))
    finally:
        setting.fp32_precision = before
    assert not isinstance(tree, banded_tree.BandedTree)


def test_an_array_of_another_grid_is_not_broadcast():
    x = randn(1, 1, 8, 8)
    for other in (x[..., :1], x.float()):
        with pytest.raises(ValueError, match="this tree is on"):
            DualTree(2).on(Grid.of(x))(other)


def test_fake_tensors_leave_no_trace():
    frame, x = DualTree(2), randn(1, 1, 20, 12)
    with FakeTensorMode():
        assert frame(torch.empty(x.shape, dtype=x.dtype)).lowpass.shape == (1, 1, 2, 5, 3)
    assert_equals_fourier(frame, x)


def _smooth(x):
    frame, gradient = DualTree(2), Gradient()
    return gradient.adjoint(gradient(frame.adjoint(frame(x.sin()) * frame(x))))


def test_vmap_over_the_backward_pass():
    x = randn(1, 1, 4, 4).requires_grad_()
    expected = torch.autograd.functional.jacobian(_smooth, x)
    y, rows = _smooth(x), torch.eye(16, dtype=x.dtype).reshape(16, *x.shape)
    mapped = torch.vmap(lambda row: torch.autograd.grad(y, x, row, retain_graph=True)[0])(rows)
    assert_same(mapped.reshape(expected.shape), expected)


def test_selective_checkpointing_may_save_the_products():
    x, saved = randn(1, 1, 8, 8).requires_grad_(), [torch.ops.aten.mm.out, torch.ops.aten.bmm.out]
    y = checkpoint(
        _smooth,
        x,
        use_reentrant=False,
        context_fn=lambda: create_selective_checkpoint_contexts(saved),
    )
    assert_same(torch.autograd.grad(y, x, x)[0], torch.autograd.grad(_smooth(x), x, x)[0])


@pytest.mark.parametrize("shape", [(8,), (4, 8, 4)])
def test_it_compiles_as_one_operator_with_its_gradient(shape):
    def energy(u):
        return frame.adjoint(frame(u) * 2.0).square().sum()

    frame, x = DualTree(2), randn(2, 1, *shape).requires_grad_()
    compiled = torch.compile(energy, fullgraph=True, backend="aot_eager", dynamic=False)
    assert_same(torch.autograd.grad(compiled(x), x)[0], torch.autograd.grad(energy(x), x)[0])
