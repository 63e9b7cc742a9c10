"""A simulator of scenes, lenses and detectors, which says what noise it added."""

import io
from typing import NamedTuple

import numpy as np
import subjects
from PIL import Image
from scipy import ndimage, signal

from unrolled_prox.psf.random_shapes import random_kernel
from unrolled_prox.training.camera import photograph
from unrolled_prox.training.seeding import log_uniform

Rng = np.random.Generator

SUBJECTS = {"photograph": 45, "texture": 15, "sheet_of_print": 13, "specimen": 16, "sky": 11}
# The odds of each detector, for pictures and for the light that science counts.
_FOR_PICTURES = {"even": 52, "counter": 12, "camera": 24, "jpeg": 6, "curve": 6}
_FOR_LIGHT = {"even": 25, "counter": 75}
_KERNELS = {"shake": 4, "line": 1, "gaussian": 6, "moffat": 3, "airy": 1, "disk": 3, "box": 1}


class Frame(NamedTuple):
    """Arrays of shape `(colour, row, column)`, with one colour or three.

    Attributes:
        observed: What the detector gives.
        valid: Where its pixels count, `(row, column)`.
        psf: The blur that the user states, if any.
        noise: What was added, before any clipping and without stripes or faults.
        variance: That noise's at each pixel; None if only `noise` itself can tell.
        is_white: Whether it is independent from pixel to pixel.
        grows: Whether it grows with the light; None if only `noise` can tell.
        stripes: The variance of the columns' offsets and of the rows'.
    """

    observed: np.ndarray
    valid: np.ndarray | None
    psf: np.ndarray | None
    noise: np.ndarray
    variance: np.ndarray | None
    is_white: bool
    grows: bool | None
    stripes: tuple[float, float] = (0.0, 0.0)


def draw(rng: Rng, pictures: list[np.ndarray]) -> Frame:
    """Return a random frame. `pictures` are clean 8-bit photographs, with their colours last."""
    side = int(rng.choice([rng.integers(24, 64), rng.integers(64, 128), 176], p=[0.14, 0.76, 0.1]))
    subject = _one_of(rng, SUBJECTS)
    is_light = subject in ("specimen", "sky")
    detector = _one_of(rng, _FOR_LIGHT if is_light else _FOR_PICTURES)
    psf = None
    if rng.random() < (0.2 if detector == "camera" else 0.55):
        psf = random_kernel(rng, (3, 19), _KERNELS).numpy().astype(float)
    whole = side + 18 * (psf is not None)
    arguments = (pictures, whole) if subject == "photograph" else (whole,)
    light = getattr(subjects, subject)(rng, *arguments).clip(0)
    if subject in ("photograph", "texture") and detector == "even" and rng.random() < 0.5:
        light = (light + _grain(rng, whole)).clip(0)
    is_colour = rng.random() < {"camera": 0.85, "jpeg": 0.7}.get(detector, 0.15)
    light = light if is_colour or detector == "camera" else light.mean(0, keepdims=True)
    if psf is not None:
        light = signal.fftconvolve(light, psf[None], "valid").clip(0)
        psf = _as_stated(rng, psf)
    if not is_light and rng.random() < 0.25:  # dim, or overexposed
        light = light * log_uniform(rng, 0.15, 1.7)

    if not is_light and rng.random() < (0.2 if subject == "sheet_of_print" else 0.04):
        frame, psf = _drawn(rng, light), None
    elif detector == "counter":
        frame = _counted(rng, light, subject == "sky")
    elif detector == "camera":
        clean, noisy = photograph(rng, light.astype("f4"))
        if rng.random() < 0.5:
            noisy = _spared_at_edges(rng, clean, noisy)
        if not is_colour:
            clean, noisy = (colours.mean(0, keepdims=True) for colours in (clean, noisy))
        frame = Frame(noisy, None, None, noisy - clean, None, False, None)
    else:
        frame = _even(rng, light, detector, is_light)
    return _with_faults(rng, frame._replace(psf=psf))


