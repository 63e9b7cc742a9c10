"""Plain Richardson-Lucy on a measurement, to compare the other methods with."""

from torch import Tensor

from ..functions.poisson import PoissonFidelity
from ..operators.bands import per_item
from ..solvers.driver import solve
from ..solvers.problem import Problem
from ..solvers.richardson_lucy import RichardsonLucy
from .light import Light
from .measurement import Callback, Measurement

ITERATIONS = 50


def restore_by_richardson_lucy(
    measurement: Measurement,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    callback: Callback | None = None,
) -> Tensor:
    """Return the estimate. Light is counted from `least`, or else from just under the ground."""
    if measurement.psf is not None:
        measurement = measurement._replace(psf=measurement.psf.clamp_min(0))
    light = Light.of(measurement)
    least = measurement.least
    zero = light.ground if least is None else per_item(least, light.data)
    counts = (light.data - zero).clamp_min(0)
    fidelity = PoissonFidelity(counts, 1.0, mask=light.seen(measurement.valid))

    def in_data_units(x: Tensor) -> Tensor:
        return (x + zero)[:, :, *light.window]

    solution = solve(
        Problem(fidelity @ light.blur),
        RichardsonLucy(),
        start=light.blur.adjoint(counts).clamp_min(1e-12),
        iterations=iterations or (ITERATIONS if tol is None else None),
        tol=tol,
        callback=callback and (lambda iteration, x: callback(iteration, in_data_units(x))),
    )
    return in_data_units(solution.x)
