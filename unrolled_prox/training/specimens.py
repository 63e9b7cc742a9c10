"""Simulated skies and specimens, seen through optics that are not quite what their PSF says."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from .scenes import FAMILIES, Rng, Shape
from .seeding import log_uniform

# A sky is judged with its stars this many pixels wide, as a point may lie between pixels.
_STAR_WIDTH = 2.0
_SKY_SIDE, _STAR_REACH = 80, 12
# How often a specimen has each family of details, or none.
_DETAILS = {"": 0.3, "points": 0.25, "filaments": 0.3, "cells": 0.15}


class Simulation(NamedTuple):
    """An observation, and what `restore` should make of it.

    Attributes:
        observed: In a camera's units.
        psf: What the user would believe it is.
        options: For `restore`.
        truth: In the same units.
        zero: The value of the empty sky, or of no light.
        knee: Above this much light, an error counts in proportion to the light.
    """

    observed: np.ndarray
    psf: np.ndarray | None
    options: dict[str, Any]
    truth: np.ndarray
    zero: float
    knee: float


def sky(rng: Rng) -> Simulation:
    """Stars and small galaxies, most often on clouds with dark lanes."""
    side, level = _SKY_SIDE + 2 * _STAR_REACH, log_uniform(rng, 10, 5000)
    y, x = np.mgrid[:side, :side]
    scene = np.zeros((side, side))
    if rng.random() < 0.65:
        clouds = np.exp(rng.uniform(0.3, 1) * _fractal(rng, scene.shape, rng.uniform(1.7, 2.6)))
        lanes = np.exp(-rng.uniform(0, 1) * np.exp(-((4 * _fractal(rng, scene.shape, 3)) ** 2)))
        scene += log_uniform(rng, 1, 100) * clouds * lanes
    for row, column in rng.uniform(0, side, (rng.integers(6), 2)):
        radius = np.hypot(y - row, rng.uniform(1, 2) * (x - column)) / rng.uniform(1.5, 5)
        scene += log_uniform(rng, 1, 50) * np.exp(-np.hypot(radius, 0.4))
    count, sigma = round(log_uniform(rng, 4, 300)), _STAR_WIDTH / math.sqrt(8 * math.log(2))
    fluxes = 10 / (rng.random(count) + 1e-9) ** rng.uniform(1, 1 + 6 / math.log(count + 4))
    rows, columns = (
        _bell(np.arange(side) - at, sigma) for at in rng.uniform(0, side, (2, count, 1))
    )
    scene = level + math.sqrt(level) * (scene + (fluxes.clip(0, 2e5)[:, None] * rows).T @ columns)
    inner, beam = np.s_[_STAR_REACH:-_STAR_REACH, _STAR_REACH:-_STAR_REACH], np.arange(-3, 4)
    believed, actual = _seeing(rng)
    light = signal.fftconvolve(scene, actual, "valid")
    if rng.random() < 0.1:
        return Simulation(rng.poisson(light), None, {}, light, level, 3 * math.sqrt(level))
    psf = signal.convolve(believed, np.outer(*[_bell(beam, sigma)] * 2), "same", "direct")
    options = {"resolution": _STAR_WIDTH}
    return Simulation(rng.poisson(light), psf, options, scene[inner], level, 3 * math.sqrt(level))


def confocal(rng: Rng) -> Simulation:
    """A confocal stack. One in four is sampled far more finely across than it need be."""
    dxy = rng.uniform(0.025, 0.05) if rng.random() < 1 / 4 else rng.uniform(0.07, 0.15)
    voxel = (rng.uniform(0.12, 0.32), dxy, dxy)
    size = (9, 2 * math.ceil(0.4 / dxy) + 1)
    return _specimen(rng, (14, 40, 40), voxel, size, 2, log_uniform(rng, 10, 2000))


def puncta(rng: Rng) -> Simulation:
    """A confocal stack of a cell with a few far brighter points, judged on the cell's scale."""
    voxel, shape = (rng.uniform(0.12, 0.25), *[rng.uniform(0.045, 0.1)] * 2), (12, 32, 32)
    psf = _lens(9, 17, voxel, rng.uniform(1.1, 1.42), 0) ** 2
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    cell = np.pad(np.exp(0.15 * texture / texture.std())[:, 3:-3, 3:-3], [(0, 0), (3, 3), (3, 3)])
    places = tuple(rng.integers((3, 7, 7), (9, 25, 25), (rng.integers(1, 6), 3)).T)
    cell[places] += np.exp(rng.uniform(3.5, 7, len(places[0])))
    level = log_uniform(rng, 10, 1000)
    truth = level * ndimage.gaussian_filter(cell + 0.03, 0.5)
    light = ndimage.convolve(truth, psf / psf.sum())
    return Simulation(rng.poisson(light), psf, {"spacing": voxel}, truth, 0, level)


def widefield(rng: Rng) -> Simulation:
    """A wide-field stack, with haze from beyond its faces. One in four has coarse voxels."""
    coarseness = rng.uniform(1.5, 3) if rng.random() < 1 / 4 else 1
    voxel = tuple(coarseness * np.repeat(rng.uniform((0.15, 0.08), (0.3, 0.13)), (1, 2)))
    return _specimen(rng, (18, 36, 36), voxel, (25, 33), 1, log_uniform(rng, 50, 8000))


