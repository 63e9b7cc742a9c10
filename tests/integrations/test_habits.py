"""Ordinary torch habits against every public module. A new module joins the table by itself."""

import copy
import functools
import inspect

import pytest
import torch

import unrolled_prox as up
from tests.learning.problems import blur, jolted
from tests.support import flat, randn
from unrolled_prox.functions.base import Term
from unrolled_prox.noise.laws import Noise

PSF = blur().float()
OBSERVED = 2 + 0.3 * randn(1, 1, 8, 8, dtype=torch.float32)
VALID = randn(1, 1, 8, 8, seed=1) > -1
NOISE = up.Gaussian(0.1)


def smeared(x):
    return torch.nn.functional.conv2d(x, PSF[None, None], padding=1)


# For the modules that need arguments, or that are slow with their defaults.
MAKERS = {
    "Box": lambda: up.Box(1.8, 2.2),
    "Convolution": lambda: up.Convolution(PSF),
    "Decimation": lambda: up.Decimation(2),
    "FilterBank": lambda: up.FilterBank([[0.5, 0.5], [0.5, -0.5]], 1),
    "FiniteConvolution": lambda: up.FiniteConvolution(PSF),
    "Gaussian": lambda: NOISE,
    "Interval": lambda: up.Interval(lower=-1, upper=2),
    "Laplace": lambda: up.Laplace(0.1),
    "LearnedPrior": lambda: up.LearnedPrior(0.1, model=up.Model(layers=1)),
    "LinearMap": lambda: up.LinearMap(smeared),
    "Model": lambda: up.Model(layers=1),
    "PerSubband": lambda: up.PerSubband([[up.L1()] * 3, [up.Power(p=2)]]),
    "PlugAndPlay": lambda: up.PlugAndPlay(lambda x, sigma: x / (1 + sigma), 0.1),
    "Power": lambda: up.Power(p=1.5),
    "Restorer": lambda: up.Restorer(OBSERVED, PSF, noise=NOISE, method=up.Model(layers=1)),
    "Speckle": lambda: up.Speckle(0.2),
    "Stack": lambda: up.Stack(up.Convolution(PSF), up.Decimation(2), shape=(1, 8, 8)),
    "ThresholdedPower": lambda: up.ThresholdedPower(tau=1.0, omega=1.0, p=2),
    "Union": lambda: up.Union(up.Starlet(1), up.Wavelets("haar", 1)),
    "Unrolled": lambda: up.unroll(up.PPXAPlus(), 2, adaptive=(2,)),
    "VaryingBlur": lambda: up.VaryingBlur(torch.stack([PSF, PSF.T])[None]),
}
# Bases, and what holds the others.
LEFT_OUT = {"Fidelity", "Frame", "Function", "Operator", "Penalty", "Solver", "Problem"}
MODULES = [
    name
    for name in sorted(set(up.__all__) - LEFT_OUT)
    if inspect.isclass(kind := getattr(up, name)) and issubclass(kind, torch.nn.Module | Noise)
]


def made(name):
    if name in MAKERS:
        return MAKERS[name]()
    kind = getattr(up, name)
    return kind(levels=1) if issubclass(kind, up.Frame) else kind()


class Pipeline(torch.nn.Module):
    """A small network in which the named module plays its part."""

    def __init__(self, name, gradient=None):
        super().__init__()
        self.part = part = made(name)
        solver = part if isinstance(part, up.Solver) else up.PPXAPlus()
        solver = up.MSIST(reweighted=True) if isinstance(part, up.Cauchy) else solver
        is_network = isinstance(part, up.Model | up.Unrolled | up.Restorer)
        self.network = part if is_network else up.unroll(solver, 1, gradient=gradient)

    def forward(self, observed=OBSERVED, mask=None):
        if isinstance(self.part, up.Model):
            return self.part(observed, PSF, NOISE, mask=mask)
        if isinstance(self.part, up.Restorer):  # Its mask is planned, so NaN stands for one here.
            return self.part(observed if mask is None else observed / mask)
        return self.network(self.problem(observed, mask))

    def problem(self, observed, mask):
        part, basis = self.part, up.Wavelets("haar", 1)
        data = (part if isinstance(part, Noise) else NOISE).fidelity(observed, mask)
        if isinstance(part, up.RichardsonLucy):
            return up.Problem(up.Poisson().fidelity(observed, mask) @ up.Convolution(PSF))
        if isinstance(part, up.Operator):
            return up.Problem(data, up.L1() @ part)
        if isinstance(part, Term | up.Box):
            return up.Problem(data, part)
        return up.Problem(data, (part if isinstance(part, up.Function) else up.L1()) @ basis)


