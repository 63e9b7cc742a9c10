"""What all solvers owe: gradients, devices, independence of units and of the batch."""

import pytest
import torch

import unrolled_prox as up
from tests.solvers.problems import psf_for, scene
from tests.support import assert_same, randn
from unrolled_prox.operators.bands import tensors_in
from unrolled_prox.solvers.base import exact_proxes
from unrolled_prox.solvers.driver import begin

SOLVERS = {
    "ppxa+ analysis": (up.PPXAPlus(), "analysis"),
    "ppxa+ synthesis": (up.PPXAPlus(), "synthesis"),
    "douglas-rachford": (up.DouglasRachford(), "synthesis"),
    "msist": (up.MSIST(step=3), "synthesis"),
    "msist reweighted": (up.MSIST(reweighted=True, range_space=True), "synthesis"),
}
SHAPES = [(12,), (6, 8), (4, 4, 6)]


@pytest.fixture(params=SOLVERS)
def case(request):
    return SOLVERS[request.param]


def deblurring(form, y, psf, weight=0.5, sigma=1.0, mask=None, frame=None):
    data = up.Gaussian(sigma).fidelity(y, mask) @ up.Convolution(psf)
    return up.Problem(data, up.L1(weight) @ (frame or up.DualTree(2)), form=form)


def gradcheck(function, *inputs):
    inputs = [value.clone().requires_grad_() for value in inputs]
    with torch.random.fork_rng():
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize(("shape", "masked"), [((12,), True), ((6, 8), False)])
def test_gradients_in_the_observation_the_psf_and_the_weights(case, shape, masked):
    solver, form = case
    mask = randn(*shape) > -1 if masked else None

    def restored(y, psf, weight, sigma):
        return up.solve(deblurring(form, y, psf, weight, sigma, mask), solver, iterations=3).x

    weight = torch.tensor([0.3, 0.6], dtype=torch.float64)
    gradcheck(restored, scene(shape, 2), psf_for(shape), weight, 2 * weight)


@pytest.mark.parametrize("solver", [up.PPXAPlus(), up.DouglasRachford()])
@pytest.mark.parametrize("noise", [up.Poisson(0.5), up.Laplace(1.0)])
def test_gradients_with_other_noise_and_a_range(solver, noise):
    def restored(y, weight):
        terms = noise.fidelity(y), up.L1(weight) @ up.ShiftedWavelets("db2", 1), up.Box(2, 8)
        return up.solve(up.Problem(*terms, form="synthesis"), solver, iterations=3).x

    gradcheck(restored, scene((8,)), torch.tensor([0.5], dtype=torch.float64))


