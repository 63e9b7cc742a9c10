import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import signal
from torch.overrides import TorchFunctionMode

import unrolled_prox as up
from tests.learning.problems import SOLVERS, scene
from tests.support import assert_adjoint, assert_same, dense, grid_of, randn
from unrolled_prox.operators.blended_filters import BlendedFilters

both_boundaries = pytest.mark.parametrize("boundary", ["zero", "valid"])


def by_definition(psfs, frame, boundary):
    """Return the shape of x and the matrix, whose columns are the blends of the PSFs."""
    nodes, taps = psfs.shape[: len(frame)], psfs.shape[len(frame) :]
    margins = [(q - 1) // 2 * (boundary == "valid") for q in taps]
    shape = [n + (q - 1) * (boundary == "valid") for n, q in zip(frame, taps, strict=True)]
    columns = []
    for point in np.ndindex(*shape):
        psf, impulse = psfs.numpy(), np.zeros(shape)
        for place, margin, count, n in zip(point, margins, nodes, frame, strict=True):
            at = np.linspace(0, n - 1, count)
            psf = np.tensordot([np.interp(place - margin, at, e) for e in np.eye(count)], psf, 1)
        impulse[point] = 1
        full = signal.convolve(impulse, psf, method="direct")
        starts = [q - 1 if boundary == "valid" else q // 2 for q in taps]
        columns.append(full[tuple(slice(a, a + n) for a, n in zip(starts, frame, strict=True))])
    return shape, torch.tensor(np.array(columns)).flatten(1).T


def lens(*nodes):
    psfs = randn(*nodes, 3, 3).abs()
    psfs[..., 1, 1] += 4
    return psfs / psfs.sum((-2, -1), keepdim=True)


@both_boundaries
@pytest.mark.parametrize(
    ("frame", "nodes", "taps"),
    [
        ((17,), (4,), (5,)),
        ((6,), (6,), (4,)),
        ((4,), (2,), (11,)),
        ((1,), (1,), (3,)),
        ((9, 8), (3, 4), (3, 4)),
        ((7, 6), (1, 2), (2, 1)),
        ((5, 4, 4), (3, 1, 1), (3, 2, 3)),
        ((3, 5, 4), (2, 3, 2), (2, 3, 1)),
    ],
    ids=str,
)
def test_it_is_the_matrix_of_its_definition(frame, nodes, taps, boundary):
    psfs = randn(*nodes, *taps)
    blur, (shape, matrix) = up.VaryingBlur(psfs, boundary), by_definition(psfs, frame, boundary)
    assert blur.codomain(grid_of(shape)).shape == frame
    assert_same(dense(blur, shape), matrix)
    assert_same(dense(blur.adjoint, frame), matrix.T)


@both_boundaries
def test_each_item_and_colour_may_have_its_own_psfs(boundary, device):
    psfs, x = randn(2, 3, 2, 3, 3, 3), randn(2, 3, 9, 10, dtype=torch.float32, device=device)
    for given in (psfs, psfs[:1], psfs[:, :1]):
        blur = up.VaryingBlur(given.numpy(), boundary)
        alone = up.VaryingBlur(given[-1, -1], boundary)(x[-1:, -1:])
        assert_same(blur(x)[-1:, -1:], alone, 1e-5)
        assert_adjoint(blur, x)


def test_a_tile_is_blurred_as_it_is_in_the_whole():
    psfs, x = randn(7, 3), randn(1, 1, 60)
    tile = BlendedFilters(psfs, [(-25, 34)], grid_of([14]))(x[..., 25:39])
    assert_same(tile[..., 1:-1], up.VaryingBlur(psfs)(x)[..., 26:38])


def test_the_work_does_not_grow_with_the_nodes():
    class Count(TorchFunctionMode):
        numbers = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.numbers += result.numel() if isinstance(result, torch.Tensor) else 0
            return result

    def work(nodes):
        with Count() as count:
            blur = up.VaryingBlur(torch.ones(nodes, nodes, 3, 3))
            blur.adjoint(blur(torch.ones(1, 1, 256, 256)))
        return count.numbers

    assert work(9) < 1.5 * work(2)  # for 20 times the nodes


@both_boundaries
def test_the_gradients_are_those_of_finite_differences(boundary):
    def both(psfs, x):
        blur = up.VaryingBlur(psfs, boundary)
        return blur(x), blur.adjoint(x)

    inputs = randn(1, 2, 3, 2, 2, 3).requires_grad_(), randn(1, 2, 7, 6).requires_grad_()
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_network_has_the_gradient_of_finite_differences_in_the_psfs(solver):
    observed, network = scene((8, 8), 1), up.unroll(solver(), 1)

    def restored(psfs):
        data = up.Gaussian(0.1).fidelity(observed) @ up.VaryingBlur(psfs)
        return network(up.Problem(data, up.L1(2.0) @ up.Wavelets("haar", 1)))

    assert torch.autograd.gradcheck(restored, lens(2, 3).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("solver", "boundary"),
    [(up.PPXAPlus, "valid"), (up.DouglasRachford, "zero"), (up.MSIST, "zero")],
)
def test_a_solve_reaches_the_optimum_of_cvxpy(solver, boundary):
    psfs, frame = lens(3, 2), (6, 6) if boundary == "valid" else (8, 8)
    (shape, matrix), basis = by_definition(psfs, frame, boundary), up.Wavelets("haar", 1)
    y = matrix @ scene(shape, 1).flatten() + 0.3 * randn(math.prod(frame))
    data = up.Gaussian(0.5).fidelity(y.reshape(1, 1, *frame)) @ up.VaryingBlur(psfs, boundary)
    problem, x = up.Problem(data, up.L1(0.5, lowpass=1) @ basis), cp.Variable(64)
    misfit = 2 * cp.sum_squares(matrix.numpy() @ x - y.numpy())
    best = cp.Problem(cp.Minimize(misfit + 0.5 * cp.norm1(dense(basis, shape).numpy() @ x))).solve()
    assert float(problem(up.solve(problem, solver()).x)) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("psfs", "boundary", "message"),
    [
        (torch.ones(3, 5, 5), "zero", "as many node axes as kernel axes"),
        (torch.ones(5, 5), "zero", "give them 4 axes"),
        (torch.ones(9, 9, 3, 3), "zero", r"\(9, 9\) nodes for \(8, 8\) pixels"),
        (torch.ones(1, 2, 2, 2, 3, 3), "zero", r"\(batch, channel\) = \(1, 2\)"),
        (torch.ones(2, 2, 9, 9), "valid", "larger than the data"),
        (torch.ones(2, 2, 3, 3), "open", "use zero or valid"),
        (torch.full((2, 2, 3, 3), torch.nan), "zero", "NaN"),
    ],
)
def test_mistakes_are_named(psfs, boundary, message):
    with pytest.raises(ValueError, match=message):
        up.VaryingBlur(psfs, boundary)(torch.ones(1, 3, 8, 8))
