"""What the noise reader's detectors are pointed at, as `(colour, row, column)` light."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

from unrolled_prox.training.scenes import random_scene
from unrolled_prox.training.seeding import log_uniform

Rng = np.random.Generator


def photograph(rng: Rng, pictures: list[np.ndarray], side: int) -> np.ndarray:
    """A part of a picture: as it is, shrunk to denser detail, or enlarged and so soft."""
    picture = pictures[rng.integers(len(pictures))]
    zoom = rng.choice([1, rng.uniform(0.4, 0.95), log_uniform(rng, 1, 5)], p=[0.35, 0.4, 0.25])
    cut = min(round(side / zoom), *picture.shape[:2])
    corners = rng.integers(np.array(picture.shape[:2]) - cut + 1, size=(rng.choice([1, 1, 6]), 2))
    parts = [picture[top : top + cut, left : left + cut] for top, left in corners]
    # The part whose calmest places are the busiest is all texture, which is the hard kind.
    part = max(parts, key=lambda p: np.quantile(abs(np.diff(p[::4, :, 1].astype(int))), 0.3))
    part = np.rot90(part, rng.integers(4))
    colours = [Image.fromarray(c.astype("f4")) for c in np.moveaxis(part, -1, 0)]
    method = rng.choice([Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
    return np.stack([c.resize((side, side), method) for c in colours]).clip(0, 255) / 255


def field(rng: Rng, side: int, slope: float, scale: float = 1e3, stretch: float = 1) -> np.ndarray:
    """A Gaussian field of unit variance, whose power falls as f^(−slope) above 1 / `scale`."""
    down, across, turn = fft.fftfreq(side)[:, None], fft.rfftfreq(side), rng.uniform(0, np.pi)
    along = (down * np.cos(turn) + across * np.sin(turn)) * stretch
    squared = along**2 + (down * np.sin(turn) - across * np.cos(turn)) ** 2
    spectrum = fft.rfft2(rng.standard_normal((side, side))) * (squared + scale**-2) ** (-slope / 4)
    values = fft.irfft2(spectrum, (side, side))
    return (values - values.mean()) / values.std()


def texture(rng: Rng, side: int) -> np.ndarray:
    """Detail that fills the frame: rough surfaces, pebbles, blades, or a weave."""
    kind = rng.integers(4)
    stretch = rng.choice([1, log_uniform(rng, 1, 5)])
    grain = field(rng, side, rng.uniform(1.8, 4.5), log_uniform(rng, 8, 200), stretch)
    if kind == 0:
        scene = np.tanh(grain * log_uniform(rng, 0.2, 2) + rng.normal(0, 0.5))
    elif kind == 3:
        rows, columns = np.indices((side, side)) + log_uniform(rng, 0.05, 6) * field(rng, side, 5)
        waves = rng.normal(0, 0.9, (rng.integers(1, 4), 2)) * (rng.random(2) < 0.85)
        scene = sum(np.sin(a * rows + b * columns + rng.uniform(0, 6)) for a, b in waves)
        scene = np.tanh(scene * log_uniform(rng, 0.3, 3)) * np.exp(0.3 * field(rng, side, 4))
    else:
        sheet, size = Image.new("L", (2 * side, 2 * side), 60), log_uniform(rng, 5, 28)
        pen, count = ImageDraw.Draw(sheet), min(int(8 * (side / size) ** 2) + 1, 1500)
        places, spans = rng.uniform(0, 2 * side, (count, 2)), rng.lognormal(0, 0.4, (count, 2))
        turns, tones = rng.normal(1, log_uniform(rng, 0.1, 3), count), rng.integers(20, 255, count)
        for (x, y), (a, b), turn, tone in zip(
            places, size * spans, turns, tones.tolist(), strict=True
        ):
            if kind == 1:
                pen.ellipse([x - a / 2, y - b / 2, x + a / 2, y + b / 2], tone, tone // 3)
            else:
                end = x + 4 * a * np.cos(turn), y + 4 * a * np.sin(turn)
                pen.line([x, y, *end], tone, 1 + int(b / 5))
        scene = np.asarray(sheet.reduce(2), float)
        scene = ndimage.gaussian_filter(scene, rng.uniform(0, 0.8))
    scene = scene / (scene.std() + 1e-9) + log_uniform(rng, 0.02, 0.7) * grain
    return _tinted(rng, (scene - scene.min()) / np.ptp(scene) * rng.uniform(0.3, 1))


def sheet_of_print(rng: Rng, side: int) -> np.ndarray:
    """Text of any size, with rules, bars and panels, dark on light or light on dark."""
    sheet, size = Image.new("L", (side, side)), int(log_uniform(rng, 8, 40))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(size)
    pen.fontmode = rng.choice(["1", "L", "L"])
    letters = list(string.ascii_letters + string.digits + " " * 12 + ".,:;-=")
    for top in np.arange(-rng.random() * size, side, size * rng.uniform(1, 2.5)):
        line = "".join(rng.choice(letters, int(2.2 * side / size * rng.uniform(0.5, 1.2))))
        pen.text((rng.uniform(-5, side / 6), top), line, 255, font)
    ink = np.array(sheet, float) / 255
    for _ in range(rng.choice([0, 0, 3, 10])):
        ink, at = ink.T, rng.integers(side)
        ink[at : at + rng.integers(1, 4)] = 1
    for _ in range(rng.choice([0, 0, 1, 2])):
        ink, (top, left), width = ink.T, rng.integers(side, size=2), rng.integers(1, 6)
        bars = (rng.random(side) < rng.choice([0.5, 0.5, 0, 1])).repeat(width)[left:side]
        ink[top : top + rng.integers(10, side + 10), left:] = bars
    ink = ndimage.gaussian_filter(ink, rng.choice([0, 0, rng.uniform(0.3, 1)]))
    dark, light = rng.choice([0, rng.uniform(0, 0.3)]), rng.choice([1, rng.uniform(0.6, 1)])
    grey = dark + (light - dark) * (ink if rng.random() < 0.15 else 1 - ink)
    return _tinted(rng, grey) if rng.random() < 0.25 else np.stack([grey] * 3)


def specimen(rng: Rng, side: int) -> np.ndarray:
    """Fluorescence: cells, fibres or puncta, on or without a mottled cytoplasm."""
    scene = np.zeros((side, side))
    if has_bodies := rng.random() < 0.7:
        family = {"cells": 2.0, "filaments": 2.0, "points": 1.0}
        scene += random_scene(rng, (side, side), family).numpy()
    if not has_bodies or rng.random() < 0.5:
        mottle = field(rng, side, rng.uniform(2.5, 5), log_uniform(rng, 10, 200))
        scene += log_uniform(rng, 0.01, 1) * np.exp(rng.uniform(0.05, 0.9) * mottle)
    scene = ndimage.gaussian_filter(scene, log_uniform(rng, 0.3, 3))
    return _tinted(rng, scene / scene.max())


def sky(rng: Rng, side: int) -> np.ndarray:
    """Stars over five decades of flux, few or crowded, with or without a glow, on a sky of 1."""
    count = 1 + rng.poisson(side**2 * log_uniform(rng, 2e-4, 8e-2))
    scene, unit = np.zeros((side, side)), log_uniform(rng, 0.005, 3)
    fluxes = 10 * (rng.random(count) + 1e-4) ** -rng.uniform(0.7, 2.5)
    np.add.at(scene, tuple(rng.integers(side, size=(2, count))), fluxes.clip(None, 3e5))
    scene = ndimage.gaussian_filter(scene, rng.uniform(0.45, 1.3))
    if rng.random() < 0.5:
        glow = field(rng, side, rng.uniform(2.8, 5))
        scene += log_uniform(rng, 0.3, 60) * np.exp(rng.uniform(0.2, 1.5) * glow)
    return np.stack([1 + unit * scene] * 3)


def _tinted(rng: Rng, grey: np.ndarray) -> np.ndarray:
    gains = rng.uniform(1 - rng.random(), 1, (3, 1, 1))
    return grey * gains / gains.max()
