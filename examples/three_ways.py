"""Simulate a photograph, a stack and a sky frame, run the README's commands, and draw the results.

    python examples/three_ways.py FOLDER

It needs astropy, and writes FOLDER/three-ways.png.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pywt.data
import tifffile
from PIL import Image
from scipy import ndimage, signal

from unrolled_prox.io import read_image, read_psf, write_image

COMMANDS = [
    "restore shaken.png -o sharp.png --psf auto",
    "restore stack.tif -o out.tif --psf widefield:na=1.4,wavelength=520",
    "restore field.fits -o deep.fits --psf auto",
]
folder, rng = Path(sys.argv[1]), np.random.default_rng(0)

photo = ndimage.convolve(pywt.data.camera()[30:350, 120:440] * 1.0, read_psf("motion:13,30"))
photo = (photo + rng.normal(0, 1.5, photo.shape)).round().clip(0, 255).astype(np.uint8)
write_image(folder / "shaken.png", photo, overwrite=True)

z, y, x = np.ogrid[-10:10, -48:48, -48:48]
radius = np.sqrt((2.5 * z) ** 2 + (y / 1.6) ** 2 + (x / 1.9) ** 2)
cell = 1.0 * (abs(radius - 20) < 0.8) + 60 * (rng.random(radius.shape) < 0.002) * (radius < 18)
lens = read_psf("widefield:na=1.4,wavelength=520", spacing=(0.25, 0.1, 0.1))
light = signal.fftconvolve(ndimage.gaussian_filter(cell, (0.4, 1, 1)), lens, "same").clip(0)
stack = (2 * rng.poisson(1000 * light / light.max()) + rng.normal(100, 3, light.shape)).round()
voxel = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.25, "unit": "um"}}
tifffile.imwrite(folder / "stack.tif", stack.astype(np.uint16), imagej=True, **voxel)

sky, (y, x) = np.zeros((160, 160)), np.mgrid[:160, :160]
sky[tuple(rng.integers(0, 160, (2, 70)))] = 10 ** rng.uniform(2.6, 4.8, 70)
sky += 400 * np.exp(-np.hypot(x + y - 160, 0.4 * (x - y)) / 7)
field = rng.poisson(300 + signal.fftconvolve(sky, read_psf("moffat:3.5,3"), "same"))
write_image(folder / "field.fits", field.astype(np.float32), overwrite=True)

columns = []
for command in COMMANDS:
    words = command.split()
    subprocess.run([sys.executable, "-m", "unrolled_prox", *words, "-f"], cwd=folder, check=True)
    panels = []
    for name in (words[1], words[3]):
        image = read_image(folder / name).data.astype(float)
        if image.ndim == 3:
            image = image[len(image) // 2] - 100
            image = 255 * image / np.percentile(image, 99.7)
        elif name.endswith(".fits"):
            image = 50 * np.arcsinh((image - 300) / 35) + 35
        panel = Image.fromarray(image.clip(0, 255).astype(np.uint8)).resize((320, 320))
        panels.append(np.pad(panel, 3, constant_values=255))
    columns.append(np.vstack(panels))
Image.fromarray(np.hstack(columns)).save(folder / "three-ways.png", optimize=True)
