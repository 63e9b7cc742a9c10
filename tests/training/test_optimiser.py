import pytest
import torch
from torch import nn

from unrolled_prox.training.optimiser import Muon, Optimisation, Optimiser


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("shape", [(4, 3, 2, 2), (12, 4, 1, 1)])
def test_muon_moves_convolutions_as_torch_moves_their_matrices(shape, layout):
    rng = torch.Generator().manual_seed(0)
    ours = [nn.Parameter(torch.ones(shape).to(memory_format=layout)) for _ in range(2)]
    theirs = [nn.Parameter(torch.ones(shape).flatten(1)) for _ in range(2)]
    optimisers = [
        Muon(ours, 0.1, 0.9, 0.5),
        torch.optim.Muon(theirs, 0.1, 0.5, 0.9, adjust_lr_fn="match_rms_adamw"),
    ]
    for _ in range(3):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn(shape, generator=rng).to(memory_format=layout)
            b.grad = a.grad.flatten(1).clone()
        for optimiser in optimisers:
            optimiser.step()
    for a, b in zip(ours, theirs, strict=True):
        # torch rounds to bfloat16.
        torch.testing.assert_close(a.flatten(1), b, atol=4e-3, rtol=0)


def test_the_rate_rises_holds_and_falls():
    linear = Optimisation(8, warmup=2, decay="linear", decay_share=0.5)
    assert [linear.factor(step) for step in range(8)] == [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25]
    cosine = Optimisation(4, warmup=0)
    assert [cosine.factor(s) for s in range(4)] == pytest.approx([1, 0.8536, 0.5, 0.1464], abs=1e-4)


def test_a_restart_repeats_the_shorter_run_and_then_begins_another():
    def rates(steps, **more):
        settings = Optimisation(steps, warmup=2, decay_share=0.5, **more)
        return [settings.factor(step) for step in range(steps)]

    assert rates(20, restarts=(8,)) == rates(8) + rates(12)
    assert rates(6, restarts=(8,)) == rates(6)


def test_gradients_are_clipped():
    model = nn.ParameterList([torch.zeros(2)])
    optimiser = Optimiser(model, Optimisation(clip=1, betas=(0.0, 0.0)))
    model[0].grad = torch.tensor([3.0, 4.0])
    assert optimiser.update(0) == 5
    torch.testing.assert_close(optimiser.state()["0/exp_avg"], torch.tensor([0.6, 0.8]))


@pytest.mark.parametrize(
    "bad", [{"steps": 0}, {"learning_rate": -1}, {"decay_share": 2}, {"restarts": (0,)}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Optimisation(**bad)
