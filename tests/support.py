"""Independent checks of operators and proxes, shared by the tests."""

import math

import torch

from unrolled_prox.operators.bands import arrays_of, bandwise, with_arrays
from unrolled_prox.operators.grid import Grid


def randn(*shape, seed=0, dtype=torch.float64, device="cpu"):
    """Return seeded normal noise, without touching the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, generator=generator).to(device)


def randn_like(signal, seed=0):
    """Return seeded normal noise in the structure of a tensor or of `Bands`."""
    arrays = [
        randn(*array.shape, seed=1000 * seed + index, dtype=array.dtype, device=array.device)
        for index, array in enumerate(arrays_of(signal))
    ]
    return with_arrays(signal, arrays)


def grid_of(shape, dtype=torch.float64):
    return Grid(tuple(shape), dtype, torch.device("cpu"))


def flat(signal):
    """Return `(batch, n)` real numbers; a complex one takes two places, real part first."""
    parts = [
        torch.view_as_real(a.resolve_conj()) if a.is_complex() else a for a in arrays_of(signal)
    ]
    return torch.cat([part.flatten(1) for part in parts], dim=1)


def unflat(rows, like):
    """Undo `flat`, for any number of rows."""
    arrays = arrays_of(like)
    sizes = [array[0].numel() * (1 + array.is_complex()) for array in arrays]
    result = []
    for part, array in zip(rows.split(sizes, dim=1), arrays, strict=True):
        if array.is_complex():
            part = torch.complex(part[:, 0::2], part[:, 1::2])
        result.append(part.reshape(len(rows), *array.shape[1:]))
    return with_arrays(like, result)


def dense(operator, shape):
    """Return the real float64 matrix of a linear map on one-channel arrays of a spatial shape.

    Its rows are in the order of `flat`.
    """
    size = math.prod(shape)
    return flat(operator(torch.eye(size, dtype=torch.float64).reshape(size, 1, *shape))).T


def dense_gram(gram, shape):
    """Return the matrix that a declared `gram` stands for."""
    grid = grid_of(shape)
    return dense(lambda x: grid.array(gram * grid.spectrum(x)), shape)


def assert_same(actual, expected, tol=1e-10):
    """Compare tensors or `Bands`, in shape, dtype and value."""
    torch.testing.assert_close(arrays_of(actual), arrays_of(expected), atol=tol, rtol=tol)


def assert_adjoint(operator, x):
    """Check ⟨Lx, y⟩ = ⟨x, L*y⟩ for each batch item, to the precision of x's dtype."""
    mapped = operator(x)
    y = randn_like(mapped, seed=1)
    back = operator.adjoint(y)
    assert (back.shape, back.dtype, back.device) == (x.shape, x.dtype, x.device)
    left, right = (flat(mapped) * flat(y)).sum(1), (flat(x) * flat(back)).sum(1)
    scale = (flat(mapped).norm(dim=1) + flat(x).norm(dim=1)) * flat(y).norm(dim=1)
    assert ((left - right).abs() <= 50 * torch.finfo(x.dtype).eps * scale).all(), (left, right)


def assert_declarations(operator, shape, tol=1e-9):
    """Check the declared `gram` and `cogram` against the dense matrix, which is returned."""
    grid, matrix = grid_of(shape), dense(operator, shape)
    for version in (operator, operator.on(grid)):
        gram, cogram = version.gram(grid), version.cogram(grid)
        if gram is not None:
            assert_same(dense_gram(gram, shape), matrix.T @ matrix, tol)
        if cogram is not None:
            assert_same(cogram * torch.eye(len(matrix), dtype=matrix.dtype), matrix @ matrix.T, tol)
    return matrix


def assert_frame(frame, shape, tol=1e-9):
    """Check a frame's adjoint, declarations, bounds and inverse against its dense matrix."""
    matrix = assert_declarations(frame, shape, tol)
    x = randn(2, 1, *shape)
    c = randn_like(frame(x))
    assert_same(flat(frame.adjoint(c)), flat(c) @ matrix, tol)
    assert_same(frame.inverse(frame(x)), x, tol)
    assert_same(frame.adjoint(frame.dual(x)), x, tol)
    eigenvalues = torch.linalg.eigvalsh(matrix.T @ matrix)
    is_exact = frame.gram(grid_of(shape)) is not None
    bounds = torch.tensor(frame.bounds(shape), dtype=torch.float64)
    assert_same(bounds, eigenvalues[[0, -1]], tol if is_exact else 1e-3)


def assert_prox(function, v, step, tol=1e-10):
    """Check that no nearby point beats `function.prox(v, step)`, using only the function's value.

    `v` is a small float64 signal and `step` a number. The objective step·f(u) + ½‖u − v‖² is
    convex, so a local minimum is the minimum. The moves run along every coordinate, towards and
    away from v, and in random directions, at three lengths; an error of about 1e-4 shows.
    """
    found, start = flat(function.prox(v, step)), flat(v)

    def objective(u):
        return step * function(unflat(u, v)) + (u - start).square().sum(1) / 2

    least = objective(found)
    assert least.isfinite().all(), "the prox lies outside the function's domain"
    size = found.shape[1]
    axes = torch.eye(size, dtype=found.dtype, device=found.device)
    for direction in [*axes, start - found, *randn(8, size, device=found.device)]:
        for length in (1e-1, -1e-1, 1e-3, -1e-3, 2e-5, -2e-5):
            gain = least - objective(found + length * direction)
            assert (gain <= tol * (1 + least.abs() / 1000)).all(), f"a neighbour is {gain} better"


def assert_finite_gradients(function, v, step):
    """Check that the prox has finite values and gradients, in both the point and the step."""
    v = bandwise(lambda array: array.detach().clone().requires_grad_(), v)
    first = arrays_of(v)[0]
    step = torch.tensor(step, dtype=first.dtype.to_real(), device=first.device, requires_grad=True)
    moved = flat(function.prox(v, step))
    assert moved.isfinite().all()
    for gradient in torch.autograd.grad(moved.sum(), [*arrays_of(v), step], allow_unused=True):
        assert gradient is None or gradient.isfinite().all()
