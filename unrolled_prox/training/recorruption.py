"""Two observations with uncorrelated noise, made from one, to train without clean images.

If the noise of y₂ is independent of y₁'s, E‖H f(y₁) − y₂‖² is E‖H f(y₁) − Hx‖² plus a constant. See
Pang et al., "Recorrupted-to-Recorrupted: unsupervised deep learning for image denoising", and for
counts Monroy, Bacca and Tachella, "Generalized Recorrupted-to-Recorrupted: self-supervised learning
beyond Gaussian noise".
"""

import math

import torch
from torch import Tensor

from ..imaging.statistics import local_variance
from ..noise.laws import Noise, Poisson

# The share of the measurement that y₁ keeps: it has 1/KEPT times the variance.
KEPT = 0.8


def recorrupted(observed: Tensor, law: Noise, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return y₁ and y₂, whose weighted mean is `observed`: `(batch, channel, *spatial)` data."""
    if isinstance(law, Poisson) and not law.read_noise:
        counts = ((observed - law.offset) / law.gain).round().clamp_min(0)
        kept = torch.binomial(counts, torch.full_like(counts, KEPT), generator)
        change = law.gain * (kept / KEPT - counts)
    else:
        unit = torch.randn(observed.shape, generator=generator)
        change = math.sqrt(1 / KEPT - 1) * local_variance(observed, None, law).sqrt() * unit
    return observed + change, observed - change * KEPT / (1 - KEPT)
