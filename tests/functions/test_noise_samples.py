"""Samples of noise pass gradients on, as a simulated camera that learns needs."""

import pytest
import torch

import unrolled_prox as up


@pytest.mark.parametrize("photons", [0.5, 40.0])
def test_poisson_samples_have_the_gradients_of_their_mean_and_variance(photons):
    light, gain = (torch.tensor(value, requires_grad=True) for value in (2 * photons, 2.0))
    observed = up.Poisson(gain).sample(
        light.expand(1, 1, 200_000), torch.Generator().manual_seed(0)
    )
    counts = torch.poisson(torch.full((1, 1, 200_000), photons), torch.Generator().manual_seed(0))
    assert torch.equal(observed, 2 * counts)
    # The mean is the light, and the variance is the gain times the light.
    of_mean = torch.autograd.grad(observed.mean(), (light, gain), retain_graph=True)
    assert list(map(float, of_mean)) == pytest.approx([1, 0], abs=0.03)
    of_variance = torch.autograd.grad(observed.var(), (light, gain))
    assert list(map(float, of_variance)) == pytest.approx([2, 2 * photons], rel=0.03)


def test_darkness_has_a_finite_gradient():
    light = torch.zeros(1, 1, 3, requires_grad=True)
    up.Poisson().sample(light).sum().backward()
    assert light.grad.isfinite().all()
