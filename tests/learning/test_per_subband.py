"""The thresholds of a `PerSubband` learn as those of one penalty do."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import unrolled_prox as up
from tests.learning.problems import SOLVERS, scene, trained
from tests.support import assert_same, randn

OBSERVED, FRAME = scene((8, 8)) + 0.1 * randn(2, 1, 8, 8), up.Wavelets("haar", 1)
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def denoising(penalty, *more):
    return up.Problem(up.Gaussian(0.3).fidelity(OBSERVED), penalty @ FRAME, *more)


def mixed():
    return up.PerSubband([[up.L1(2.0), up.Power(1.0, p=1.5), up.L1(0.5)], [up.Power(0.1, p=2)]])


@every_solver
@pytest.mark.parametrize("adaptive", [False, (2,)])
def test_it_learns_as_the_one_penalty_that_it_equals(solver, adaptive):
    apart = denoising(up.PerSubband([[up.L1(w) for w in (1.0, 2.0, 3.0)], [up.L1(0.5)]]))
    whole = denoising(up.L1(1.0, [[1.0, 2.0, 3.0]], lowpass=0.5))
    for problem in (apart, whole):  # Each would estimate its own, and take other steps.
        problem.terms[1].curvature = torch.tensor([3.0, 5.0])
    network = trained(up.unroll(solver(), 2, adaptive=adaptive), apart)
    assert_same(network(apart), network(whole))
    torch.testing.assert_close(network.threshold_maps(apart), network.threshold_maps(whole))


@every_solver
def test_a_fitted_prior_starts_as_the_fixed_solver_and_has_gradients(solver):
    problem = denoising(up.fit_prior(FRAME(randn(1, 1, 16, 16))))
    solver = solver(step=0.1)  # A long step would set whole subbands to zero.
    network = up.unroll(solver, 2, smooth=True)
    restored = network(problem)
    assert_same(restored, up.solve(problem, solver, iterations=2).x)
    restored.square().sum().backward()
    assert network.thresholds.factors.table.grad.ne(0).tolist() == [[True] * 4] * 2


def test_weights_without_numbers_for_it_give_what_they_gave():
    stored = load_file(Path(__file__).parent / "fixtures" / "per-subband-6312457.safetensors")
    for name, more in [("alone.", []), ("beside.", [up.TotalVariation()])]:
        network = up.unroll(up.PPXAPlus(), 2, adaptive=(2,))
        state = {key.removeprefix(name): v for key, v in stored.items() if key.startswith(name)}
        result = state.pop("result")
        network.load_state_dict(state)
        assert_same(network(denoising(mixed(), *more)), result, 1e-8)
