"""A view as data under the white noise that does as much harm."""

from dataclasses import replace

from torch import Tensor

from ..functions.gaussian import GaussianFidelity
from ..imaging.statistics import Statistics
from ..imaging.system import System
from ..imaging.view import View
from ..noise.fidelities import Bounded, Saturated
from ..noise.laws import Gaussian, Poisson
from ..noise.speckle import Speckle
from ..operators.bands import per_item
from .equivalent import equivalent
from .normalised import Normalised, normalise, scaled_floor


def as_white(view: View, *, is_plain: bool = False, as_operator: bool = False) -> Normalised:
    """Return the data, with the noise's spectrum beside it for a model that reads one.

    With `is_plain`, the data term is the law's own, with no variance per pixel and no saturation.
    With `as_operator`, or if the view is more than one kernel, it is an `Equivalent`.
    """
    if as_operator or view.colour_units or view.instrument.spans is not None:
        described = equivalent(System.of_view(view), view.instrument.spacing)
        return replace(described, is_estimated=view.noise.is_estimated)
    values, valid, clipped, noise, instrument, *_ = view
    law = noise.law
    if isinstance(law, Poisson) and not isinstance(law.read_noise, Tensor) and not law.read_noise:
        # The survey of a large image may have missed its few negative counts.
        values = values.clamp_min(per_item(law.offset, values))
    contrast, sigma = Statistics.of(values, law, valid) if view.whole is None else view.whole[1:]
    white = sigma**2 * noise.harm + noise.error
    statistics, law = Statistics(contrast, white.sqrt()), law.amplified(noise.harm, noise.error)
    normalised = normalise(values, instrument, law, valid, statistics, view.filling_steps)
    fidelity = normalised.fidelity
    if isinstance(law, Speckle):
        # Within its bounds alone, the penalties would flatten the scene as far as they can.
        # σ is that at the mean brightness, and the bright parts have more.
        squares = Gaussian(1.5 * normalised.sigma).fidelity(fidelity.observed, fidelity.mask)
        fidelity = Bounded(squares, fidelity)
    if noise.measured is not None and not is_plain:
        relative = noise.measured / per_item(sigma**2, values) - 1
        relative = normalised.model.padded(relative) + 1
        variance = relative.clamp_min(1e-6) * per_item(normalised.sigma**2, values)
        fidelity = GaussianFidelity(fidelity.observed, variance.sqrt(), fidelity.mask)
        normalised = replace(normalised, variance=variance)
    if clipped is not None and not is_plain:
        clipped = normalised.model.padded(clipped)
        fidelity = Saturated(fidelity, clipped, normalised.noise.signal(fidelity.observed))
    doubt, spectrum = noise.error / white, None
    if isinstance(noise.spectrum, Tensor):
        spectrum = noise.spectrum * (sigma**2 / white)[:, None] + doubt[:, None]
    return replace(
        normalised,
        fidelity=fidelity,
        spectrum=spectrum,
        doubt=doubt,
        is_estimated=noise.is_estimated,
        floor=scaled_floor(view.least, contrast),
        planes=view.planes,
    )
