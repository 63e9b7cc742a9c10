"""How wide a PSF is."""

import numpy as np
from scipy.interpolate import CubicSpline


def full_widths(psf: np.ndarray) -> tuple[float, ...]:
    """Return the full width at half maximum along each axis through the peak, in samples."""
    # Of a flat top, take the place nearest its middle.
    top = np.argwhere(psf >= 0.999 * psf.max())
    peak = top[np.linalg.norm(top - top.mean(0), axis=1).argmin()].tolist()
    lines = (np.moveaxis(psf, i, -1)[(*peak[:i], *peak[i + 1 :])] for i in range(psf.ndim))
    return tuple(map(full_width, lines))


def full_width(line: np.ndarray) -> float:
    """Return the distance between the outermost points at half the maximum, in samples."""
    if np.count_nonzero(line) == 1:
        return 1.0
    padded = np.pad(line, 2)
    crossings = CubicSpline(np.arange(len(padded)), padded).solve(line.max() / 2, extrapolate=False)
    return float(np.ptp(crossings))
