"""The calibrated rule's parts, and its last convex problem, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, signal

import unrolled_prox as up
from tests.restoration.pictures import blurred, counted, gaussian, noisy, stars
from tests.support import randn
from unrolled_prox.functions.base import Term
from unrolled_prox.functions.quadratic import Quadratic
from unrolled_prox.io import read_psf
from unrolled_prox.methods import calibrated
from unrolled_prox.methods.reweighting import Easing, Reweighting, frozen
from unrolled_prox.methods.slopes import Slopes
from unrolled_prox.methods.softness import softened, softness_of
from unrolled_prox.operators.grid import Grid
from unrolled_prox.operators.laplacian import Laplacian
from unrolled_prox.training.scenes import random_scene

PSF = gaussian(1.4, 1.4)


@pytest.mark.parametrize("kind", ["plain", "centred", "bounded"])
def test_the_prox_of_squares_is_their_minimiser(kind):
    v, weight, centre = torch.from_numpy(np.random.default_rng(51).normal(size=(3, 2, 1, 8)))
    weight, steps = weight**2, torch.tensor([0.3, 4.0], dtype=torch.float64)
    is_bound = (torch.arange(8) % 2 == 0).expand(2, 1, 8) & (kind == "bounded")
    centre = centre * (kind != "plain")
    squares = Quadratic(
        weight, None if kind == "plain" else centre, is_bound if kind == "bounded" else None
    )

    def cost(u, at):
        gap = u - float(centre[at])
        return float(weight[at]) * (min(gap, 0) if is_bound[at] else gap) ** 2 / 2

    def objective(u, at):
        return float(steps[at[0]]) * cost(u, at) + (u - float(v[at])) ** 2 / 2

    moved, places = squares.prox(v, steps), list(np.ndindex(v.shape))
    for at in places:
        best = optimize.minimize_scalar(objective, args=(at,)).x
        assert float(moved[at]) == pytest.approx(best, abs=1e-6)
    assert float(squares(v).sum()) == pytest.approx(sum(cost(float(v[at]), at) for at in places))


@pytest.mark.parametrize("needs_gradient", [False, True])
@pytest.mark.parametrize(
    ("shape", "spacing"), [((9,), None), ((6, 7), None), ((1, 2), None), ((4, 5, 6), (2.5, 1, 1))]
)
def test_the_laplacian_is_scipys(shape, spacing, needs_gradient):
    x, laplacian = randn(1, 1, *shape), Laplacian(spacing)

    def scipys(array):
        return sum(
            ndimage.correlate1d(array, [1, -2, 1], axis, mode="wrap") / h**2
            for axis, h in enumerate(spacing or [1] * len(shape), 2)
        )

    truth, grid = scipys(x.numpy()), Grid.of(x)
    twice = grid.array(grid.spectrum(x) * laplacian.gram(grid))
    np.testing.assert_allclose(twice, scipys(truth), atol=1e-9)
    x.requires_grad_(needs_gradient)
    learned = Laplacian([x.new_tensor(h) for h in spacing or [1] * len(shape)])
    np.testing.assert_allclose(learned(x).detach(), truth, atol=1e-12)
    np.testing.assert_allclose(laplacian(x).detach(), truth, atol=1e-12)
    np.testing.assert_allclose(laplacian.adjoint(x).detach(), truth, atol=1e-12)


def test_with_a_tolerance_the_last_problem_is_solved(monkeypatch):
    solved, solve = [], calibrated.solve
    monkeypatch.setattr(
        calibrated,
        "solve",
        lambda p, *a, **k: solved.append((p, solve(p, *a, **k))) or solved[-1][1],
    )
    scene = np.zeros((16, 16))
    scene[5, 6], scene[11, 10] = 900, 400
    psf = gaussian(0.9, 0.9)
    observed = noisy(blurred(scene, psf, "wrap"), 2, seed=52).astype(float)
    options = {"boundary": "periodic", "floor": 0, "tol": 1e-7, "iterations": 1500}
    up.restore(observed, psf, noise=up.Gaussian(2), **options)

    problem, solution = solved[-1]
    fit, curvature, slope, box = (term.function for term in problem.terms)
    units = np.eye(256).reshape(256, 16, 16)
    rows = [
        (fit, ndimage.convolve(units, psf[None], mode="wrap")),
        (curvature, sum(np.roll(units, s, a) - units for s in (1, -1) for a in (1, 2))),
        *[(slope, np.roll(units, -1, axis) - units) for axis in (1, 2)],
    ]
    matrix = np.vstack([(f.weight.sqrt().numpy() * a).reshape(256, 256).T for f, a in rows])
    target = np.pad((fit.weight.sqrt() * fit.centre).numpy().ravel(), (0, 3 * 256))
    floor, x = box.lower.numpy().ravel(), solution.x.numpy().ravel()
    above, least = optimize.nnls(matrix, target - matrix @ floor, maxiter=10_000)
    best = floor + above
    assert np.linalg.norm(matrix @ x - target) == pytest.approx(least, rel=1e-3)
    assert abs(x - best).max() < 0.01 * best.max()


def test_slopes_are_the_gradient():
    x, y, spacing = randn(2, 1, 4, 5, 6), randn(2, 1, 3, 4, 5, 6), (2.5, 1, 1.2)
    slopes, gradient = Slopes(spacing), up.Gradient(spacing)
    torch.testing.assert_close(torch.stack(slopes(x).arrays, 2), gradient(x))
    torch.testing.assert_close(
        slopes.adjoint(up.Bands(y.unbind(2), (4, 5, 6), 0)), gradient.adjoint(y)
    )


def test_a_round_is_three_iterations_of_ppxa_plus_with_the_first_weights():
    x, ones = randn(1, 1, 12, 10), torch.ones(1, 1, 12, 10, dtype=torch.float64)
    easing = Easing((ones, 0.7), (ones, ones.new_tensor(2.0)), smoothing=1.0)
    functions = Quadratic(1 + x**2, x.flip(2)), easing, easing, up.Box(-0.5)
    operators = up.Convolution(gaussian(1, 1)), Laplacian(), Slopes((1, 1)), up.Identity()
    etas = torch.tensor([[0.5], [0.1], [0.3], [0.2]], dtype=torch.float64)
    problem = up.Problem(*map(Term, functions, operators, etas))
    expected = up.solve(frozen(problem, x), up.PPXAPlus(relaxation=1.9), start=x, iterations=3).x
    torch.testing.assert_close(up.unroll(Reweighting(3), 1)(problem, x), expected)


def test_untrained_the_network_is_the_rule():
    observed = counted(blurred(stars(48, seed=56)[0], PSF) + 60, seed=56)
    rule = up.restore(observed, PSF, method="calibrated", iterations=6)
    assert abs(up.restore(observed, PSF, method=up.Model("calibrated", 2)) - rule).max() < 0.1
    assert abs(up.restore(observed, PSF, method="calibrated") - rule).max() > 100


@pytest.mark.parametrize(("width", "share"), [(0.6, 1), (1.3, 1 / 1.6**2)])
def test_a_point_of_a_stack_is_soft_unless_the_psf_shows_that_it_is_not(width, share):
    point, psf = np.pad([[[1e5]]], [(4, 4), (10, 10), (10, 10)]), gaussian(0.6, width, width)
    x = up.restore(counted(blurred(point, psf) + 5, seed=58), psf) - 5
    assert x[4, 9:12, 9:12].sum() == pytest.approx(1e5, rel=0.05)
    assert x[4, 10, 10] == pytest.approx(1e5 * share, rel=0.1)


def speckled(share, noise, psf, seed=59):
    """Return a stack whose scene has this share of its power in the finest band."""
    rng, frequency = np.random.default_rng(seed), abs(np.fft.fftfreq(32))
    gain = np.where(np.maximum.outer(frequency, frequency) > 0.3, share**0.5, 1)
    scene = np.fft.ifft2(np.fft.fft2(rng.normal(size=(16, 32, 32))) * gain).real
    return noisy(blurred(scene, psf, "wrap"), noise, seed + 1)[None]


@pytest.mark.parametrize(
    ("share", "noise", "is_soft"),
    [(0.035, 0.003, True), (0.1, 0.003, False), (0.5, 0.45, False), (0.5, 0.65, True)],
)
def test_a_stack_is_sharp_if_its_finest_detail_stands_above_the_noise(share, noise, is_soft):
    psf = gaussian(1.2, 0.5, 0.5)
    assert softness_of(speckled(share, noise, psf), psf) == 0.3 * is_soft


def test_a_cameras_pattern_and_a_band_that_is_not_passed_are_no_detail():
    psf, wide = gaussian(1.2, 0.5, 0.5), gaussian(1.2, 3, 3)
    assert softness_of(speckled(0.01, 0.003, psf) + noisy(np.zeros((32, 32)), 1), psf) == 0.3
    assert {softness_of(speckled(0, 0.003, wide, seed), wide) for seed in range(4)} == {0.3}
    assert softness_of(speckled(1, 0.003, psf)[:, :8], psf) == 0
    assert softness_of(speckled(1, 0.003, psf)[:, :1], psf) == 0.3


@pytest.mark.parametrize(("width", "passes"), [(2.9, 1), (4, 8), (9, 16)])
def test_under_a_psf_that_is_many_pixels_wide_the_scene_is_softer(width, passes):
    softness = softness_of(np.zeros((1, 4, 4, 4)), gaussian(0.5, width, width))
    point = softened(torch.tensor(np.pad([[[[1.0]]]], [(0, 0)] * 2 + [(20, 20)] * 2)), softness)
    assert float(point.sum()) == pytest.approx(1)
    variance = point.sum((0, 1, 2)).numpy() @ np.arange(-20, 21) ** 2
    assert variance == pytest.approx(passes * 0.6 / 1.6, rel=0.12)


def test_working_in_place_changes_neither_the_result_nor_the_data():
    scene = random_scene(np.random.default_rng(57), (8, 20, 20), "points").numpy()
    psf = gaussian(0.8, 1, 1)
    observed = torch.tensor(counted(blurred(2000 * scene, psf) + 5, seed=57), dtype=torch.float64)
    followed = observed.clone().requires_grad_()
    with torch.no_grad():
        in_place = up.restore(observed, psf)
    torch.testing.assert_close(in_place, up.restore(followed, psf))
    assert torch.equal(observed, followed)


def test_the_rule_has_no_units():
    observed = counted(blurred(stars(48, seed=53)[0], PSF) + 60, seed=53)
    assert up.diagnose(observed, PSF).method.endswith("calibrated")
    x = up.restore(observed, PSF)
    for factor in (3e-9, 7e8):
        assert abs(up.restore(observed * factor, PSF) / factor - x).max() < 2e-3 * x.max()


def test_strength_quietens_the_sky():
    observed = noisy(blurred(stars(48, seed=54)[0], PSF), 5, seed=54)
    weak, strong = (up.restore(observed, PSF, strength=s)[:4].std() for s in (0.2, 2))
    assert strong < weak / 2


def test_fibres_under_a_widefield_psf_come_out_better_than_by_richardson_lucy():
    rng, spacing = np.random.default_rng(55), (0.1, 0.08, 0.08)
    psf = read_psf("widefield:na=1.4,wavelength=600", spacing=spacing)
    scene = random_scene(rng, (24, 48, 48), "filaments").numpy()
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    observed = rng.poisson(100 * light / light.max()).astype(np.float32)
    ours, theirs = (
        np.corrcoef(up.restore(observed, psf, method=method).ravel(), scene.ravel())[0, 1]
        for method in ("auto", "richardson-lucy")
    )
    assert ours > theirs + 0.03, (ours, theirs)
