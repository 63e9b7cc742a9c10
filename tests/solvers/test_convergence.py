"""`converged` is true only near CVXPY's optimum, however the problem is scaled."""

import functools
import pickle

import pytest
import torch

import unrolled_prox as up
from tests.solvers.problems import optimum, psf_for, scene
from tests.support import assert_same, randn
from unrolled_prox import baselines

SHAPE = (16,)
VALID = randn(*SHAPE, seed=2) > 0
FRAME = up.Wavelets("db2", 1)
SPLITTING = [
    up.PPXAPlus,
    up.DouglasRachford,
    baselines.PPXA,
    baselines.AcceleratedPPXA,
    baselines.MSFBF,
    functools.partial(baselines.ProxFS, inner=1),
]
DECADES = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)


def inpainting(sigma, units=1.0, weight=1.0, dtype=torch.float64):
    """Return one problem for each item of the arguments. Only σ moves its minimiser."""
    sigma, units, weight = torch.broadcast_tensors(
        *(torch.as_tensor(value, dtype=dtype).reshape(-1) for value in (sigma, units, weight))
    )
    y = scene(SHAPE).to(dtype) * units[:, None, None]
    data = up.Gaussian(sigma * units / weight.sqrt()).fidelity(y, VALID)
    return up.Problem(data, up.L1(weight / units, lowpass=0.3) @ FRAME, form="synthesis")


@functools.cache
def least(sigma):
    data = up.Gaussian(sigma).fidelity(scene(SHAPE), VALID)
    return optimum(up.Problem(data, up.L1(1.0, lowpass=0.3) @ FRAME), SHAPE)[0]


@pytest.mark.parametrize("solver", [*SPLITTING, up.MSIST])
def test_six_decades_of_units_and_of_the_objective(solver):
    units, weights = DECADES.repeat(3), DECADES.repeat_interleave(3)
    problem = inpainting(1.0, units, weights, torch.float32)
    solution = up.solve(problem, solver())
    assert solution.converged.all()
    assert (problem(solution.x, solution.coefficients) / weights < 1.003 * least(1.0)).all()


@pytest.mark.parametrize("solver", [*SPLITTING, up.MSIST])
def test_six_decades_of_the_data_terms_weight(solver):
    sigmas = [1e-3, 3e-2, 1.0]
    problem = inpainting(sigmas)
    solution = up.solve(problem, solver(), tol=1e-4, iterations=60 if solver is up.MSIST else 2000)
    excess = problem(solution.x, solution.coefficients) / torch.tensor(list(map(least, sigmas)))
    assert (excess[solution.converged] < 1.003).all()
    # MSIST's step cannot exceed σ², so it fills a gap slowly, and must say so.
    assert not solution.converged[0] if solver is up.MSIST else solution.converged.all()


def test_richardson_lucy_over_six_decades():
    blur = up.Convolution(psf_for(SHAPE))
    counts = (blur(scene(SHAPE)) + 2 * randn(*SHAPE)).clamp_min(0).round()
    best, _ = optimum(up.Problem(up.Poisson().fidelity(counts) @ blur, up.NonNegative()), SHAPE)
    problem = up.Problem(up.Poisson(DECADES).fidelity(counts * DECADES[:, None, None]) @ blur)
    solution = up.solve(problem, up.RichardsonLucy())
    assert solution.converged.all() and (problem(solution.x) < 1.003 * best).all()


def test_a_count_of_iterations_that_stands_still_has_not_converged():
    solution = up.solve(inpainting(1e-4), iterations=100)
    copy = pickle.loads(pickle.dumps(solution))
    assert not solution.converged and copy.residual == solution.residual


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimum_where_nothing_pulls(dtype):
    x, blur = scene(SHAPE).to(dtype), up.Convolution(psf_for(SHAPE))
    exact, flat = (up.Gaussian(0.1).fidelity(y) @ blur for y in (blur(x), torch.ones_like(x)))
    other = up.Gaussian(0.1).fidelity(x + 1)
    for terms in ([exact], [exact, up.NonNegative()], [flat, up.TotalVariation()], [exact, other]):
        assert up.solve(up.Problem(*terms), tol=1e-4, iterations=100).converged


def test_a_balanced_solve_goes_on_where_it_stopped():
    problem = inpainting(1e-2)
    solution = up.solve(problem, tol=1e-6)
    assert_same(up.solve(problem, iterations=3, start=solution).x, solution.x, 1e-4)


def test_a_box_that_was_idle_still_holds():
    def problem(upper):
        data = up.Gaussian(0.01).fidelity(scene(SHAPE), VALID)
        return up.Problem(data, up.TotalVariation(1.0), up.Box(0, upper))

    idle = up.solve(problem(100.0), tol=1e-8)
    assert_same(up.solve(problem(100.0), iterations=1, start=idle).x, idle.x, 1e-5)
    assert up.solve(problem(4.0), tol=1e-4, iterations=500, start=idle).converged
