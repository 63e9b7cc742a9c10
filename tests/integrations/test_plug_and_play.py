import pytest
import torch

import unrolled_prox as up
from tests.learning.problems import blur, observation, scene
from tests.support import assert_same
from unrolled_prox.integrations.plug_and_play import PlugAndPlay

DATA = up.Gaussian(0.1).fidelity(observation(scene((8, 8)), blur())) @ up.Convolution(blur())


def soft(x, sigma):
    """The most probable x under a Laplace prior of unit scale."""
    return x.sign() * (x.abs() - sigma[:, None, None, None] ** 2).clamp_min(0)


@pytest.mark.parametrize("solver", [up.PPXAPlus(), up.DouglasRachford()], ids=["ppxa+", "dr"])
def test_a_denoiser_that_is_a_prox_gives_the_minimiser_of_its_penalty(solver):
    weights, levels = torch.tensor([9.0, 20.0]), []

    def denoiser(x, sigma):
        levels.append(sigma)
        return soft(x, sigma)

    plugged = up.solve(up.Problem(DATA, PlugAndPlay(denoiser, 0.5, weights)), solver, tol=1e-8)
    exact = up.solve(up.Problem(DATA, up.L1(weights)), up.PPXAPlus(eta=[60, 60]), tol=1e-8)
    assert_same(plugged.x, exact.x, tol=1e-6)
    assert levels[0].tolist() == pytest.approx([0.5, 0.5])


def test_a_network_as_the_denoiser_trains_inside_an_unrolled_solver():
    class Smoother(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, x, sigma):
            return soft(x, self.gain * sigma)

    problem, network = up.Problem(DATA, PlugAndPlay(Smoother(), 0.3)), up.unroll(up.PPXAPlus(), 2)
    network(problem).square().sum().backward()
    (gain,) = problem.parameters()
    assert gain.grad < 0 and network.step.table.grad[:, 1].all()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"denoiser\(x, sigma\)"):
        PlugAndPlay("bm3d", 0.1)
    with pytest.raises(ValueError, match="shape of its input"):
        up.solve(up.Problem(DATA, PlugAndPlay(lambda x, _: x[0], 0.1)), iterations=1)
    with pytest.raises(ValueError, match="no objective"):
        up.solve(up.Problem(DATA, PlugAndPlay(soft, 0.1)), iterations=1, history=True)


def test_a_learned_level_belongs_to_the_problem_and_stays_current():
    sigma, y = torch.nn.Parameter(torch.tensor(0.5)), torch.ones(1, 1, 4)
    prior = up.PlugAndPlay(lambda x, level: x / (1 + level), sigma)
    problem = up.Problem(up.Gaussian(1.0).fidelity(y), prior)
    assert list(problem.parameters()) == [sigma]
    with torch.no_grad():
        sigma.fill_(0.25)
    fixed = up.Problem(up.Gaussian(1.0).fidelity(y), up.PlugAndPlay(prior.function.denoiser, 0.25))
    assert torch.equal(up.solve(problem, iterations=3).x, up.solve(fixed, iterations=3).x)


def test_a_state_dict_that_holds_the_curvature_loads():
    prior = up.PlugAndPlay(torch.mul, 1.0)
    prior.load_state_dict({"curvature": torch.tensor(8.0), "function.weight": torch.tensor(2.0)})
    assert prior.function.sigma == 0.5
