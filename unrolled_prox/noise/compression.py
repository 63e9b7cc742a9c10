"""The error that JPEG compression left in a picture, measured from its pixels alone.

Compression removes the highest frequencies, where noise is otherwise measured, and adds error at
middle ones, which deblurring amplifies. That error is smooth within each 8×8 block and independent
between blocks, so it shows as steps on a regular grid.
"""

import numpy as np

from .._arrays import Array, on_host

BLOCK = 8
_LEAST_BLOCKS = 12
_MOST_LINES = 128
# How much rougher the blocks' edges must be than their middles, and by how many standard errors.
_LEAST_RATIO, _LEAST_EVIDENCE = 1.25, 6.0
# Stronger steps than this share of the contrast belong to the scene, such as a chessboard.
_MOST_ERROR = 0.3
# The variance of white noise that does as much harm, over the excess roughness at the edges.
_HARM = 0.25


def compression_variance(plane: Array) -> float:
    """Return the variance to allow for in a blurred image, or 0 if it shows no block grid."""
    if plane.ndim != 2 or min(plane.shape) < (_LEAST_BLOCKS + 1) * BLOCK:
        return 0.0
    plane, excesses = on_host(plane), []
    for lines in (plane, plane.T):
        roughness = np.diff(lines[:: 1 + len(lines) // _MOST_LINES], 3) ** 2
        blocks = roughness[:, : roughness.shape[1] // BLOCK * BLOCK].reshape(len(roughness), -1, 8)
        # The median over the blocks ignores the scene's own straight edges.
        by_phase = np.median(blocks.mean(0), 0)
        edge = int(by_phase.argmax())
        middle = (edge + BLOCK // 2) % BLOCK
        # Every block has one vote, so that a few bright stars cannot make a grid.
        votes = np.sign(blocks[..., edge] - blocks[..., middle])
        is_everywhere = votes.sum() > _LEAST_EVIDENCE * np.sqrt(np.count_nonzero(votes))
        if not is_everywhere or by_phase[edge] <= _LEAST_RATIO * by_phase[middle]:
            return 0.0
        excesses.append(by_phase[edge] - by_phase[middle])
    variance = _HARM * float(np.mean(excesses))
    return variance if variance < _MOST_ERROR**2 * plane.var() else 0.0
