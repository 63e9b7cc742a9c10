"""Plain Richardson-Lucy, to compare the other methods with."""

from dataclasses import dataclass

from torch import Tensor

from ..functions.poisson import PoissonFidelity
from ..imaging.light import Estimate
from ..imaging.view import View
from ..operators.bands import per_item
from ..solvers.driver import solve
from ..solvers.problem import Problem
from ..solvers.richardson_lucy import RichardsonLucy
from .base import Method, Run
from .grounded import Grounded, zero_floor
from .scene import Scene

ITERATIONS = 50


@dataclass(frozen=True)
class Lucy(Method):
    """Light is counted from the view's floor, from zero if it `is_positive`, or from the ground."""

    is_positive: bool = False

    name, label, joins_colours = "richardson-lucy", "richardson-lucy", False

    def suited_to(self, scene: Scene) -> "Lucy":
        return Lucy(scene.is_positive)

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        return 160

    def __call__(self, view: View, run: Run) -> Estimate:
        view = zero_floor(view) if self.is_positive else view
        if view.instrument.psf is not None:
            psf = view.instrument.psf.clamp_min(0)
            psf = psf / psf.sum(tuple(range(2 - view.values.ndim, 0)), keepdim=True)
            view = view._replace(instrument=view.instrument._replace(psf=psf))
        data, ground, seen, model = Grounded.of(view)
        zero = ground if view.least is None else per_item(view.least, data)
        counts = (data - zero).clamp_min(0)

        def estimate(x: Tensor) -> Estimate:
            return Estimate(model.cropped(x + zero), model.predicted(x + zero), model.cropped(zero))

        solution = solve(
            Problem(PoissonFidelity(counts, 1.0, mask=seen) @ model.blur),
            RichardsonLucy(),
            start=model.blur.adjoint(counts).clamp_min(1e-12),
            iterations=run.iterations or (ITERATIONS if run.tol is None else None),
            tol=run.tol,
            callback=run.report and (lambda count, x: run.reached(count, estimate, x)),
        )
        return estimate(solution.x)
