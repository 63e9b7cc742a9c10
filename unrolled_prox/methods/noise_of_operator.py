"""Reading the level of white noise in an operator's values, which need not look like an image."""

import torch
from torch import Tensor

from ..imaging.system import System, level_of
from ..operators.bands import inner, item_sum
from ..operators.base import Operator
from .equivalent import linear_estimate, prior_of, unit_noise

_ROUNDS = 6
# Shares of the contrast: the noise that is tried first, and the least that any model is true to.
_FIRST, _LEAST = 0.05, 0.01


@torch.no_grad()
def estimated_sigma(operator: Operator, observed: Tensor, valid: Tensor, like: Tensor) -> Tensor:
    """Return each item's σ, by the evidence for it under a Gaussian prior of unknown strength.

    Each round is the update of MacKay, "Bayesian interpolation": with γ of the m values spent on
    the fit, σ² = ‖residual‖² / (m − γ), and the prior's strength is ‖x‖² / γ in its own norm.
    Where noise cannot be told from detail, σ stays low, so that detail is kept.
    """
    observed = torch.where(valid, observed, 0)
    count = item_sum(valid) * (1 + observed.is_complex())
    size = (inner(observed, observed) / count.clamp_min(1)).sqrt().clamp_min(1e-30)
    # Against so faint a noise, all of the data's variation counts as contrast.
    faint = 1e-4 * size.reshape(-1, *[1] * (observed.ndim - 1))
    system = System.of_operator(operator, observed, valid / faint, like)
    grid, prior = system.model.grid, prior_of(system)
    peak = system.operator.spectrum.flatten(1).amax(1) * system.contrast**2
    unit = peak.sqrt().clamp_min(1e-30)  # The contrast, over that noise.
    zeros = like.new_zeros(len(like), system.channels, *grid.shape)
    data = system.data - system.operator(level_of(system.operator, system.data, zeros))
    probe = unit_noise(data) * valid
    sigma, scene = _FIRST * unit, system.contrast
    for _ in range(_ROUNDS):
        scaled = system.operator.times(scene / sigma)
        y = data / sigma.reshape(-1, *[1] * (data.ndim - 1))
        x = linear_estimate(scaled, y, prior, zeros)
        spent = inner(probe, scaled(linear_estimate(scaled, probe, prior, zeros)))
        spent = (spent * count / inner(probe, probe)).clamp_min(1).minimum(0.99 * count)
        residual = y - scaled(x)
        sigma = (sigma * (inner(residual, residual) / (count - spent)).sqrt()).maximum(
            _LEAST * unit
        )
        energy = inner(x, grid.array(grid.spectrum(x) / prior))
        scene = scene * (energy / spent).sqrt().clamp(0.1, 10)
    return sigma * faint.flatten()
