"""What a model's networks are told about an observation."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..learning.unrolled import Context
from ..noise.fidelities import Saturated
from ..noise.spectrum import RINGS, power_on
from ..operators.bands import per_item
from ..operators.base import Identity
from ..operators.differences import Gradient
from .equivalent import Equivalent
from .normalised import FEATURES, Normalised, scene_spectrum

_LAGS = (1, 2, 4)


def feature_count(dimensions: int) -> int:
    """Return how many features `detailed_context` gives."""
    return len(FEATURES) + len(RINGS) + len(_LAGS) * (3**dimensions // 2) + 6


def guide_maps(normalised: Normalised) -> Tensor:
    """Return maps of where data is missing, and of the local noise level against the typical."""
    if isinstance(normalised, Equivalent):
        level = torch.log(0.1 + 0.9 * normalised.relative_error)
        return torch.stack([normalised.system.missing, level], 2)
    data, mask, grid = normalised.fidelity.observed, normalised.fidelity.mask, normalised.grid
    missing = torch.zeros_like(data) if mask is None else (~mask).to(data)
    local = normalised.variance
    if local is None:
        smooth = grid.array(normalised.completed * (1 / (1 + 2 * Gradient().gram(grid))))
        local = normalised.noise.variance(smooth + (data - normalised.noise.signal(data)))
    relative = local / per_item(normalised.sigma**2, data)
    return torch.stack([missing, torch.log(0.1 + 0.9 * relative)], 2)


def detailed_context(normalised: Normalised) -> Context:
    """Add to the rule's features the noise's spectrum, and the error of a Wiener filter.

    That error's size is the unit of a model's corrections. Its correlation between nearby pixels
    tells in which directions the blur has lost detail.
    """
    grid, sigma, planes = normalised.grid, normalised.sigma, normalised.planes
    rings, noise = sigma.new_ones(sigma.shape[0], len(RINGS)), (sigma**2).reshape(-1, 1)
    noise = noise[(..., *[None] * grid.ndim)]
    if normalised.spectrum is not None:
        rings = normalised.spectrum
        noise = noise * power_on(grid, rings)
    power = 1 / (1 / scene_spectrum(Gradient().gram(grid)) + normalised.passed / noise)
    covariance = grid.array(torch.complex(power, torch.zeros_like(power)))[:, 0]
    directions = list(itertools.product((-1, 0, 1), repeat=grid.ndim))[3**grid.ndim // 2 :]

    def at(lag: int, direction: tuple[int, ...]) -> Tensor:
        index: list[Any] = [lag * d % n for d, n in zip(direction, grid.shape, strict=True)]
        return covariance[:, *index]

    variance = at(0, directions[0])
    error, plane = variance.sqrt(), torch.arange(sigma.shape[0], device=sigma.device) % planes
    plane = 0 * plane if isinstance(normalised, Equivalent) else plane  # An item is a picture.
    columns = [
        *(3 * at(lag, direction) / variance for lag in _LAGS for direction in directions[1:]),
        error.log() + 1.7,
        3 * normalised.doubt + torch.zeros_like(sigma),
        torch.full_like(sigma, 2.0 * normalised.is_estimated),
        (plane > 0).to(sigma),
        torch.full_like(sigma, float(planes > 1)),
        torch.full_like(sigma, float(isinstance(normalised.blur, Identity))),
    ]
    features = [normalised.features, (rings + 0.01).log() / 3, torch.stack(columns, 1)]
    pool = getattr(functional, f"avg_pool{grid.ndim}d")
    missing, level = guide_maps(normalised).unbind(2)
    if isinstance(normalised.fidelity, Saturated):
        missing = missing - normalised.fidelity.clipped.to(missing)
    guide = pool(torch.cat([missing, level], 1), 2)[:, None]
    return Context(torch.cat(features, 1), guide, error=error, planes=planes)
