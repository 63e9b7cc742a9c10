"""Synthetic scenes in any number of dimensions, for what photographs do not teach.

A family draws a non-negative array of the given shape, in arbitrary units.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .seeding import log_uniform

Rng = np.random.Generator
Shape = tuple[int, ...]


def points(rng: Rng, shape: Shape) -> np.ndarray:
    """Stars or beads of very unequal brightness: single pixels, or slightly wider."""
    count = 1 + rng.poisson(math.prod(shape) * log_uniform(rng, 3e-4, 2e-2))
    scene = np.zeros(shape)
    where = tuple(rng.integers(n, size=count) for n in shape)
    np.add.at(scene, where, rng.lognormal(0, rng.uniform(0.2, 1.2), count))
    return scene if rng.random() < 0.4 else ndimage.gaussian_filter(scene, rng.uniform(0.4, 1.6))


def filaments(rng: Rng, shape: Shape) -> np.ndarray:
    """Thin curved fibres that add up where they cross, like microtubules."""
    side, sides = max(shape), np.array(shape)
    count = 1 + rng.poisson(math.prod(shape) / side * log_uniform(rng, 0.02, 0.25))
    heading = rng.normal(size=(count, 1, len(shape)))
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
    bends = rng.normal(0, log_uniform(rng, 0.005, 0.12), (count, 3 * side, len(shape)))
    heading = heading + bends.cumsum(1)
    path = (heading / np.linalg.norm(heading, axis=-1, keepdims=True)).cumsum(1) / 3
    # The middle of each fibre lies in the scene.
    path += rng.uniform(0, sides - 1, (count, 1, len(shape))) - path[:, 3 * side // 2, None]
    brightness = np.repeat(rng.lognormal(0, 0.5, count), 3 * side)
    scene = _splat(path.reshape(-1, len(shape)), brightness, shape)
    return ndimage.gaussian_filter(scene, log_uniform(rng, 0.3, 1.8))


def cells(rng: Rng, shape: Shape) -> np.ndarray:
    """Ellipsoids with a textured inside, a bright membrane, or both."""
    radius = log_uniform(rng, 2.5, 18)
    count = 1 + rng.poisson(math.prod(max(n / (2 * radius), 1) for n in shape) * rng.uniform(0, 1))
    texture = np.exp(rng.uniform(0, 0.5) * _texture(rng, shape))
    softness, membrane = log_uniform(rng, 0.7, 4), rng.uniform(0.6, 1.5)
    inside, rim = [(1, 0), (1, 0), (0.4, 1), (0, 1)][rng.integers(4)]
    scene = np.zeros(shape)
    for window, depth in _bodies(rng, shape, radius * rng.lognormal(0, 0.25, count), 0):
        body = inside * np.clip(depth / softness + 0.5, 0, 1)
        body += rim * np.clip(1 - (depth / (2 * membrane)) ** 2, 0, 1) ** 2
        scene[window] = np.maximum(scene[window], rng.uniform(0.25, 1) * body)
    return scene * texture


def leaves(rng: Rng, shape: Shape) -> np.ndarray:
    """Dead leaves: flat ellipsoids and bricks of all sizes, each hiding those before it."""
    count = int(log_uniform(rng, 5, 50) * max(1, math.prod(shape) / 64**2))
    radii = 2.5 * 12 ** rng.random(count) ** 1.5
    scene = np.full(shape, rng.random())
    edge = rng.choice([0.01, 1, 1, 2])
    for window, depth in _bodies(rng, shape, np.sort(radii)[::-1], rng.random()):
        scene[window] += np.clip(depth / edge + 0.5, 0, 1) * (rng.random() - scene[window])
    return scene


FAMILIES: dict[str, Callable[[Rng, Shape], np.ndarray]] = {
    family.__name__: family for family in (points, filaments, cells, leaves)
}


def random_scene(
    rng: Rng, shape: Sequence[int], family: str | Mapping[str, float] | None = None
) -> Tensor:
    """A float32 scene of `shape` with values in [0, 1] and a peak of 1.

    Half of the dark scenes lie on exact zeros, the others on a faint uneven glow.

    Args:
        family: A name in `FAMILIES`, or the odds of several. All are equally likely by default.
    """
    shape = tuple(shape)
    if not shape or min(shape) < 2:
        raise ValueError(f"a scene needs at least 2 pixels along each axis, not {shape}")
    odds = {family: 1.0} if isinstance(family, str) else family or dict.fromkeys(FAMILIES, 1.0)
    if not odds.keys() <= FAMILIES.keys():
        raise ValueError(f"scene families are {', '.join(FAMILIES)}, not {family!r}")
    chances = np.array(list(odds.values()), float)
    name = list(odds)[rng.choice(len(odds), p=chances / chances.sum())]
    scene = FAMILIES[name](rng, shape)
    while not np.ptp(scene) > 1e-3:  # A tiny scene can fall wholly inside one body.
        scene = FAMILIES[name](rng, shape)
    scene /= scene.max()
    if name != "leaves" and rng.random() < 0.5:
        waves = sum(
            np.cos(axis * rng.normal(0, 0.05) + rng.uniform(0, 2 * math.pi))
            for axis in np.indices(shape, sparse=True)
        )
        scene += log_uniform(rng, 0.005, 0.2) * np.exp(rng.uniform(0, 0.5) * waves)
    return torch.from_numpy((scene / scene.max()).astype(np.float32))


def _texture(rng: Rng, shape: Shape) -> np.ndarray:
    """Smooth noise of unit variance."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0.7, 3), truncate=3)
    return (noise - noise.mean()) / noise.std()


def _splat(positions: np.ndarray, weights: np.ndarray, shape: Shape) -> np.ndarray:
    """Share each weight linearly among the pixels round its position; drop those outside."""
    within = ((positions >= 0) & (positions < np.array(shape) - 1)).all(1)
    corner, part = np.divmod(positions[within], 1)
    scene = np.zeros(math.prod(shape))
    for offset in np.ndindex(*[2] * len(shape)):
        index = np.ravel_multi_index(tuple((corner.astype(int) + offset).T), shape)
        shares = np.where(offset, part, 1 - part).prod(1)
        scene += np.bincount(index, weights[within] * shares, scene.size)
    return scene.reshape(shape)


def _bodies(
    rng: Rng, shape: Shape, radii: np.ndarray, bricks: float
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Randomly placed and turned ellipsoids, of which the share `bricks` are cuboids instead.

    Yields a window round each body, and there about how many pixels deep inside it each one is.
    """
    ndim = len(shape)
    turns = np.linalg.qr(rng.normal(size=(len(radii), ndim, ndim))).Q
    turns[rng.random(len(radii)) < 0.15] = np.eye(ndim)
    frames = turns * rng.uniform(1, 2, (len(radii), ndim, 1))
    centres = rng.uniform(0, np.array(shape) - 1, (len(radii), ndim))
    for radius, frame, centre in zip(radii, frames, centres, strict=True):
        brick = rng.random() < bricks
        reach = radius * (math.sqrt(ndim) if brick else 1) + 3
        window = tuple(
            slice(max(int(c - reach), 0), min(int(c + reach) + 1, n))
            for c, n in zip(centre, shape, strict=True)
        )
        offsets = np.ix_(*(np.arange(w.start, w.stop) - c for w, c in zip(window, centre)))  # noqa: B905
        local = np.array([sum(map(np.multiply, row, offsets)) for row in frame])
        distance = np.abs(local).max(0) if brick else np.sqrt((local**2).sum(0))
        yield window, (radius - distance) / 1.5
