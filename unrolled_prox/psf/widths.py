"""How wide a PSF is."""

import numpy as np
from scipy.interpolate import CubicSpline


def full_widths(psf: np.ndarray) -> tuple[float, ...]:
    """Return the full width at half maximum along each axis through the peak, in samples."""
    peak = [int(i) for i in np.unravel_index(psf.argmax(), psf.shape)]
    lines = (np.moveaxis(psf, i, -1)[(*peak[:i], *peak[i + 1 :])] for i in range(psf.ndim))
    return tuple(map(full_width, lines))


def full_width(line: np.ndarray) -> float:
    """Return the distance between the outermost points at half the maximum, in samples."""
    padded = np.pad(line, 2)
    crossings = CubicSpline(np.arange(len(padded)), padded).solve(line.max() / 2, extrapolate=False)
    return float(np.ptp(crossings))
