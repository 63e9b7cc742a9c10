import functools
import math

import pytest
import torch

import unrolled_prox as up
from tests.learning.problems import (
    SOLVERS,
    blur,
    deblurring,
    observation,
    scene,
    sparse_problem,
    trained,
)
from tests.support import assert_same, randn
from unrolled_prox.functions.base import Term
from unrolled_prox.operators.grid import Grid
from unrolled_prox.solvers.subband_bounds import floored, inband_alpha

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def tables(network):
    return {
        "step": network.step.table,
        "relaxation": network.relaxation.table,
        "threshold": network.thresholds.factors.table,
        "alpha": network.alpha.table,
    }


def stored(logarithm):
    """Return the entry of a table that stands for this logarithm."""
    return 12 * math.atanh(logarithm / 12)


def plans(network, problem):
    """Return the plan that each layer hands to the solver."""
    seen = []
    with network.solver.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1])):
        network(problem)
    return seen


@every_solver
@pytest.mark.parametrize("options", [{}, {"tied": True}, {"adaptive": (4, 4)}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("tracked", [True, False])
def test_untrained_it_is_exactly_the_fixed_solver(solver, options, dtype, tracked):
    problem = deblurring(dtype=dtype)
    with torch.set_grad_enabled(tracked):
        unrolled = up.unroll(solver(), 3, **options)(problem)
        assert torch.equal(unrolled, up.solve(problem, solver(), iterations=3).x)


@every_solver
@pytest.mark.parametrize("shape", [(32,), (8, 8, 8)], ids=str)
def test_signals_and_volumes_too(solver, shape):
    problem = deblurring(shape)
    network = up.unroll(solver(0.7, 1.2), 2, adaptive=(4, 4))
    assert torch.equal(network(problem), up.solve(problem, solver(0.7, 1.2), iterations=2).x)


@pytest.mark.parametrize(
    "solver",
    [
        functools.partial(up.MSIST, reweighted=True),
        functools.partial(up.MSIST, range_space=True),
        functools.partial(up.MSIST, alpha="ist"),
    ],
)
def test_msist_keeps_its_options(solver):
    problem = deblurring()
    assert torch.equal(up.unroll(solver(), 3)(problem), up.solve(problem, solver(), iterations=3).x)


def test_analysis_problems_with_constraints_and_a_start():
    counts, start = (5 * scene().exp()).round(), torch.full((2, 1, 16, 16), 4.0).double()
    data = up.Poisson(1.0).fidelity(counts)
    many = [data @ up.Convolution(blur()), up.L1(0.1) @ up.DualTree(2), up.TotalVariation(0.1)]
    few = [data, up.L1(0.2) @ up.Wavelets(levels=2)]
    for solver, terms in [(up.PPXAPlus(), many), (up.DouglasRachford(), few)]:
        problem = up.Problem(*terms, up.Box(1, 20))
        expected = up.solve(problem, solver, iterations=3, start=start).x
        assert torch.equal(up.unroll(solver, 3, adaptive=(4,))(problem, start), expected)


@every_solver
def test_learned_numbers_act_as_the_solvers_own_settings_do(solver):
    def problem(weight):
        data, penalty = sparse_problem(observation(scene(), blur()), blur(), None, weight).terms
        # A stated curvature keeps the step from following the weight.
        penalty = Term(penalty.function, penalty.operator, torch.tensor([20.0]))
        return up.Problem(data, penalty, form="synthesis")

    # Douglas-Rachford starts with a half step, which comes before the first layer's γ.
    step = 1.0 if solver is up.DouglasRachford else 0.8
    network = up.unroll(solver(), 3, tied=True).double()
    network(problem(4.0))
    with torch.no_grad():
        network.step.table.fill_(stored(math.log(step)))
        network.thresholds.factors.table.fill_(stored(math.log(1.5)))
        network.relaxation.table.fill_(stored(-1.0))
    limit = solver.relaxation_limit
    relaxation = limit * torch.sigmoid(
        torch.logit(solver().setting("relaxation", network.step.table) / limit) - 1
    )
    expected = up.solve(problem(6.0), solver(step, relaxation), iterations=3).x
    assert_same(network(problem(4.0)), expected)


def test_ppxa_plus_learns_one_eta_per_term():
    problem, eta = deblurring(), torch.tensor([80.0, 9.0], dtype=torch.float64)
    network = up.unroll(up.PPXAPlus(eta=eta), 3, tied=True).double()
    network(problem)
    factors = torch.tensor([2.0, 0.6], dtype=torch.float64)
    with torch.no_grad():
        network.step.table.copy_(factors.log().apply_(stored))
    assert_same(network(problem), up.solve(problem, up.PPXAPlus(eta=eta / factors), iterations=3).x)


def test_alpha_is_a_factor_on_the_value_from_each_psf():
    network = up.unroll(up.MSIST(), 3, tied=True, freeze=["step", "relaxation", "threshold"])
    trained(network.double(), deblurring(), size=0.5)
    factors = (12 * torch.tanh(network.alpha.table[0] / 12)).exp().detach()
    for seed, shape in [(1, (16, 16)), (2, (8, 24))]:
        problem, x = deblurring(shape, seed=seed), scene(shape)
        operators = (term.operator.on(Grid.of(x)) for term in problem.terms)
        alpha = floored(inband_alpha(*operators, x))
        parts = factors.split([array.shape[2] for array in alpha.arrays])
        scaled = [a * f[:, None, None] for a, f in zip(alpha.arrays, parts, strict=True)]
        given = up.MSIST(alpha=up.Bands(tuple(scaled), shape))
        # A given α gets the floor of 1e-4 once more.
        near, far = (up.solve(problem, s, iterations=3).x for s in (given, up.MSIST()))
        assert (network(problem) - near).norm() < 0.01 * (network(problem) - far).norm()


@every_solver
def test_every_group_gets_a_gradient(solver):
    network = up.unroll(solver(), 3)
    (network(deblurring()) - scene()).square().sum().backward()
    for group, table in tables(network).items():
        if group == "alpha" and solver is not up.MSIST:
            assert table.shape == () and table.grad == 0
        else:
            assert table.grad.isfinite().all() and table.grad[:2].any(1).all(), group


def test_tied_groups_have_one_row_and_the_others_one_per_layer():
    for tied, rows in [(True, [1] * 4), (False, [3] * 4), (["step", "alpha"], [1, 3, 3, 1])]:
        network = up.unroll(up.MSIST(), 3, tied=tied)
        network(deblurring())
        assert [len(table) for table in tables(network).values()] == rows


@pytest.mark.parametrize("frozen", ["step", "relaxation", "threshold", "alpha", "network"])
def test_a_frozen_group_stays_and_the_others_move(frozen):
    network = up.unroll(up.MSIST(), 2, adaptive=(4,), freeze=[frozen])
    optimiser = torch.optim.SGD(network.parameters(), lr=0.01)  # before the shapes are known
    groups = tables(network) | {"network": network.thresholds.network.stages[0].outlet.weight}

    def moved():
        optimiser.zero_grad()
        (network(deblurring()) - scene()).square().sum().backward()
        optimiser.step()
        return {group for group, values in groups.items() if values.any()}

    assert moved() == set(groups) - {frozen}
    network.freeze(frozen, frozen=False)
    assert moved() == set(groups)


@every_solver
@pytest.mark.parametrize("extreme", [-1e6, 1e6])
def test_parameters_stay_in_range_whatever_the_optimiser_does(solver, extreme):
    problem = deblurring(dtype=torch.float32)
    for relaxation in (1e-3, 1.0, 0.9999 * solver.relaxation_limit):
        network = up.unroll(solver(relaxation=relaxation), 1)
        network(problem)
        with torch.no_grad():
            for table in tables(network).values():
                table.fill_(extreme)
        (plan,) = plans(network, problem)
        assert 0 < plan.relaxation < solver.relaxation_limit
        steps = [a for step in plan.steps for a in getattr(step, "arrays", [step])]
        for array in [*steps, *network.threshold_maps(problem)[0][0]]:
            assert (array > 0).all() and array.isfinite().all()


@every_solver
def test_training_lowers_the_error(solver):
    problem, clean = deblurring(dtype=torch.float32), scene(dtype=torch.float32)
    network = up.unroll(solver(), 2)
    optimiser, errors = torch.optim.Adam(network.parameters(), lr=0.1), []
    for _ in range(10):
        optimiser.zero_grad()
        errors.append((network(problem) - clean).square().mean())
        errors[-1].backward()
        optimiser.step()
    assert errors[-1] < 0.92 * errors[0]


@every_solver
def test_the_gradient_in_the_psf_is_that_of_finite_differences(solver):
    psf = blur()
    observed = observation(scene((8, 8), batch=1), psf)
    network = trained(up.unroll(solver(), 2), sparse_problem(observed, psf))

    def restored(psf):
        return network(sparse_problem(observed, psf))

    assert torch.autograd.gradcheck(restored, psf.requires_grad_(), fast_mode=True)


def test_a_psf_that_is_a_parameter_is_learned():
    clean, true = randn(1, 1, 8, 8), blur()
    psf = torch.nn.Parameter(torch.zeros(3, 3, dtype=torch.float64))
    psf.data[1, 1] = 1
    problem = up.Problem(
        up.Gaussian(0.1).fidelity(up.Convolution(true)(clean)) @ up.Convolution(psf), up.L1(0.1)
    )
    network, before = up.unroll(up.PPXAPlus(), 2), (psf - true).norm()
    optimiser = torch.optim.Adam(problem.parameters(), lr=0.02)
    for _ in range(30):
        optimiser.zero_grad()
        (network(problem) - clean).square().mean().backward()
        optimiser.step()
    assert (psf - true).norm() < 0.3 * before


@every_solver
def test_each_item_gets_the_result_it_would_get_alone(solver):
    psf = blur()
    observed = observation(scene(), psf)
    network = trained(up.unroll(solver(), 2, adaptive=(4, 4)), sparse_problem(observed, psf))
    alone = network(sparse_problem(observed[1:], psf))
    assert_same(network(sparse_problem(observed, psf))[1:], alone)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"such as PPXAPlus\(\)"):
        up.unroll(up.PPXAPlus, 3)
    with pytest.raises(ValueError, match="layers must be"):
        up.unroll(up.PPXAPlus(), 0)
    with pytest.raises(ValueError, match="did you mean 'threshold'"):
        up.unroll(up.PPXAPlus(), 3, freeze=["thresholds"])
    with pytest.raises(ValueError, match="tied=True"):
        up.unroll(up.PPXAPlus(), 3, gradient=up.Implicit())
    with pytest.raises(TypeError, match=r"Checkpoint\(\)"):
        up.unroll(up.PPXAPlus(), 3, gradient="checkpoint")
    network = up.unroll(up.PPXAPlus(), 1)
    network(deblurring())
    with pytest.raises(ValueError, match="12 thresholds, but this one has 18"):
        network(deblurring(frame=up.DualTree(3)))
