"""PPXA, its accelerated form and M+SFBF, and PPXA+ on the problems of their papers."""

import functools

import cvxpy as cp
import pytest
import torch

from tests.support import assert_same, dense, flat, randn
from unrolled_prox.frames.dual_tree import DualTree
from unrolled_prox.frames.filter_bank import FilterBank
from unrolled_prox.frames.m_band_dual_tree import MBandDualTree
from unrolled_prox.frames.wavelets import Wavelets
from unrolled_prox.functions.box import Box
from unrolled_prox.functions.gaussian import GaussianFidelity
from unrolled_prox.functions.l1 import L1
from unrolled_prox.functions.laplace import LaplaceFidelity
from unrolled_prox.functions.poisson import PoissonFidelity
from unrolled_prox.functions.split_total_variation import SplitTotalVariation
from unrolled_prox.functions.total_variation import TotalVariation
from unrolled_prox.learning.unrolled import unroll
from unrolled_prox.operators.base import Identity
from unrolled_prox.operators.convolution import Convolution
from unrolled_prox.operators.decimation import Decimation
from unrolled_prox.operators.finite_convolution import FiniteConvolution
from unrolled_prox.solvers.accelerated_ppxa import AcceleratedPPXA
from unrolled_prox.solvers.driver import begin, solve
from unrolled_prox.solvers.monotone_skew import MSFBF
from unrolled_prox.solvers.ppxa import PPXA
from unrolled_prox.solvers.ppxa_plus import PPXAPlus
from unrolled_prox.solvers.problem import Problem

SHAPE = (6, 6)
PSF = torch.tensor([[0.0, 1, 2], [1, 9, 1], [0.5, 1, 0.5]], dtype=torch.float64) / 16
TRUTH = 2 + 6 * (randn(1, 1, *SHAPE).cumsum(-1) > 0) + randn(1, 1, *SHAPE, seed=1).abs()
TOP, MU, THETA = 7.5, 0.3, 0.4
TIGHT = MBandDualTree(1, real=True)
BANK = FilterBank(torch.tensor([[1.0, 2, 1], [1, 0, -1], [-1, 2, -1]]).double() / 3, 2)
SOLVERS = [PPXA, AcceleratedPPXA, MSFBF]

# The noise, the blur, the total variation's filters, isotropy and borders, the frame and the form.
CASES = {
    "zero": ("poisson", FiniteConvolution(PSF), ("roberts", True, "valid"), TIGHT, "synthesis"),
    "valid": (
        "poisson",
        FiniteConvolution(PSF, "valid"),
        ("sobel", False, "valid"),
        Wavelets("haar", 1),
        "analysis",
    ),
    "periodic": ("poisson", Convolution(PSF), ("prewitt", True, "periodic"), TIGHT, "synthesis"),
    "decimated": (
        "poisson",
        Decimation(2) @ Convolution(PSF),
        ("difference", True, "periodic"),
        Wavelets("haar", 1),
        "synthesis",
    ),
    "bank-analysis": ("laplace", Convolution(PSF), None, BANK, "analysis"),
    "bank-synthesis": ("poisson", Convolution(PSF), None, BANK, "synthesis"),
    "prefilters": (
        "poisson",
        Convolution(PSF),
        None,
        MBandDualTree(1, real=True, prefilter=True),
        "synthesis",
    ),
}
SPLIT = ["zero", "valid", "periodic", "decimated"]


def make(name, truth=TRUTH):
    noise, blur, variation, frame, form = CASES[name]
    observed = blur(truth)
    observed = (observed + randn(*observed.shape[1:], seed=2).to(truth)).clamp_min(0.5)
    fidelity = (PoissonFidelity if noise == "poisson" else LaplaceFidelity)(observed, 0.5)
    terms = [fidelity @ blur, Box(0, TOP), L1(THETA) @ frame]
    if variation:
        filters, isotropic, boundary = variation
        terms.append(SplitTotalVariation(MU, filters, isotropic=isotropic, boundary=boundary))
    return Problem(*terms, form=form)


