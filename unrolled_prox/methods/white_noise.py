"""A measurement as an observation under the white noise that does as much harm."""

from dataclasses import replace

from torch import Tensor

from ..functions.gaussian import GaussianFidelity
from ..noise.fidelities import Bounded, Saturated
from ..noise.laws import Gaussian, Poisson
from ..noise.speckle import Speckle
from ..operators.bands import per_item
from .borders import enlarge
from .measurement import Measurement
from .observation import Observation, Statistics, observe


def observe_as_white(
    measurement: Measurement,
    statistics: Statistics | None = None,
    *,
    is_rough: bool = False,
    is_plain: bool = False,
) -> Observation:
    """Return the observation, with the noise's spectrum beside it for a model that reads one.

    `statistics` and `is_rough` are as in `observe`. With `is_plain`, the data term is the law's
    own, with no variance per pixel and no saturation.
    """
    values, valid, clipped, psf, noise, extents, boundary, spacing, *_ = measurement
    law = noise.law
    if isinstance(law, Poisson) and not isinstance(law.read_noise, Tensor) and not law.read_noise:
        # The survey of a large image may have missed its few negative counts.
        values = values.clamp_min(per_item(law.offset, values))
    contrast, sigma = statistics or Statistics.of(values, law, valid)
    white = sigma**2 * noise.harm + noise.error
    observation = observe(
        values,
        psf,
        law.amplified(noise.harm, noise.error),
        mask=valid,
        boundary=boundary,
        statistics=Statistics(contrast, white.sqrt()),
        extents=extents,
        spacing=spacing,
        is_rough=is_rough,
    )
    fidelity = observation.fidelity
    if isinstance(law, Speckle):
        # Within its bounds alone, the penalties would flatten the scene as far as they can.
        # σ is that at the mean brightness, and the bright parts have more.
        squares = Gaussian(1.5 * observation.sigma).fidelity(fidelity.observed, fidelity.mask)
        fidelity = Bounded(squares, fidelity)
    if noise.measured is not None and not is_plain:
        relative = noise.measured / per_item(sigma**2, values) - 1
        relative = enlarge(relative, None, extents, boundary).data + 1
        variance = relative.clamp_min(1e-6) * per_item(observation.sigma**2, values)
        fidelity = GaussianFidelity(fidelity.observed, variance.sqrt(), fidelity.mask)
        observation = replace(observation, variance=variance)
    if clipped is not None and not is_plain:
        clipped = enlarge(clipped, None, extents, boundary).data
        fidelity = Saturated(fidelity, clipped, observation.noise.signal(fidelity.observed))
    doubt, spectrum = noise.error / white, None
    if isinstance(noise.spectrum, Tensor):
        spectrum = noise.spectrum * (sigma**2 / white)[:, None] + doubt[:, None]
    return replace(
        observation,
        fidelity=fidelity,
        spectrum=spectrum,
        doubt=doubt,
        is_estimated=noise.is_estimated,
        floor=None if measurement.least is None else measurement.least / contrast,
        planes=measurement.planes,
    )
