"""The error that JPEG compression left in a picture, measured from its pixels alone.

Compression removes the highest frequencies, where noise is otherwise measured, and adds error at
middle ones, which deblurring amplifies. That error is smooth within each 8×8 block and independent
between blocks, so it shows as steps on a regular grid.
"""

import torch
from torch import Tensor

BLOCK = 8
_LEAST_BLOCKS = 12
_MOST_LINES = 128
# How much rougher the blocks' edges must be than their middles; more, if the blocks are few.
_LEAST_RATIO, _CHANCE = 1.25, 6.0
# Stronger steps than this share of the contrast belong to the scene, such as a chessboard.
_MOST_ERROR = 0.3
# The variance of white noise that does as much harm, over the excess roughness at the edges.
_HARM = 0.25


def compression_variance(plane: Tensor) -> Tensor:
    """Return the variance to allow for in a blurred image, or 0 if it shows no block grid."""
    none = plane.new_zeros(())
    if plane.ndim != 2 or min(plane.shape) < (_LEAST_BLOCKS + 1) * BLOCK:
        return none
    excesses = []
    for lines in (plane, plane.T):
        lines = lines[:: 1 + len(lines) // _MOST_LINES]
        roughness = lines.diff(3).square().mean(0)
        # The median over the blocks ignores the scene's own straight edges.
        by_phase = roughness.unfold(0, BLOCK, BLOCK).median(0).values
        edge, phase = by_phase.max(0)
        middle = by_phase[(phase + BLOCK // 2) % BLOCK]
        if edge <= (_LEAST_RATIO + _CHANCE * BLOCK / len(roughness)) * middle:
            return none
        excesses.append(edge - middle)
    variance = _HARM * torch.stack(excesses).mean()
    return variance if variance < _MOST_ERROR**2 * plane.var() else none
