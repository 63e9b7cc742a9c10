"""Simple shapes, from a short text such as `gaussian:1.5`. Lengths are in pixels."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

USAGE = {
    "gaussian": "gaussian:SIGMA, or one SIGMA per axis as in gaussian:3,1.5,1.5",
    "box": "box:WIDTH, or one WIDTH per axis",
    "disk": "disk:RADIUS",
    "motion": "motion:LENGTH or motion:LENGTH,DEGREES",
    "moffat": "moffat:FWHM or moffat:FWHM,BETA, with BETA above 1",
    "airy": "airy:RADIUS, the radius of the first dark ring",
}
_MAX_SAMPLES = 1 << 24


def shape_from_spec(name: str, text: str, ndim: int) -> np.ndarray:
    """Return a PSF of sum 1, centred on index n // 2.

    `name` is in `USAGE`, and `text` is what follows its colon. A Gaussian or box with a single
    number has `ndim` axes. The other shapes have two.
    """
    misuse = ValueError(f"the PSF '{name}:{text}' should read {USAGE[name]}, with sizes above 0")
    try:
        numbers = [float(part) for part in text.replace("x", ",").split(",")]
    except ValueError:
        raise misuse from None
    if not all(map(math.isfinite, numbers)):
        raise misuse

    if name in _PROFILES:
        if len(numbers) > 3 or min(numbers) < 0 or max(numbers) == 0:
            raise misuse
        profiles = [_PROFILES[name](n) for n in (numbers * ndim if len(numbers) == 1 else numbers)]
        _check_size(math.prod(map(len, profiles)))
        psf = reduce(np.multiply.outer, profiles)
    else:
        shape, most = _PLANES[name]
        if len(numbers) > most or numbers[0] <= 0:
            raise misuse
        if name == "moffat" and numbers[1:] and numbers[1] <= 1:
            raise misuse
        psf = shape(*numbers)
    return psf / psf.sum()


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Return a PSF of sum 1, with its centre of mass in the middle pixel of the least support."""
    places, values = np.argwhere(psf), psf[psf != 0]
    offsets = places - np.rint(values @ places / values.sum()).astype(int)
    reach = np.abs(offsets).max(0)
    centred = np.zeros(2 * reach + 1)
    centred[tuple((offsets + reach).T)] = values / values.sum()
    return centred


def likeness(one: np.ndarray, other: np.ndarray) -> float:
    """Return the normalised correlation at the best shift, which is 1 for the same shape."""
    from scipy.signal import correlate

    return float(correlate(one, other).max() / np.linalg.norm(one) / np.linalg.norm(other))


def on_one_support(psfs: Sequence[np.ndarray]) -> np.ndarray:
    """Stack PSFs, each with sum 1 and padded about its centre to the size of the largest."""
    shape = np.max([psf.shape for psf in psfs], 0)
    stack = np.zeros((len(psfs), *shape))
    for padded, psf in zip(stack, psfs, strict=True):
        start = shape // 2 - np.array(psf.shape) // 2
        padded[tuple(map(slice, start, start + psf.shape))] = psf / psf.sum()
    return stack


def on_one_grid(psfs: Sequence[np.ndarray]) -> np.ndarray:
    """Stack `(*nodes, *kernel)` grids, among which a plain PSF stands for itself at each node."""
    ndim = max(psf.ndim for psf in psfs) // 2
    layouts = {psf.shape[:ndim] for psf in psfs if psf.ndim > ndim}
    if len(layouts) > 1:
        raise ValueError(f"the grids of PSFs must have the same nodes, not {sorted(layouts)}")
    nodes = layouts.pop()
    grids = (np.broadcast_to(psf, nodes + psf.shape[-ndim:]) for psf in psfs)
    stack = on_one_support([grid[index] for grid in grids for index in np.ndindex(nodes)])
    return stack.reshape(len(psfs), *nodes, *stack.shape[1:])


def _check_size(samples: float) -> None:
    if samples > _MAX_SAMPLES:
        raise ValueError("the PSF would be enormous; its sizes are in pixels")


def _offsets(reach: float, ndim: int = 1) -> np.ndarray:
    _check_size((2 * min(reach, _MAX_SAMPLES) + 1) ** ndim)
    return np.arange(-math.ceil(reach), math.ceil(reach) + 1.0)


def _radii(reach: float) -> np.ndarray:
    offsets = _offsets(reach, ndim=2)
    return np.hypot(offsets[:, None], offsets)


def _gaussian(sigma: float) -> np.ndarray:
    """exp(−x²/2σ²), out to 4σ. A σ of 0 leaves its axis sharp."""
    return np.exp(-0.5 * (_offsets(4 * sigma) / sigma) ** 2) if sigma > 1e-3 else np.ones(1)


def _box(width: float) -> np.ndarray:
    """Equal taps. A fractional width ends in two partial ones."""
    offsets = _offsets(max(width - 1, 0) / 2)
    if width.is_integer() or width < 1:
        return np.ones(max(int(width), 1))
    return np.clip(width / 2 + 0.5 - np.abs(offsets), 0, 1)


def _disk(radius: float) -> np.ndarray:
    """The share of each pixel inside the circle, by integrating its chords over 32 strips."""
    offsets = _offsets(max(radius - 0.5, 0), ndim=2)
    if radius <= 0.5:
        return np.ones((1, 1))
    area = np.zeros((len(offsets),) * 2)
    for strip in (np.arange(32) + 0.5) / 32 - 0.5:
        half = np.sqrt(np.maximum(radius**2 - (offsets[:, None] + strip) ** 2, 0))
        area += np.maximum(np.minimum(offsets + 0.5, half) - np.maximum(offsets - 0.5, -half), 0)
    return area + area.T


def _motion(length: float, degrees: float = 0.0) -> np.ndarray:
    """The time that a straight path spends in each pixel. Angles run anticlockwise from +X."""
    _check_size(min(length, _MAX_SAMPLES) ** 2)
    count = 256 * math.ceil(length)
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    direction = [-math.sin(math.radians(degrees)), math.cos(math.radians(degrees))]
    pixels = np.rint(np.outer(direction, along)).astype(int)
    reach = np.abs(pixels).max(axis=1)
    psf = np.zeros(2 * reach + 1)
    np.add.at(psf, tuple(pixels + reach[:, None]), 1)
    return psf


def _moffat(fwhm: float, beta: float = 2.5) -> np.ndarray:
    """(1 + r²/α²)^−β, out to 99.9% of the flux or 8 FWHM."""
    beta = min(beta, 1e6)  # Beyond this it is a Gaussian, and the powers lose their digits.
    alpha = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    reach = alpha * math.sqrt(1000 ** min(1 / (beta - 1), 10) - 1)
    return (1 + (_radii(min(reach, 8 * fwhm)) / alpha) ** 2) ** -beta


def _airy(radius: float) -> np.ndarray:
    """The Airy pattern with its first zero at `radius`, out to 8 times that."""
    from scipy.special import jn_zeros

    return airy_pattern(np.maximum(_radii(8 * radius) * jn_zeros(1, 1)[0] / radius, 1e-12))


def airy_pattern(v: np.ndarray) -> np.ndarray:
    """(2 J₁(v) / v)², for v above 0."""
    from scipy.special import j1

    return (2 * j1(v) / v) ** 2


_PROFILES = {"gaussian": _gaussian, "box": _box}
# Each shape, and how many numbers it takes at most.
_PLANES: dict[str, tuple[Callable[..., np.ndarray], int]] = {
    "disk": (_disk, 1),
    "motion": (_motion, 2),
    "moffat": (_moffat, 2),
    "airy": (_airy, 1),
}