def _grain(rng: Rng, side: int) -> np.ndarray:
    """A surface's own grain. It is scene, and the reason to do less when noise is as faint."""
    grain = ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(0, 0.6))
    return grain * log_uniform(rng, 0.004, 0.02) / grain.std()


def _spared_at_edges(rng: Rng, clean: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """A camera's own noise reduction quietens the plain parts, where noise is easiest to read."""
    noise = noisy - clean
    busy = ndimage.gaussian_filter(np.hypot(*np.gradient(clean.mean(0))), rng.uniform(1, 4))
    share = busy / (busy + rng.uniform(0.3, 2) * noise.std() + 1e-6)
    quiet = rng.uniform(0.3, 0.8)
    return ((clean + noise * (quiet + (1.5 - quiet) * share)).clip(0, 1) * 255).round() / 255


def _as_stated(rng: Rng, psf: np.ndarray) -> np.ndarray | None:
    """Return the PSF as a user gives it: right, too wide, too narrow, or not at all."""
    chance = rng.random()
    if chance < 0.15:
        return None
    if chance < 0.3:
        centre, factor = np.full(2, len(psf) // 2), log_uniform(rng, 0.7, 1.3)
        psf = ndimage.affine_transform(psf, [factor] * 2, centre * (1 - factor), order=1)
    return psf / psf.sum()


def _drawn(rng: Rng, light: np.ndarray) -> Frame:
    """A picture that no detector took: line art, or a few flat tones, without any noise."""
    tones = rng.choice([1, 1, rng.integers(2, 8), 255])
    if tones < 255 and rng.random() < 0.5:
        light = ndimage.gaussian_filter(light, log_uniform(rng, 0.5, 4), axes=(1, 2))
    drawing = ((light - light.min()) / (np.ptp(light) + 1e-9) * tones).round() / tones
    if rng.random() < 0.25:  # with smooth edges
        drawing = (255 * ndimage.gaussian_filter(drawing, 0.5, axes=(1, 2))).round() / 255
    rounding = np.full(light.shape, 1 / 255**2 / 12)
    return Frame(drawing, None, None, np.zeros(light.shape), rounding, True, False)


def _even(rng: Rng, light: np.ndarray, detector: str, is_light: bool) -> Frame:
    """Add noise of one level. It may then be rounded, clipped, compressed or linearised."""
    sigma = log_uniform(rng, 0.002, 0.16) if rng.random() < 0.85 else log_uniform(rng, 1e-4, 1)
    if is_light:
        sigma = float(np.quantile(light, 0.9) - light.min() + 1e-3) * log_uniform(rng, 0.003, 4)
    sigma = min(sigma, 0.03) if detector != "even" else sigma
    noise = rng.laplace(size=light.shape) if rng.random() < 0.06 else rng.normal(size=light.shape)
    is_white = rng.random() > 0.25
    noise = noise if is_white else _correlated(rng, noise)
    noise = noise * sigma / noise.std()
    observed, variance = light + noise, np.full(light.shape, sigma**2)
    stripes = _stripes(rng, observed, sigma) if detector == "even" else (0.0, 0.0)
    if detector != "even" or (not is_light and sigma < 0.2 and rng.random() < 0.55):
        rounding = (255 * observed).round() / 255 - observed
        observed, noise = (observed + rounding).clip(0, 1), noise + rounding
        variance = variance + rounding.var()
    if detector == "jpeg":
        file, pixels = io.BytesIO(), (255 * np.moveaxis(observed, 0, -1).squeeze()).round()
        Image.fromarray(pixels.astype("u1")).save(file, "JPEG", quality=int(rng.integers(40, 98)))
        observed = np.moveaxis(np.atleast_3d(Image.open(file)), -1, 0) / 255
        return Frame(observed, None, None, observed - light.clip(0, 1), None, False, False)
    if detector == "curve":
        slope = 2.4 * (light.clip(0, 1) + 0.055) ** 1.4
        linear = (observed + 0.055) ** 2.4
        return Frame(linear, None, None, noise * slope, variance * slope**2, is_white, True)
    return Frame(observed, None, None, noise, variance, is_white, False, stripes)


def _counted(rng: Rng, light: np.ndarray, is_sky: bool) -> Frame:
    """Count photons: bare, or by a camera with its gain, read noise, offset and full well."""
    photons = log_uniform(rng, 0.3, 1e4) if is_sky else log_uniform(rng, 0.005, 3000)
    light = light * photons / (1 if is_sky else light.mean() + 1e-6)
    counts = rng.poisson(light).astype(float)
    read_noise = log_uniform(rng, 0.3, 8) if rng.random() < 0.55 else 0.0
    noise = counts - light + rng.normal(0, read_noise, light.shape)
    variance, is_white = light + read_noise**2, rng.random() > 0.12
    if photons < 1 and not read_noise:  # The law is read at the counts, which are far from smooth.
        variance, is_white = counts.copy(), True
    if not is_white:  # resampled
        smooth = _correlated(rng, noise)
        noise, variance = smooth, variance * smooth.var() / (noise.var() + 1e-12)
    observed = light + noise if read_noise or not is_white else counts
    sigma = float(np.sqrt(np.median(variance) + 0.05))
    stripes = _stripes(rng, observed, sigma)
    if read_noise and rng.random() < 0.7:
        step = min(log_uniform(rng, 0.1, 4), 2 * np.sqrt(variance.min()))
        observed, variance = (observed / step).round() * step, variance + step**2 / 12
    if rng.random() < 0.1:
        observed = observed.clip(None, np.quantile(observed, 1 - log_uniform(rng, 1e-3, 0.1)))
    return Frame(observed, None, None, noise, variance, is_white, True, stripes)


def _correlated(rng: Rng, white: np.ndarray) -> np.ndarray:
    """Smooth noise, as optics before a sensor, resampling, drizzling and demosaicing do."""
    kind, axes = rng.integers(4), (1, 2)
    if kind == 0:
        taps = np.convolve(*([share, 1 - share] for share in rng.uniform(0, 0.5, 2) * [1, 0.7]))
        return ndimage.convolve(white, np.outer(taps, taps)[None])
    smooth = ndimage.gaussian_filter(white, log_uniform(rng, 0.45, 1.5), axes=axes)
    return smooth + (kind == 1) * log_uniform(rng, 0.02, 0.4) * white[:, ::-1, ::-1]


def _stripes(rng: Rng, observed: np.ndarray, sigma: float) -> tuple[float, float]:
    """Add offsets to the columns, the rows, both, or mostly neither. Return their variances."""
    levels = [sigma * log_uniform(rng, 0.2, 2) * (rng.random() < 0.07) for _ in range(2)]
    observed += rng.normal(0, levels[0], (len(observed), 1, observed.shape[2]))
    observed += rng.normal(0, levels[1], (len(observed), observed.shape[1], 1))
    return levels[0] ** 2, levels[1] ** 2


def _with_faults(rng: Rng, frame: Frame) -> Frame:
    """Add impulses that nobody has found yet, and holes that somebody has."""
    observed, shape, valid = frame.observed, frame.observed.shape[1:], None
    if rng.random() < 0.1:
        low, high = observed.min(), observed.max()
        struck = rng.random(shape) < log_uniform(rng, 2e-4, 0.06)
        pepper = rng.random(shape) < rng.choice([0, 0.5, 1])
        high += (high - low) * rng.choice([0, log_uniform(rng, 0.1, 100)])
        observed = np.where(struck, np.where(pepper, low, high), observed)
    if rng.random() < 0.15:
        valid = rng.random(shape) > log_uniform(rng, 0.002, 0.65)
        valid[: rng.integers(len(valid) // 3)] = False
    return frame._replace(observed=observed, valid=valid)


def _one_of(rng: Rng, odds: dict[str, int]) -> str:
    chances = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]
