"""Whether a blurred picture shows a point of light so bright that a network would ring round it."""

import math

import numpy as np
from scipy import ndimage

from ..noise.pixels import Pixels
from .scene import Objection, beyond

# The sharpest peak over the sharpest pit. Nine in ten photographs, cells and fibres are under 2.5,
# and the simulated nebulae on which the learned model rings are over 4.8.
_PEAK_OVER_PIT = 4.0


def bright_points(pixels: Pixels, psf: np.ndarray) -> Objection:
    """Compare the curvatures of `(patch, row, column)` pixels, at the scale of the PSF.

    A spot counts by the lesser of its two curvatures, so edges, fibres and stripes hardly do.
    Texture and noise have as sharp pits as peaks, and a star has no pit.
    """
    sigma = 0.5 / math.sqrt(4 * math.pi * float((psf**2).sum()))  # half that of a Gaussian PSF

    def smoothed(array: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(array, sigma, output=float, truncate=3, axes=(1, 2))

    values, valid, *_ = pixels
    if valid is None:
        light, counts = smoothed(values), np.array(True)
    else:
        weight = smoothed(valid)
        light, counts = smoothed(values * valid) / (weight + 1e-30), weight > 0.5
    # In the mirror, a star that shines in from just outside is a peak.
    a = np.pad(light, [(0, 0), (1, 1), (1, 1)], "edge")
    down = a[:, 2:, 1:-1] + a[:, :-2, 1:-1] - 2 * light
    across = a[:, 1:-1, 2:] + a[:, 1:-1, :-2] - 2 * light
    twist = (a[:, 2:, 2:] + a[:, :-2, :-2] - a[:, 2:, :-2] - a[:, :-2, 2:]) / 2
    mean, gap = down + across, np.sqrt((down - across) ** 2 + twist**2)
    peak, pit = ((sign * mean - gap).max(where=counts, initial=0) for sign in (-1, 1))
    ratio = peak / pit if pit else math.inf if peak else 0
    return Objection(beyond(ratio, _PEAK_OVER_PIT), "it shows points of light on a glow")
