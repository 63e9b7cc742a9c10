"""Filling in what was not observed, so that a filter of the whole grid does not ring."""

import math

from torch import Tensor

from ..functions.fidelity import valid_mean
from ..operators.bands import per_item
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.differences import Gradient
from ..operators.grid import Grid

STEPS = 16
# Borders cost about 0.1 dB behind a diagonal streak, the worst kernel, with a step for each so
# many pixels of its width times the contrast over the noise.
_EASE = 80


def steps_for_borders(width: int, noise: float) -> int:
    """Return a power of two, for a PSF of this width and noise of this share of the contrast.

    Conjugate gradients need the root of the condition number, which grows as both of those.
    """
    return 2 ** math.ceil(math.log2(min(max(width / (_EASE * noise), 2), 2 * STEPS)))


def completed(data: Tensor, mask: Tensor, covariance: Tensor, steps: int) -> Tensor:
    """Fill the unobserved pixels with their mean under a Gaussian model, given the others.

    They minimise yᵀC⁻¹y for the circulant covariance C, so they agree with the blur, and a Wiener
    filter of the result does not ring.
    """
    grid, seen = Grid.of(data), mask.to(data)  # A product with booleans is ten times as slow.
    mean = per_item(valid_mean(data, mask), data)
    known, hidden = (data - mean) * seen, 1 - seen

    def filtered(y: Tensor, response: Tensor) -> Tensor:
        return grid.array(grid.spectrum(y) * response)

    # The first guess is a local mean of the valid pixels.
    smoothing = (1 + 2 * Gradient().gram(grid)) ** -2
    guess = filtered(known, smoothing) / (filtered(seen, smoothing).abs() + 1e-3)
    # Low noise under a wide blur makes C⁻¹ ill-conditioned. On a narrow border, this root of C
    # preconditions it better than C itself.
    precision, preconditioner = 1 / covariance, covariance**0.25
    fill = conjugate_gradients(
        lambda y: filtered(y, precision) * hidden,
        -filtered(known, precision) * hidden,
        guess * hidden,
        steps,
        lambda y: filtered(y, preconditioner) * hidden,
    )
    return known + fill + mean