def section(rng: Rng) -> Simulation:
    """A thin specimen, in two dimensions."""
    voxel = (rng.uniform(0.05, 0.12),) * 2
    return _specimen(rng, (80, 80), voxel, (1, 25), 1, log_uniform(rng, 30, 5000))


KINDS: dict[str, Callable[[Rng], Simulation]] = {
    kind.__name__: kind for kind in (sky, confocal, puncta, widefield, section)
}


def _specimen(
    rng: Rng, shape: Shape, voxel: tuple[float, ...], size: tuple[int, int], power: int, peak: float
) -> Simulation:
    """Image tissue with photon and read noise, by a lens whose PSF is raised to a `power`."""
    na, aberrations = rng.uniform(1.1, 1.42), (0, rng.normal(0, 0.25))
    believed, actual = (_lens(*size, voxel, na, each).squeeze() ** power for each in aberrations)
    rims = (4, 10, 10)[-len(shape) :]
    scene = _tissue(rng, tuple(n + 2 * rim for n, rim in zip(shape, rims, strict=True)), voxel)
    inner = tuple(slice(rim, -rim) for rim in rims)
    light = signal.fftconvolve(scene, actual / actual.sum(), "same")[inner].clip(0)
    gain, scale = rng.uniform(1, 4), peak / light.max()
    observed = gain * rng.poisson(scale * light) + rng.normal(100, rng.uniform(1, 5), shape)
    truth = gain * scale * scene[inner]
    return Simulation(observed, believed, {"spacing": voxel}, truth + 100, 100, 20 * truth.std())


def _tissue(rng: Rng, shape: Shape, voxel: tuple[float, ...]) -> np.ndarray:
    """Return a textured body with holes, often with fibres, puncta or small cells in it."""
    per_micron = 1 / np.array(voxel)

    def field(microns: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=shape), microns * per_micron, truncate=3)
        return (values - values.mean()) / values.std()

    places = np.ix_(*(np.linspace(-1, 1, n) / rng.uniform(0.3, 0.9) for n in shape))
    radius = sum(place**2 for place in places)
    scene = (radius + 0.1 * field(0.6) < 1) * (field(0.4) > -1.2)
    scene = scene * np.exp(rng.uniform(0.15, 0.5) * field(rng.uniform(0.1, 0.35)))
    family = str(rng.choice(list(_DETAILS), p=list(_DETAILS.values())))
    if family:
        # Details are drawn on cubic voxels, as far as that is quick, and binned into planes.
        parts = min(round(voxel[0] / voxel[-1]), 3)
        details = FAMILIES[family](rng, (parts * shape[0], *shape[1:]))
        details = details.reshape(shape[0], parts, *shape[1:]).mean(1)
        details = details * (radius < rng.uniform(1, 3)) / (details.max() + 1e-9)
        scene = scene * log_uniform(rng, 5e-4, 5e-2) + details
    softness = (rng.uniform(0.03, 0.11) * per_micron).clip(0.3, None)
    return ndimage.gaussian_filter(scene + 1e-4, softness)


def _lens(
    planes: int, side: int, voxel: tuple[float, ...], na: float, aberration: float
) -> np.ndarray:
    """Return the scalar PSF of an objective in oil, at 550 nm. Lengths are in µm."""
    parts = math.ceil(voxel[-1] / 0.18)  # The grid must hold the whole pupil.
    squared = np.add.outer(*[np.fft.fftfreq(96 * parts, voxel[-1] / parts) ** 2] * 2)
    radius = squared / (na / 0.55) ** 2
    depth = voxel[0] * (np.arange(planes) - planes // 2)[:, None, None]
    phase = 2 * np.pi * depth * np.sqrt(((1.51 / 0.55) ** 2 - squared).clip(0))
    pupil = (radius <= 1) * np.exp(1j * (phase + 6 * aberration * radius * (radius - 1)))
    kept = parts * (np.arange(side) - side // 2)
    return abs(np.fft.ifft2(pupil)[:, kept][:, :, kept]) ** 2


def _seeing(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Return a Moffat profile, and the true one: often of another width, with speckled wings."""
    y, x = np.mgrid[-_STAR_REACH : _STAR_REACH + 1, -_STAR_REACH : _STAR_REACH + 1]
    width, beta = rng.uniform(1.5, 4.5), rng.uniform(2.2, 5)
    error = log_uniform(rng, 0.005, 0.06) * (rng.random() < 0.4)

    def moffat(error: float) -> np.ndarray:
        tall, wide, tail = np.exp(error * rng.normal(size=3) * (1, 1, 3))
        squared = ((y / tall) ** 2 + (x / wide) ** 2) / width**2
        profile = (1 + 4 * (2 ** (1 / (beta * tail)) - 1) * squared) ** -(beta * tail)
        profile *= np.exp(5 * error * squared / (2 + squared) * rng.normal(size=y.shape))
        return profile / profile.sum()

    return moffat(0), moffat(error)


def _fractal(rng: Rng, shape: Shape, slope: float) -> np.ndarray:
    """Return noise of unit variance, whose amplitude falls as this power of the frequency."""
    frequency = np.hypot(*np.ix_(*map(np.fft.fftfreq, shape))) + 1 / shape[0]
    spectrum = np.fft.fft2(rng.normal(size=shape)) * np.exp(-((5 * frequency) ** 2))
    field = np.fft.ifft2(spectrum / frequency**slope).real
    return (field - field.mean()) / field.std()


def _bell(distances: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-((distances / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