@functools.cache
def optimum(name):
    """Return CVXPY's least objective."""
    noise, blur, variation, frame, form = CASES[name]
    problem, analysis = make(name), dense(frame, SHAPE).numpy()
    unknown = cp.Variable(analysis.shape[form == "analysis"])
    x, c = (unknown, analysis @ unknown) if form == "analysis" else (analysis.T @ unknown, unknown)
    y, blurred = (
        problem.terms[0].function.observed.flatten().numpy(),
        dense(blur, SHAPE).numpy() @ x,
    )
    cost = cp.sum(cp.kl_div(y, blurred) if noise == "poisson" else cp.abs(blurred - y)) / 0.5
    cost += THETA * cp.norm1(c[: -frame(TRUTH).lowpass.numel()])
    if variation:
        gradients = dense(problem.terms[3].operator, SHAPE).numpy() @ x
        pairs = cp.reshape(gradients, (2, gradients.size // 2), order="C")
        cost += MU * cp.sum(cp.norm(pairs, 2 if variation[1] else 1, axis=0))
    return cp.Problem(cp.Minimize(cost), [x >= 0, x <= TOP]).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("solver", "name"),
    [(solver, name) for solver in (PPXAPlus, MSFBF) for name in CASES]
    + [(AcceleratedPPXA, name) for name in SPLIT]
    + [(PPXA, "zero")],
)
def test_reaches_the_optimum_of_cvxpy(solver, name):
    problem, solution = make(name), None
    step = 0.4 if name in ("valid", "decimated") else 3.0 if solver is MSFBF else 1.0
    for _ in range(30):
        solution = solve(problem, solver(step), iterations=100, start=solution)
        gap = abs(problem(solution.x, solution.coefficients).item() / optimum(name) - 1)
        excess = (solution.state.x - solution.x).abs().max()
        if gap < 1e-4 and excess < 1e-3:
            return
    pytest.fail(f"the objective is {gap:.1g} off, and x is {excess:.1g} outside its box")


@pytest.mark.parametrize("name", SPLIT)
def test_the_two_ppxa_have_the_same_iterates(name):
    problem = make(name, torch.cat([TRUTH, 3 * TRUTH.flip(-1)]).repeat(1, 2, 1, 1))
    for iterations in (1, 9):
        plain, quick = (solve(problem, s(), iterations=iterations) for s in (PPXA, AcceleratedPPXA))
        # The frame is only as tight as PyWavelets' filters, which have about eleven digits.
        assert_same(quick.state.x, plain.state.x, 1e-8)
        assert_same(quick.coefficients, plain.coefficients, 1e-8)


def test_ppxa_is_algorithm_2_with_dense_matrices():
    y, gamma, relaxation, nu = randn(1, 1, 6), 0.7, 1.3, 2
    blur = FiniteConvolution(torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64))
    problem = Problem(GaussianFidelity(y, 1.0) @ blur, L1(0.2, lowpass=1) @ TIGHT, form="synthesis")
    frame, rows, omega = dense(TIGHT, (6,)), dense(blur, (6,)), [0.2, 0.2, 0.2, 0.4]

    def prox(j, u):
        if j == 3:
            return u.sign() * (u.abs() - 0.2 * gamma / omega[j]).clamp_min(0)
        matrix, step = rows[j::3] @ frame.T, gamma / omega[j]
        normal = torch.eye(len(u)) + step * matrix.T @ matrix
        return torch.linalg.solve(normal, u + step * matrix.T @ y.flatten()[j::3])

    x = frame @ y.flatten() / nu
    u = [x] * 4
    for _ in range(5):
        p = [prox(j, u[j]) for j in range(4)]
        mean = sum(w * p_j for w, p_j in zip(omega, p, strict=True))
        r = 2 * mean - x
        u = [u_j + relaxation * (r - p_j) for u_j, p_j in zip(u, p, strict=True)]
        x = x + relaxation * (mean - x)
    solver = PPXA(relaxation=relaxation, eta=[0.6 / gamma, 0.4 / gamma])
    assert_same(flat(solve(problem, solver, iterations=5, start=y).coefficients)[0], r, 1e-9)


def test_msfbf_with_one_step_is_the_published_iteration():
    y, blur = randn(1, 1, 6), Convolution(torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64))
    problem = Problem(GaussianFidelity(y, 1.0) @ blur, L1(0.2))
    stack, gamma = torch.cat([dense(blur, (6,)), torch.eye(6)]), 0.9 / 2**0.5
    x, v = y.flatten(), torch.zeros(12).double()
    for _ in range(5):
        y1, y2 = x - gamma * stack.T @ v, v + gamma * stack @ x
        p2 = torch.cat([(y2[:6] - gamma * y.flatten()) / (1 + gamma), y2[6:].clamp(-0.2, 0.2)])
        q1, q2 = y1 - gamma * stack.T @ p2, p2 + gamma * stack @ y1
        x, v = x - y1 + q1, v - y2 + q2
    assert_same(solve(problem, MSFBF(eta=[gamma] * 2), iterations=5, start=y).x.flatten(), x)


def test_ppxa_is_ppxa_plus_when_no_term_has_an_operator():
    problem = Problem(LaplaceFidelity(TRUTH, 1.0), L1(0.3), Box(0, TOP))
    assert_same(*(solve(problem, solver(), iterations=6).x for solver in (PPXA, PPXAPlus)))


@pytest.mark.parametrize(("solver", "expected"), [(AcceleratedPPXA, 3), (PPXA, 2 * 14 + 1)])
def test_transforms_per_iteration(solver, expected, monkeypatch):
    plan, state = begin(make("zero"), solver(), None)
    images = []

    def counted(method, channels):
        return lambda v: (images.append(channels(v).shape[1]), method(v))[1]

    frame = plan.frame
    monkeypatch.setattr(frame, "from_spectrum", counted(frame.from_spectrum, lambda v: v))
    monkeypatch.setattr(frame, "to_spectrum", counted(frame.to_spectrum, lambda v: v.lowpass))
    solver()(state, plan)
    assert sum(images) == expected


