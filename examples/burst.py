"""Fuse a handheld burst: eight noisy frames that have moved, one of them with a bird in it."""

import numpy as np
import pywt.data
from scipy import ndimage

import unrolled_prox as up

rng = np.random.default_rng(0)
scene, inside = pywt.data.camera()[60:220, 180:340].astype(float), np.s_[16:-16, 16:-16]
shifts = [(0, 0), *rng.uniform(-4, 4, (7, 2))]
frames = np.stack([ndimage.shift(scene, shift)[inside] for shift in shifts])
frames[3, 10:16, 100:120] = 0
frames += rng.normal(0, 20, frames.shape)

results = {"one frame": up.restore(frames[0]), "fused": up.fuse(frames, align=True)}
for name, image in results.items():
    print(f"{name}: {10 * np.log10(255**2 / np.mean((image - scene[inside]) ** 2)):.1f} dB")
