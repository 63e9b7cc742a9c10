import math

import pytest
import torch

import unrolled_prox as up
from unrolled_prox.baselines import MSFBF
from unrolled_prox.functions.base import Term
from unrolled_prox.papers.solver_race import Race, best_trial, find_optimum, iterations_to_reach

OBSERVED = 4 * torch.randn(1, 1, 16, generator=torch.Generator().manual_seed(0))
# The minimiser of ½‖x − y‖² + 2‖x‖₁.
SHRUNK = torch.nn.functional.softshrink(OBSERVED, 2.0)


def copies(number):
    return up.Problem(up.Gaussian(1.0).fidelity(OBSERVED.expand(number, -1, -1)), up.L1(2.0))


def test_the_optimum_is_the_minimiser_and_its_drift_tells_when_it_is_not():
    settled, hurried = find_optimum(copies(1), 1000), find_optimum(copies(1), 4)
    torch.testing.assert_close(settled.x, SHRUNK, atol=1e-4, rtol=0)
    assert settled.drift < 1e-4 < 1e-2 < hurried.drift


@pytest.mark.parametrize("solver", [up.PPXAPlus, MSFBF])
def test_the_search_starts_from_either_solvers_defaults_and_improves_on_them(solver):
    def badly_scaled(number):
        data, penalty = copies(number).terms
        return up.Problem(data, Term(penalty.function, curvature=torch.tensor([30.0])))

    race = Race(badly_scaled, SHRUNK, iterations=6)
    errors = race.search(solver, [3, 2])
    torch.testing.assert_close(errors[0], race.errors(solver(), 1)[0])
    assert best_trial(errors)[-1] < 0.8 * errors[0, -1]


@pytest.mark.parametrize(("level", "iteration"), [(9, 1), (2.5, 4), (1, 5), (0.5, None)])
def test_a_passing_dip_does_not_count_as_arriving(level, iteration):
    assert iterations_to_reach(torch.tensor([[5.0, 2, 3, 2, 1]]), level) == iteration


def test_the_trial_that_arrives_first_counts_unless_it_diverges():
    errors = torch.tensor([[9.0, 5, 1], [9, 2, 2], [0, 0, math.nan]])
    assert [iterations_to_reach(errors, level) for level in (2, 1)] == [2, 3]