@pytest.mark.parametrize("solver", [*SOLVERS, PPXAPlus])
@pytest.mark.parametrize("name", ["zero", "decimated"])
def test_each_item_is_solved_as_if_alone(solver, name):
    truths = [TRUTH, 5 * TRUTH.flip(-2)]
    alone = [solve(make(name, truth), solver(), iterations=4).x for truth in truths]
    assert_same(solve(make(name, torch.cat(truths)), solver(), iterations=4).x, torch.cat(alone))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(8,), (4, 4, 4)])
def test_signals_and_volumes_in_float32(solver, shape, device):
    y = randn(1, 1, *shape, dtype=torch.float32, device=device)
    psf = randn(*[2] * len(shape)).abs() ** 3 + 0.1
    data = GaussianFidelity(y, 0.5) @ Convolution(psf / psf.sum())
    # On a redundant frame in 3-D, M+SFBF would need thousands of iterations.
    frame = Wavelets("haar", 1) if solver is MSFBF else MBandDualTree(1)
    terms = data, SplitTotalVariation(0.1), L1(0.2, lowpass=1) @ frame
    problem = Problem(*terms, form="synthesis")
    found = solve(problem, solver(), iterations=300)
    expected = solve(problem, PPXAPlus(), iterations=60)
    assert found.x.dtype == torch.float32
    values = [problem(each.x, each.coefficients).item() for each in (found, expected)]
    assert values[0] == pytest.approx(values[1], rel=0.01)


def hybrid(observed, psf, weight=0.1, frame=TIGHT):
    return Problem(
        GaussianFidelity(observed, 1.0) @ Decimation(2) @ Convolution(psf),
        SplitTotalVariation(weight),
        L1(weight) @ frame,
        form="synthesis",
    )


@pytest.mark.parametrize("solver", [*SOLVERS, PPXAPlus])
def test_gradients_match_finite_differences(solver):
    inputs = [randn(1, 1, 4), randn(3).abs(), torch.tensor([0.1], dtype=torch.float64)]
    assert torch.autograd.gradcheck(
        lambda *values: solve(hybrid(*values), solver(), iterations=3).x,
        [value.requires_grad_() for value in inputs],
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("solver", "frame"), [*((solver, TIGHT) for solver in SOLVERS), (PPXAPlus, BANK), (MSFBF, BANK)]
)
def test_runs_on_the_meta_device(solver, frame):
    problem = hybrid(torch.empty(2, 1, 4, 4, device="meta"), PSF.to("meta"), frame=frame)
    x = solve(problem, solver(), iterations=2).x
    assert x.is_meta
    assert x.shape == (2, 1, 8, 8)


@pytest.mark.parametrize(
    ("solver", "name"),
    [(solver, name) for solver in SOLVERS for name in ("zero", "valid")]
    + [(PPXAPlus, "decimated"), (PPXAPlus, "bank-analysis")],
)
def test_unrolls(solver, name):
    problem, network = make(name), unroll(solver(), layers=3)
    x = network(problem)
    assert_same(x, solve(problem, solver(), iterations=3).x)
    (x - TRUTH).square().sum().backward()
    gradients = [p.grad for p in network.parameters() if p.ndim]  # An idle one has no axis.
    assert len(gradients) >= 3
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_the_two_ppxa_agree_when_the_steps_change_between_layers():
    problem, results = make("zero"), []
    for solver in (PPXA, AcceleratedPPXA):
        network = unroll(solver(), layers=3)
        network(problem)
        for parameter in network.parameters():
            parameter.data = randn(*parameter.shape).to(parameter) / 3
        results.append(network(problem))
    assert_same(*results)


@pytest.mark.parametrize("solver", [PPXA, AcceleratedPPXA])
@pytest.mark.parametrize(
    ("term", "form", "message"),
    [
        (L1() @ DualTree(1), "synthesis", "needs a tight frame.*PPXAPlus"),
        (L1() @ TIGHT, "analysis", "cannot split.*PPXAPlus"),
        (TotalVariation(), "analysis", "PPXAPlus, or SplitTotalVariation"),
        (L1(group=[-1]) @ Convolution(PSF), "analysis", "sum over positions.*PPXAPlus"),
    ],
)
def test_names_a_solver_that_can(solver, term, form, message):
    problem = Problem(GaussianFidelity(TRUTH, 1.0) @ Identity(), term, form=form)
    with pytest.raises(ValueError, match=message):
        solve(problem, solver())


@pytest.mark.parametrize("solver", SOLVERS)
def test_needs_one_eta_per_term(solver):
    with pytest.raises(ValueError, match="each of 4 terms"):
        solve(make("zero"), solver(eta=[1, 1]))
