"""Running the chosen method on a batch of planes."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..learning.unrolled import Unrolled
from ..methods.borders import Boundary, enlarge
from ..methods.model import SHIPPED, Model
from ..methods.observation import Observation, Statistics, observe
from ..methods.rule import Rule
from ..noise.fidelities import Bounded, Saturated
from ..noise.laws import Gaussian, Poisson, stacked
from ..noise.speckle import Speckle
from ..solvers.base import Solver
from ..solvers.driver import solve
from .pixels import Pixels
from .positive_rule import PositiveRule
from .recipe import PlaneRecipe
from .scene import Scene
from .settings import Settings
from .upscaling import on_fine_grid

Callback = Callable[[int, Tensor], Any]

_ITERATIONS = 8
# Times the factor: the pixels between the observed ones settle slowly.
_UPSCALING_ITERATIONS = 20
# A solver that the user names is run until further iterations would hardly show.
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 500


def _kept(make: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Cache a module. Made in a caller's inference mode, it could never join a later gradient."""
    return functools.cache(torch.inference_mode(False)(make))


_rule = _kept(lambda form: Rule(form))
_positive_rule = _kept(lambda route: PositiveRule(route))
_shipped = _kept(lambda device: Model.load(SHIPPED).requires_grad_(False).to(device))


def estimate(
    pixels: Pixels,
    recipes: Sequence[PlaneRecipe],
    boundary: Sequence[Boundary],
    settings: Settings,
    callback: Callback | None,
) -> Tensor:
    """Restore `(plane, *spatial)` pixels, whose recipes have the same `kinship`."""
    like, first = pixels.values, recipes[0]
    scale = like.new_tensor([r.scale for r in recipes]).reshape(-1, *[1] * like.ndim)
    pixels = pixels._replace(values=like / scale[:, 0])
    observation = _observe(on_fine_grid(pixels, settings.upscale), recipes, boundary, settings)

    def in_data_units(x: Tensor) -> Tensor:
        x = observation.in_data_units(x)
        if pixels.valid is not None:  # A tile with no valid pixel gets the whole image's mean.
            is_seen = pixels.valid.flatten(1).any(1).reshape(scale.shape)
            x = torch.where(is_seen, x, torch.stack([r.mean for r in recipes]).reshape(scale.shape))
        return x * scale

    report = callback and (lambda iteration, x: callback(iteration, in_data_units(x)))
    method, strength = settings.method, settings.strength
    if first.route == "learned":
        model = method if isinstance(method, Model) else _shipped(like.device)
        with _reporting(model.network, report):
            return in_data_units(model.estimate(observation, strength))[:, 0]
    if isinstance(method, Unrolled):
        with _reporting(method, report):
            return in_data_units(method(*_rule(method.solver.form)(observation, strength)))[:, 0]
    solver = method if isinstance(method, Solver) else None
    iterations, tol = settings.iterations, settings.tol
    if solver is not None and not settings.sets_stopping:
        iterations, tol = _MOST_ITERATIONS, _TOLERANCE
    if first.route == "default":
        problem, start = _rule(solver.form if solver else "analysis")(observation, strength)
        if iterations is None and tol is None:
            factor = max(settings.upscale)
            iterations = _ITERATIONS if factor == 1 else _UPSCALING_ITERATIONS * factor
        x = solve(problem, solver, start=start, iterations=iterations, tol=tol, callback=report).x
    else:
        scene = Scene._make(map(torch.cat, zip(*(r.scene for r in recipes), strict=True)))
        rule = _positive_rule(first.route)
        x = rule(observation, scene, first.blur.widths, strength).solve(
            solver, iterations=iterations, tol=tol, callback=report
        )
    return in_data_units(x)[:, 0]


def kinship(pixels: Pixels, recipe: PlaneRecipe) -> tuple[Any, ...]:
    """Return what planes must share to be solved in one batch, each as it would be alone."""
    blur, absent = recipe.blur, tuple(part is None for part in pixels)
    psf_shape = None if blur.psf is None else blur.psf.shape
    return recipe.route, type(recipe.noise), psf_shape, blur.widths, blur.extents, absent


def _observe(
    pixels: Pixels, recipes: Sequence[PlaneRecipe], boundary: Sequence[Boundary], settings: Settings
) -> Observation:
    values, valid, clipped = pixels.mapped(lambda planes: planes[:, None])
    noise, extents = stacked([r.noise for r in recipes]), recipes[0].blur.extents
    if isinstance(noise, Poisson) and not isinstance(noise.read_noise, Tensor):
        # The survey of a large image may have missed its few negative counts.
        values = values if noise.read_noise else values.clamp_min(noise.offset)
    psfs = [r.blur.psf for r in recipes if r.blur.psf is not None]
    observation = observe(
        values,
        torch.stack(psfs).to(values)[:, None] if psfs else None,
        noise,
        mask=valid,
        boundary=boundary,
        statistics=Statistics(
            torch.cat([r.statistics.contrast for r in recipes]),
            torch.cat([r.statistics.sigma for r in recipes]),
        ),
        extents=extents,
        spacing=settings.spacing,
    )
    if isinstance(noise, Speckle):
        # Within its bounds alone, the penalties would flatten the scene as far as they can.
        # σ is that at the mean brightness, and the bright parts have more.
        bounds = observation.fidelity
        squares = Gaussian(1.5 * observation.sigma).fidelity(bounds.observed, bounds.mask)
        observation = replace(observation, fidelity=Bounded(squares, bounds))
    if clipped is None or settings.needs_squares:
        return observation
    fidelity, clipped = observation.fidelity, enlarge(clipped, None, extents, boundary).data
    level = observation.noise.signal(fidelity.observed)
    return replace(observation, fidelity=Saturated(fidelity, clipped, level))


@contextmanager
def _reporting(network: Unrolled, callback: Callback | None) -> Iterator[None]:
    """Call back after each layer. Other threads may be running the same network."""
    if callback is None:
        yield
        return
    thread, layers = threading.get_ident(), iter(range(1, network.layers + 1))

    def hook(solver: Any, arguments: Any, state: Any) -> None:
        if threading.get_ident() == thread:
            callback(next(layers), state.x)

    with network.solver.register_forward_hook(hook):
        yield
