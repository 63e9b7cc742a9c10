"""Saturated stars after flat-fielding, whose tops no longer share one value.

Such a top is flat, and yet falls off more steeply than any blurred object can.
"""

import numpy as np
from scipy import ndimage

# Stars leave nearly all of a frame below half of their height.
_MOST_BRIGHT = 0.02
# A top is what lies above this share of its height, and its rim ends at half of that height.
_TOP = 0.9
# A clipped top has a radius of this many times its rim, or more, and at least so many pixels.
_WIDER, _FEWEST = 2.0, 7
# Its rim is under this share of a blurred edge's, which leaves room for a PSF that is too wide.
_STEEPER = 0.65


def lowest_plateau(values: np.ndarray, psf: np.ndarray) -> float | None:
    """Return a level just under the lowest clipped top in `(patch, row, column)` values, if any."""
    ground = float(np.median(values[:, ::4, ::4]))
    # A hot pixel has no neighbour that is as bright.
    span = float(np.minimum(values[..., 1:], values[..., :-1]).max(initial=ground)) - ground
    is_bright = values > ground + span / 4
    if not 0 < np.mean(values > ground + span / 2) < _MOST_BRIGHT:
        return None
    edges = [np.cumsum(psf.clip(0).sum(axis)) for axis in (0, 1)]
    edge = min(np.ptp(np.interp([0.5, _TOP], c / c[-1], np.arange(len(c)))) for c in edges)
    in_plane = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    labels, levels = ndimage.label(is_bright, in_plane)[0], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        light = values[box][labels[box] == label] - ground
        top, half = (light[light > share * light.max()] for share in (_TOP, 0.5))
        radius = np.sqrt(top.size / np.pi)
        is_steep = np.sqrt(half.size / np.pi) - radius < min(_STEEPER * edge, radius / _WIDER)
        # A streak or a letter has such areas too, but is not round.
        is_round = light.size > labels[box].size / 2
        if light.max() > span / 2 and top.size >= _FEWEST and is_steep and is_round:
            levels.append(ground + _TOP * float(light.max()))
    return min(levels, default=None)
