"""The classical rule for scenes with light everywhere: total variation and ℓ1 of the dual tree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..imaging.light import Estimate
from ..imaging.view import View
from ..operators.bands import per_item
from ..solvers.base import Solver
from ..solvers.douglas_rachford import DouglasRachford
from ..solvers.driver import Repeated, solve
from ..solvers.msist import MSIST
from .base import Method, Objection, Run
from .binned import Binned, has_fine_detail
from .normalised import Normalised
from .scene import Scene
from .white_noise import as_white

ITERATIONS = 8
# Times the factor: the pixels between the observed ones settle slowly.
_UPSCALING_ITERATIONS = 20


@dataclass(frozen=True)
class Fitted(Method):
    """The problem that `Rule` states, solved by PPXA+ or by the user's solver.

    Attributes:
        iterations: The count, unless the user sets one.
        halved: The colour differences that are restored at half the resolution.
    """

    iterations: int = ITERATIONS
    halved: tuple[int, ...] = ()

    name, label, allows_for_psf, networks = "fitted", "classical, fitted", True, ("rule",)

    def objection(self, scene: Scene) -> Objection:
        need, words = scene.need_of_floor
        return Objection(max(2 * need - 1, 0), words)

    def suited_to(self, scene: Scene) -> "Fitted":
        if (factor := scene.options.upscale) > 1:
            return replace(self, iterations=_UPSCALING_ITERATIONS * factor)
        # The colour of a large photograph is seldom as fine as its brightness.
        may_halve = len(scene.planes) > 1 and scene.options.saves_time
        smooth = (plane for plane in (1, 2) if may_halve and not has_fine_detail(scene, plane))
        return replace(self, halved=tuple(smooth))

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 400 if ndim == 1 else 600

    def __call__(self, view: View, run: Run) -> Estimate:
        if view.planes == 1:
            return self._solve(view, run)
        # One plane at a time needs a third of the memory.
        hues = []
        for index in (1, 2):
            method = Binned(self) if index in self.halved else self
            plane = _plane(view, index)._replace(least=None, clipped=None)
            hues.append(method(plane, run._replace(report=None)))

        def with_hues(first: Estimate) -> Estimate:
            scene = torch.stack([each.scene for each in (first, *hues)], 1).flatten(0, 1)
            predicted = torch.stack([each.predicted for each in (first, *hues)], 1).flatten(0, 1)
            return Estimate(scene, predicted, _floor(view))

        report = run.report
        wrapped = report and (lambda count, first: report(count, lambda: with_hues(first())))
        return with_hues(self._solve(_plane(view, 0), run._replace(report=wrapped)))

    def _solve(self, view: View, run: Run) -> Estimate:
        solver = run.networks.given
        assert solver is None or isinstance(solver, Solver)
        normalised = as_white(view, is_plain=needs_squares(solver))
        (problem, start), estimate = (
            run.networks.rule(normalised, run.strength),
            estimates(view, normalised),
        )
        solution = solve(
            problem,
            solver,
            start=start,
            iterations=run.iterations or (self.iterations if run.tol is None else None),
            tol=run.tol,
            gradient=Repeated() if solver is None and view.instrument.spans is None else None,
            callback=run.report and (lambda count, x: run.reached(count, estimate, x)),
        )
        return estimate(solution.x)


def needs_squares(solver: object) -> bool:
    """Say whether a solver takes no data term but a plain Gaussian one."""
    return isinstance(solver, MSIST | DouglasRachford)


def estimates(view: View, normalised: Normalised) -> Callable[[Tensor], Estimate]:
    """Return the function that makes an estimate of an iterate."""

    def estimate(x: Tensor) -> Estimate:
        scene, model = normalised.scene(x), normalised.model
        return Estimate(model.cropped(scene), model.predicted(scene), _floor(view))

    return estimate


def _floor(view: View) -> Tensor | None:
    return None if view.least is None else per_item(view.least, view.values)


def _plane(view: View, index: int) -> View:
    return view.mapped(lambda array: array[index :: view.planes])._replace(planes=1)