@pytest.mark.parametrize(
    ("solver", "frame"),
    [
        (up.MSIST(corrections=2), up.Wavelets("db2", 2)),
        (up.MSIST(alpha="sista"), up.DualTree(1)),
        (up.MSIST(alpha="ist"), up.DualTree(1)),
        (up.MSIST(), up.Union(up.DualTree(1), up.Wavelets("haar", 1))),
    ],
)
def test_gradients_through_each_alpha(solver, frame):
    def restored(psf):
        return up.solve(
            deblurring("synthesis", scene((8,)), psf, frame=frame), solver, iterations=2
        ).x

    gradcheck(restored, psf_for((8,)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("masked", [False, True])
def test_a_fixed_count_never_reads_a_value(case, shape, masked):
    solver, form = case
    y, psf = scene(shape, 2).to("meta"), psf_for(shape).to("meta")
    problem = deblurring(form, y, psf, mask=y > 0 if masked else None, frame=up.DualTree(1))
    solution = up.solve(problem, solver, iterations=1, history=True)
    assert solution.x.shape == y.shape
    assert all(t.is_meta for t in [*tensors_in(solution.state), solution.converged])


def test_the_other_routes_never_read_a_value():
    y, psf = scene((8,)).to("meta"), psf_for((8,)).to("meta")
    terms = up.Poisson(1.0).fidelity(y), up.L1(0.5) @ up.ShiftedWavelets("haar", 1), up.Box(0, 9)
    union = deblurring("synthesis", y, psf, frame=up.Union(up.DualTree(1), up.Wavelets("haar", 1)))
    for problem, solver in [
        (up.Problem(*terms, form="synthesis"), up.DouglasRachford()),
        (union, up.MSIST()),
        (union, up.MSIST(corrections=1)),
    ]:
        assert up.solve(problem, solver, iterations=2).x.is_meta


@pytest.mark.parametrize("shape", SHAPES)
def test_float32_on_each_device_follows_float64(case, shape, device):
    solver, form = case
    y, psf = scene(shape), psf_for(shape)
    exact = up.solve(deblurring(form, y, psf), solver, iterations=5).x
    y, psf = y.to(device, torch.float32), psf.to(device, torch.float32)
    single = up.solve(deblurring(form, y, psf), solver, iterations=5).x
    assert (single.device, single.dtype) == (y.device, torch.float32)
    assert_same(single.cpu().double(), exact, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_path_does_not_depend_on_the_units(case, unit):
    solver, form = case
    y, psf = scene((12,)), psf_for((12,))
    plain = up.solve(deblurring(form, y, psf), solver, tol=1e-2)
    scaled = up.solve(deblurring(form, unit * y, psf, 0.5 / unit, unit), solver, tol=1e-2)
    assert_same(scaled.x / unit, plain.x, 1e-8)
    assert scaled.iterations == plain.iterations


def test_each_item_stops_as_it_would_alone(case):
    solver, form = case
    y = scene((12,), 6).reshape(3, 2, 12)
    psfs = torch.stack([psf_for((12,), seed) for seed in range(3)])[:, None]
    weights = torch.tensor([0.02, 0.5, 5.0], dtype=torch.float64)
    together = up.solve(deblurring(form, y, psfs, weights), solver, tol=1e-2)
    assert len(together.iterations.unique()) > 1
    for i in range(3):
        alone = up.solve(deblurring(form, y[[i]], psfs[[i]], weights[[i]]), solver, tol=1e-2)
        assert alone.iterations == together.iterations[i]
        assert_same(alone.x[0], together.x[i])
        assert_same(alone.residual[0], together.residual[i])


def test_a_resumed_solve_is_unbroken(case):
    solver, form = case
    problem = deblurring(form, scene((12,)), psf_for((12,)))
    resumed = up.solve(problem, solver, iterations=3, start=up.solve(problem, solver, iterations=4))
    assert_same(resumed.x, up.solve(problem, solver, iterations=7).x)


def test_a_warm_start_from_another_problem_reaches_this_ones_solution(case):
    solver, form = case
    old, new = (
        deblurring(form, scene((8,), seed=s), psf_for((8,), s), frame=up.Wavelets("db2", 1))
        for s in (0, 1)
    )
    warm = up.solve(new, solver, tol=1e-7, start=up.solve(old, solver, tol=1e-3))
    assert_same(warm.x, up.solve(new, solver, tol=1e-7).x, 1e-4)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_flat_image_stays_flat_with_finite_gradients(case, level):
    solver, form = case
    y = torch.full((1, 1, 8, 8), level, requires_grad=True)
    psf = psf_for((8, 8)).float().requires_grad_()
    x = up.solve(deblurring(form, y, psf), solver, iterations=4).x
    assert_same(x, y, 1e-3)
    assert all(g.isfinite().all() for g in torch.autograd.grad(x.square().sum(), [y, psf]))


def test_a_retuned_plan_is_that_of_a_solver_with_those_numbers(case):
    solver, form = case
    problem = deblurring(form, scene((12,)), psf_for((12,)))
    plan, state = begin(problem, solver, None)
    calls = []

    def proxes(functions, points, steps):
        calls.append(functions)
        return exact_proxes(functions, points, steps)

    tuned = plan.retuned([step * 0.5 for step in plan.steps], plan.relaxation / 2, proxes)
    settings = {"reweighted": True, "range_space": True} if getattr(solver, "reweighted", 0) else {}
    other = type(solver)(solver.step * 0.5, plan.relaxation / 2, **settings)
    expected = other(state, begin(problem, other, None)[0])
    assert_same(solver(state, tuned).x, expected.x)
    (functions,) = calls
    assert sum(isinstance(function, up.Penalty) for function in functions) == 1
