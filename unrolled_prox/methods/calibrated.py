"""The classical method for skies, stacks and all else that lies on a floor."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, cast

from torch import Tensor

from ..imaging.light import Estimate
from ..imaging.view import View
from ..solvers.base import Solver
from ..solvers.driver import solve
from .base import Method, Objection, Run
from .calibrated_rule import Reading, Stated, stated
from .grounded import Grounded, zero_floor
from .learned import reporting
from .reweighting import Reweighting, frozen
from .scene import Scene
from .softness import fineness_of

ITERATIONS = 30


@dataclass(frozen=True)
class Calibrated(Method):
    """The calibrated rule as a trained network, or untrained for a count or a tolerance.

    Attributes:
        steps: As in the `Reading`.
        has_ground: Whether x must be above the scene's `ground`.
        is_positive: Whether it must be above zero, where no other floor is known.
        fineness: How many times finer than the PSF needs the pixels are, or 1. A stack's planes
            count as so much closer. Else each is restored alone, and lines break into beads.
        is_given: Whether the network is the user's, and not the shipped one.
        widths: Those that hold most of a stack's PSF. Full margins would be a third of its grid,
            so opposite faces share theirs beyond these, as far as no light can go round.
        traits: As in the `Reading`.
        softness: Likewise.
    """

    steps: int = 0
    has_ground: bool = True
    is_positive: bool = False
    fineness: float = 1.0
    is_given: bool = False
    widths: tuple[int, ...] = ()
    traits: tuple[float, ...] = ()
    softness: float = 0.0

    name, label, joins_colours = "calibrated", "classical, calibrated", False

    @property
    def networks(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.is_given else ("calibrated",)

    @property
    def finds_floor(self) -> bool:
        return self.has_ground or self.is_positive

    def floor(self, view: View) -> Tensor | None:
        if not self.has_ground:
            return zero_floor(view).least
        light = Grounded.of(self._seen(view))
        ground = light.model.cropped(light.ground)
        return ground.clamp_min(0) if self.is_positive else ground

    def objection(self, scene: Scene) -> Objection:
        is_tried = len(scene.shape) == 3  # No other method is made for stacks.
        need = 1.0 if is_tried else scene.need_of_floor.weight
        return Objection(max(1 - 2 * need, 0), "the scene has light everywhere")

    def suited_to(self, scene: Scene) -> "Calibrated":
        options, psf = scene.options, scene.psf
        method = Calibrated(
            has_ground=options.finds_floor and scene.has_ground,
            is_positive=scene.is_positive,
            is_given=self.is_given,
            **Reading.of(scene.planes[0], scene.sigma, psf)._asdict(),
        )
        if psf is None or len(scene.shape) < 3:
            return method
        fineness = 1.0 if options.spacing is None else fineness_of(psf)
        return replace(method, fineness=fineness, widths=tuple(options.widths))

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 220 if ndim == 3 and is_blurred else 400

    def __call__(self, view: View, run: Run) -> Estimate:
        view, networks = self._seen(view), run.networks
        reading = Reading(self.steps, self.traits, self.softness)
        if run.iterations is None and run.tol is None:
            model: Any = networks.given if self.is_given else networks.calibrated
            task = stated(view, reading, self.has_ground, run.strength, model.rule)
            with reporting(model.network, run, task.estimate):
                return task.estimate(model.network(task.problem, task.start))
        task = stated(view, reading, self.has_ground, run.strength)
        return task.estimate(_solved(task, run))

    def _seen(self, view: View) -> View:
        """Return the view with the floor, the spacing and the margins that were decided."""
        spacing = [max(step / self.fineness, 1) for step in view.instrument.spacing or ()]
        extents = view.instrument.extents
        if self.widths:
            extents = [min(e, max(e // 2, w)) for e, w in zip(extents, self.widths, strict=True)]
        instrument = view.instrument._replace(spacing=spacing or None, extents=extents)
        return (zero_floor(view) if self.is_positive else view)._replace(instrument=instrument)


def _solved(task: Stated, run: Run) -> Tensor:
    """Run the untrained rule for the user's count. To a tolerance, go on with its last weights."""
    count = run.iterations or ITERATIONS
    solver = Reweighting(count if run.tol is None else min(count, ITERATIONS))
    done = itertools.count(1)

    def report(*arguments: Any) -> None:
        run.reached(next(done), task.estimate, arguments[-1])

    if run.report is not None:
        solver.iteration.register_forward_hook(report)
    x = solve(task.problem, solver, start=task.start, iterations=solver.rounds).x
    if run.tol is None or run.iterations == solver.iterations:
        return x
    return solve(
        frozen(task.problem, x),
        cast(Solver | None, run.networks.given),
        start=x,
        tol=run.tol,
        iterations=run.iterations and run.iterations - solver.iterations,
        callback=run.report and report,
    ).x
