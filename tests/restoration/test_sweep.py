"""Random scenes, blurs, detectors and faults, restored with no option."""

import numpy as np
from skimage import data

import unrolled_prox as up
from tests.restoration.pictures import blurred, clouds, disk, gaussian, page, psnr

SIDE, COUNT = 80, 24


def draw(number):
    rng = np.random.default_rng([7, number])
    kind = ("photograph", "texture", "print", "cells")[number % 4]
    if kind == "print":
        scene = page(int(rng.integers(10, 20)), rng.random() < 0.5)[:SIDE, :SIDE] * 0.8 + 25
    elif kind == "cells":
        scene = clouds((SIDE, SIDE), rng.uniform(2, 6), number) * 10 ** rng.uniform(-1, 2)
    else:
        names = ["coins", "moon", "camera"] if kind == "photograph" else ["brick", "gravel"]
        whole = getattr(data, rng.choice(names))()
        top, left = rng.integers(200, size=2)
        scene = whole[top : top + SIDE, left : left + SIDE].astype(float)
    psf = [None, gaussian(1.3, 1.3), disk(2)][rng.integers(3)]
    light = scene if psf is None else blurred(scene, psf)
    faultless = rng.poisson(light) if kind == "cells" else rng.normal(light, rng.uniform(4, 15))
    observed, fault = faultless.astype(np.float32), rng.integers(4)
    if fault < 2:
        observed[tuple(rng.integers(SIDE, size=(2, 4)))] = (np.nan, 5 * observed.max() + 99)[fault]
    return observed, psf, faultless, scene


def test_none_is_harmed_and_none_loses_light():
    gains, lights = [], []
    for observed, psf, faultless, scene in map(draw, range(COUNT)):
        result = up.restore(observed, psf)
        gains.append(psnr(result, scene) - psnr(faultless, scene))
        lights.append(result.sum() / faultless.sum())
    assert min(gains) > -0.5, np.round(gains, 1)
    assert np.median(gains) > 3
    np.testing.assert_allclose(lights, 1, atol=0.02)
