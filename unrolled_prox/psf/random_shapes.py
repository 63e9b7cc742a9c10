"""Random 2-D point-spread functions, to train one model for many blurs.

A family draws a non-negative `(size, size)` array that fills a good part of its support.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .._checks import require_count
from .shapes import airy_pattern

Rng = np.random.Generator


def shake(rng: Rng, size: int) -> np.ndarray:
    """Camera shake: the path of a hand with inertia, tremor and jerks, seen through a lens.

    The path is sampled at even times, so it is bright where the hand lingers.
    """
    samples = 12 * size
    knots = int(rng.integers(3, 12))
    pushes = rng.normal(size=(2, knots)) * rng.lognormal(0, 0.5, knots)
    time = np.linspace(0, knots - 1, samples)
    velocity = np.stack([np.interp(time, np.arange(knots), push) for push in pushes])
    velocity += rng.normal(size=(2, 1)) * rng.uniform(0, 0.8)
    velocity += rng.normal(size=(2, samples)).cumsum(1) * rng.uniform(0, 1) / math.sqrt(samples)
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    lens = rng.uniform(0.2, 0.8)
    # The centre of mass is in the middle, so the farthest point decides the scale.
    path *= max(size // 2 - lens, 0.7) / np.abs(path).max()
    return ndimage.gaussian_filter(trace(path, size), lens, mode="constant")


def line(rng: Rng, size: int) -> np.ndarray:
    """Motion at constant speed, along an axis one time in four."""
    along_axis = rng.random() < 0.25
    angle = rng.integers(2) * math.pi / 2 if along_axis else rng.uniform(0, math.pi)
    along = np.linspace(-1, 1, 6 * size) * (size // 2) * rng.uniform(0.75, 1)
    return trace(np.outer([math.sin(angle), math.cos(angle)], along), size)


def gaussian(rng: Rng, size: int) -> np.ndarray:
    """A round or elongated Gaussian, cut off at 2 to 4 standard deviations."""
    return np.exp(-0.5 * (_radius(rng, size) * rng.uniform(2, 4) / (size / 2)) ** 2)


def moffat(rng: Rng, size: int) -> np.ndarray:
    """Atmospheric seeing, (1 + r²/a²)^−β: a sharp core with wide wings."""
    core = 0.7 + size / 2 * rng.uniform(0.1, 0.4)
    return (1 + (_radius(rng, size) / core) ** 2) ** -rng.uniform(1, 4)


def airy(rng: Rng, size: int) -> np.ndarray:
    """Diffraction by a round aperture, with up to three rings."""
    first_zero = max(size / 2 * rng.uniform(0.25, 0.7), 1.3)
    return airy_pattern(np.maximum(_radius(rng, size) * 3.8317 / first_zero, 1e-6))


def disk(rng: Rng, size: int) -> np.ndarray:
    """Defocus: a disk with a soft edge, one time in five with a mirror's central hole."""
    r, edge = _radius(rng, size), size / 2 - rng.uniform(0, 0.8)
    hole = np.clip(edge * rng.uniform(0.2, 0.5) + 0.5 - r, 0, 1) * (rng.random() < 0.2)
    return np.clip(edge + 0.5 - r, 0, 1) - hole


def box(rng: Rng, size: int) -> np.ndarray:
    """A uniform square, or one time in four a rectangle."""
    margin = int(rng.integers(size // 2 + 1)) if rng.random() < 0.25 else 0
    kernel = np.zeros((size, size))
    kernel[margin : size - margin] = 1
    return kernel.T if rng.random() < 0.5 else kernel


# Far beyond any use, so that a mistyped size fails at once.
_LARGEST = 4095
FAMILIES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    family.__name__: family for family in (shake, line, gaussian, moffat, airy, disk, box)
}
MIXTURE = {"shake": 7, "line": 1, "gaussian": 4, "moffat": 1, "airy": 1, "disk": 2, "box": 4}


def random_kernel(
    rng: Rng, size: int | tuple[int, int] = (3, 25), family: str | Mapping[str, float] = MIXTURE
) -> Tensor:
    """A float32 PSF of unit sum, with its centre of mass near its centre.

    Args:
        size: The odd side of the result. Given `(smallest, largest)`, the blur's own side is drawn
            from that range, small ones more often, and is padded with zeros to `largest`.
        family: A name in `FAMILIES`, or the odds of several.
    """
    smallest, largest = (size, size) if isinstance(size, int) else size
    if not 3 <= smallest <= largest or smallest % 2 == 0 or largest % 2 == 0:
        raise ValueError(f"kernel sizes must be odd, 3 or more, and in rising order, not {size}")
    require_count("a kernel's size", largest, maximum=_LARGEST)
    odds = {family: 1.0} if isinstance(family, str) else family
    if not odds or not odds.keys() <= FAMILIES.keys():
        raise ValueError(f"kernel families are {', '.join(FAMILIES)}, not {family!r}")
    name = list(odds)[_pick(rng, np.array(list(odds.values()), float))]
    sides = np.arange(smallest, largest + 1, 2)
    # A shake leaves most of its support empty, so a large one is no harder than a small box.
    side = int(sides[_pick(rng, sides ** (0.5 if name == "shake" else -0.7))])
    kernel = FAMILIES[name](rng, side)
    padded, margin = np.zeros((largest, largest), np.float32), (largest - side) // 2
    padded[margin : margin + side, margin : margin + side] = kernel / kernel.sum()
    # Denormal numbers in a Gaussian's tail would slow every later product.
    padded[padded < 1e-12] = 0
    return torch.from_numpy(padded)


def _pick(rng: Rng, odds: np.ndarray) -> int:
    return int(rng.choice(len(odds), p=odds / odds.sum()))


def _radius(rng: Rng, size: int) -> np.ndarray:
    """The distance to the centre, one time in three stretched along a random direction."""
    axis = np.arange(size) - size // 2
    stretch = rng.uniform(1, 3) if rng.random() < 1 / 3 else 1.0
    turned = (axis[:, None] + 1j * axis) * np.exp(1j * rng.uniform(0, math.pi))
    return np.hypot(turned.real, stretch * turned.imag)


def trace(path: np.ndarray, size: int) -> np.ndarray:
    """Spread each point of a `(2, n)` path, measured from the centre, over its four pixels."""
    rows, columns = np.maximum(1 - np.abs(path[..., None] - (np.arange(size) - size // 2)), 0)
    return rows.T @ columns
