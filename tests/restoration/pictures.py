"""Scenes, blurs and scores for the tests of `restore`, made without the package."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data


def photograph(height=64, width=64):
    """A grey picture from 0 to 255."""
    whole = data.astronaut().mean(2).reshape(256, 2, 256, 2).mean((1, 3))
    return whole[16 : 16 + height, 64 : 64 + width]


def colour_photograph(side=64):
    return data.astronaut().reshape(256, 2, 256, 2, 3).mean((1, 3))[16:, 64:][:side, :side]


def blocks(shape, seed=0):
    """Flat regions from 50 to 200, in any number of dimensions."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4, mode="wrap")
    return 50 + 75.0 * np.digitize(field, np.quantile(field, [0.35, 0.65]))


def stars(side=96, seed=0, faintest=3e3, brightest=3e4):
    """Stars 24 pixels apart, and their positions."""
    rng = np.random.default_rng(seed)
    places = [(y, x) for y in range(12, side, 24) for x in range(12, side, 24)]
    places = np.array(places) + rng.integers(-2, 3, (len(places), 2))
    scene = np.zeros((side, side))
    scene[tuple(places.T)] = np.geomspace(faintest, brightest, len(places))
    return scene, places


def page(size=13, is_bitmap=False, shape=(96, 128)):
    """Black print on white paper, with the rules of a table."""
    sheet = Image.new("L", shape[::-1], 255)
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "1" if is_bitmap else "L"
    for top in range(3, shape[0], 2 * size):
        pen.text((3, top), "Hill 17.5; lilt - EFT_4, i.e. Ill", 0, ImageFont.load_default(size))
    sheet = np.array(sheet, float)
    sheet[2 * size - 3], sheet[:, 90] = 0, 0
    return sheet


def clouds(shape, width=4, seed=0):
    """A smooth scene with a mean near 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return np.exp(0.4 * field / field.std())


def disk(radius):
    inside = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) <= radius
    return inside / inside.sum()


def gaussian(*sigmas):
    axes = np.ix_(*(np.arange(-int(3.5 * s), int(3.5 * s) + 1) / s for s in sigmas))
    psf = np.exp(-sum(axis**2 for axis in axes) / 2)
    return psf / psf.sum()


def blurred(scene, psf, mode="reflect"):
    return ndimage.convolve(scene, psf / psf.sum(), mode=mode)


def noisy(scene, sigma, seed=0):
    return (scene + np.random.default_rng(seed).normal(0, sigma, scene.shape)).astype(np.float32)


def counted(scene, seed=0):
    return np.random.default_rng(seed).poisson(scene).astype(np.float32)


def psnr(estimate, clean):
    return 10 * np.log10(255**2 / np.mean((np.asarray(estimate) - clean) ** 2))