def gradients(pipeline):
    """Return the result, and its gradients in the observation and the parameters that learn."""
    observed = OBSERVED.clone().requires_grad_()
    restored = pipeline(observed)
    learned = [p for p in pipeline.parameters() if p.requires_grad]
    return restored, *torch.autograd.grad(restored.square().sum(), [observed, *learned])


@functools.cache
def expected(name):
    return gradients(Pipeline(name))


def it_is_made_and_loaded_in_inference_mode_and_trained_later(name):
    saved = Pipeline(name)
    saved()
    with torch.inference_mode():
        pipeline = Pipeline(name)
        pipeline.load_state_dict(saved.state_dict())
        torch.testing.assert_close(pipeline(), expected(name)[0])
    torch.testing.assert_close(gradients(pipeline), expected(name))


def autocast_leaves_it_in_float32(name):
    pipeline = Pipeline(name)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(pipeline(), expected(name)[0])
        if isinstance(pipeline.part, up.Operator):
            mapped = pipeline.part(OBSERVED)
            assert flat(mapped).dtype == pipeline.part.adjoint(mapped).dtype == torch.float32


def it_is_counted_copied_and_frozen_before_its_first_call(name):
    pipeline = copy.deepcopy(Pipeline(name)).requires_grad_(False)
    before = sum(p.numel() for p in pipeline.parameters())
    assert not pipeline().requires_grad
    assert before <= sum(p.numel() for p in pipeline.parameters()) > 0
    assert pipeline.requires_grad_()().requires_grad


def any_optimiser_and_norm_takes_its_parameters(name):
    pipeline = Pipeline(name)
    parameters = [p for p in pipeline.parameters() if p.requires_grad]
    early = [kind(parameters, 1e-3) for kind in (torch.optim.Adafactor, torch.optim.AdamW)]
    pipeline().square().sum().backward()
    assert torch.nn.utils.clip_grad_norm_(parameters, 1.0, torch.inf).isfinite()
    for optimiser in (*early, torch.optim.Adagrad(parameters)):
        optimiser.step()
    assert all(p.abs().max().isfinite() for p in parameters)


def a_mask_of_0_and_1_is_one_of_booleans(name):
    pipeline = Pipeline(name)
    with torch.no_grad():
        assert torch.equal(pipeline(mask=VALID.float()), pipeline(mask=VALID))


def checkpoints_give_the_same_gradients(name):
    pipeline = Pipeline(name, up.Checkpoint())
    torch.testing.assert_close(gradients(pipeline), expected(name))


HABITS = [
    it_is_made_and_loaded_in_inference_mode_and_trained_later,
    autocast_leaves_it_in_float32,
    it_is_counted_copied_and_frozen_before_its_first_call,
    any_optimiser_and_norm_takes_its_parameters,
    a_mask_of_0_and_1_is_one_of_booleans,
    checkpoints_give_the_same_gradients,
]


@pytest.mark.parametrize("habit", HABITS, ids=lambda habit: habit.__name__)
@pytest.mark.parametrize("name", MODULES)
def test_habit(name, habit):
    if name == "Curvelets":
        pytest.importorskip("curvelets")
    expected(name)  # outside of any habit
    habit(name)


def test_an_idle_parameter_does_not_stand_for_a_threshold():
    pipeline = Pipeline("Box")
    pipeline()
    with pytest.raises(ValueError, match="0 thresholds, but this one has 1"):
        jolted(pipeline).network(up.Problem(NOISE.fidelity(OBSERVED), up.L1()))
