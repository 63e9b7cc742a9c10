"""Simulated telescopes and microscopes, which share no code with the package."""

import numpy as np
from scipy import signal


def moffat(fwhm):
    return lambda y, x: (1 + (x * x + y * y) * 4 * (2 ** (1 / 3) - 1) / fwhm**2) ** -3


def star(profile, dy=0.0, dx=0.0):
    """A 41 x 41 image of unit sum, in which each pixel gathers the light on its area."""
    fine = (np.arange(123) - 61) / 3
    image = profile(fine[:, None] - dy, fine - dx).reshape(41, 3, 41, 3).sum((1, 3))
    return image / image.sum()


def sky(profile, stars=25, galaxies=0, rays=0, fluxes=(3, 5.5), seed=0, side=160):
    """Stars, galaxies, cosmic rays and hot pixels, with photon noise on a tilted sky."""
    rng = np.random.default_rng(seed)
    frame, (y, x) = np.zeros((side + 40,) * 2), np.mgrid[:side, :side]
    for row, column in rng.integers(0, side, (stars, 2)):
        flux = 10 ** rng.uniform(*fluxes)
        frame[row : row + 41, column : column + 41] += flux * star(profile, *rng.random(2) - 0.5)
    scene = np.zeros((side, side))
    for row, column in rng.uniform(0, side, (galaxies, 2)):
        turned = (y - row + 1j * (x - column)) * np.exp(1j * rng.uniform(0, 3))
        light = np.exp(-np.hypot(turned.real, turned.imag * rng.uniform(1, 3)) / rng.uniform(1, 4))
        scene += 10 ** rng.uniform(3.5, 5.5) * light / light.sum()
    frame = frame[20:-20, 20:-20] + signal.fftconvolve(scene, star(profile), "same").clip(0)
    frame = rng.poisson(frame + 200 + 0.1 * x).astype(float)
    for row, column, height, width in rng.integers(1, [side, side, 3, 6], (rays, 4)):
        frame[row : row + height, column : column + width] += 10 ** rng.uniform(2.5, 4.5)
    return frame


def coma(y, x):
    """The profile at a place from −1 to 1 along each axis: its tail points outwards."""
    steps = np.linspace(0, 1, 6)
    return lambda v, u: sum(
        moffat(2.2)(v - 4 * y * (t - 0.3), u - 4 * x * (t - 0.3)) * (1.2 - t) for t in steps
    )


def field_of_stars(profile_at, side=200, seed=0):
    """About 80 stars, each with the profile of its own place, and no two together."""
    rng, frame = np.random.default_rng(seed), np.zeros((side + 40,) * 2)
    for place in np.mgrid[12 : side - 8 : 22, 12 : side - 8 : 22].reshape(2, -1).T:
        row, column = place + rng.integers(-3, 4, 2)
        profile = profile_at(2 * row / (side - 1) - 1, 2 * column / (side - 1) - 1)
        image = star(profile, *rng.random(2) - 0.5)
        frame[row : row + 41, column : column + 41] += 10 ** rng.uniform(4.3, 5.3) * image
    return rng.poisson(frame[20:-20, 20:-20] + 200).astype(np.float32)


def scalar_psf(shape, centre, voxel=(0.25, 0.1), na=1.0, nm=520, index=1.515, path=None):
    """A point at `centre`, by the Fourier transform of a scalar pupil. `path(ρ)` is in µm."""
    k = np.fft.fftfreq(128, voxel[1])
    rho = np.hypot(k[:, None], k) * nm / 1000
    tilt = (k[:, None] * centre[1] + k * centre[2]) * voxel[1] * nm / 1000
    z = (np.arange(shape[0]) - centre[0])[:, None, None] * voxel[0]
    delay = (path(rho.clip(0, na)) if path else 0) - z * np.sqrt((index**2 - rho**2).clip(0)) - tilt
    field = np.fft.ifft2((rho <= na) * np.exp(2j * np.pi * delay * 1000 / nm))
    return np.abs(field[:, : shape[1], : shape[2]]) ** 2


def beads(centres, power=1, peak=4000, offset=100, shape=(21, 72, 72)):
    """A raw widefield stack, or a confocal one for power 2, and its PSF."""
    rng = np.random.default_rng(0)
    psf = scalar_psf((21, 49, 49), (10, 24, 24)) ** power
    light = sum(scalar_psf(shape, centre) ** power for centre in centres) + np.zeros(shape)
    raw = rng.poisson(light * peak / psf.max()) + rng.normal(offset, offset / 50, shape)
    return raw.round(), psf / psf.sum()


def error(found, truth):
    """The relative distance of two centred PSFs of any odd sizes."""
    shape = np.maximum(found.shape, truth.shape)
    found, truth = (np.pad(a, np.transpose([(shape - a.shape) // 2] * 2)) for a in (found, truth))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
