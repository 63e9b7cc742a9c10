"""What a camera does to a scene: photon noise, a mosaic, demosaicing, a tone curve and JPEG."""

import io
import math

import numpy as np
from PIL import Image
from scipy import ndimage

from .seeding import log_uniform

Rng = np.random.Generator

_GREEN_TAPS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4
_OTHER_TAPS = np.array([[1, 2, 1], [2, 4, 2], [1, 2, 1]], np.float32) / 4


def photograph(rng: Rng, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pictures of a random camera without noise and with it.

    All three arrays are `(3, height, width)`, from 0 to 1, behind a tone curve.
    """
    gamma, saturation = rng.uniform(1.8, 2.6), rng.uniform(1.0, 1.7)
    gains = np.array([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], np.float32)[:, None, None]
    raw = _saturated(scene.clip(0, 1) ** gamma, 1 / saturation) / gains
    # At white, a sensor counts from a hundred photons to some thousands.
    photon = log_uniform(rng, 7e-5, 9e-3)
    read_noise = photon * log_uniform(rng, 0.5, 4)
    noise = np.sqrt(photon * raw + read_noise**2) * rng.standard_normal(raw.shape, np.float32)
    sites, toe = _bayer_sites(rng, raw.shape[1:]), log_uniform(rng, 0.002, 0.02)

    def developed(counts: np.ndarray) -> np.ndarray:
        light = _saturated(_demosaiced(counts * gains, sites), saturation).clip(0, 1)
        return (light + toe) ** (1 / gamma) - toe ** (1 / gamma) * (1 - light)

    clean = developed(raw)
    # A camera's own noise reduction spares the edges, so here it smooths the noise alone.
    grain = developed(raw + noise) - clean
    grey = grain.mean(0)
    colour = _smoothed(grain - grey, log_uniform(rng, 0.4, 3.5)) * rng.uniform(0.5, 1.5)
    grey = _smoothed(grey, rng.uniform(0.1, 1.2))
    grey += rng.uniform(0, 1) ** 2 * (grey - _smoothed(grey, 1.5))  # sharpening
    noisy = ((clean + grey + colour).clip(0, 1) * 255).round().astype(np.uint8)
    if rng.random() < 0.6:
        file, subsampling = io.BytesIO(), int(rng.integers(3))
        quality = round(100 - log_uniform(rng, 1, 30))
        picture = Image.fromarray(np.moveaxis(noisy, 0, -1))
        picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
        noisy = np.moveaxis(np.asarray(Image.open(file)), -1, 0)
    return clean.clip(0, 1).astype(np.float32), noisy / np.float32(255)


def _bayer_sites(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    """Return where each colour is sampled."""
    rows, columns = ((np.arange(n) + rng.integers(2)) % 2 for n in shape)
    return rows[:, None] + columns == np.arange(3)[:, None, None]


def _demosaiced(colours: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Interpolate green, guided by the other colours' curvature, and then their excess over it."""
    samples = (colours * sites).sum(0)
    curvature = samples - sum(np.roll(samples, s, axis) for s in (-2, 2) for axis in (0, 1)) / 4
    green = ndimage.convolve(samples * sites[1], _GREEN_TAPS, mode="mirror")
    green = green + curvature * ~sites[1] / 2
    red, blue = (
        green + ndimage.convolve((samples - green) * sites[i], _OTHER_TAPS, mode="mirror")
        for i in (0, 2)
    )
    return np.stack([red, green, blue])


def _saturated(colours: np.ndarray, factor: float) -> np.ndarray:
    grey = colours.mean(0)
    return grey + factor * (colours - grey)


def _smoothed(array: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(array, width, axes=(-2, -1), radius=math.ceil(2.5 * width))
