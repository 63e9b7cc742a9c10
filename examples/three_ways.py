"""Simulate a photograph, a stack and a sky frame, run the README's commands, and draw the results.

    python examples/three_ways.py FOLDER

It needs astropy. It writes FOLDER/three-ways.png, and for each of the manual's guides a picture
of before and after, such as FOLDER/microscopy.png.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pywt.data
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

from unrolled_prox.io import read_image, read_psf, write_image

COMMANDS = {
    "photographs": "restore shaken.png -o sharp.png --psf auto",
    "microscopy": "restore stack.tif -o out.tif --psf widefield:na=1.4,wavelength=520",
    "astronomy": "restore field.fits -o deep.fits --psf auto --resolution 2",
}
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

y, x = np.mgrid[:160, :160]
clouds = sum(s**1.7 * ndimage.gaussian_filter(rng.normal(size=x.shape), s) for s in (1.5, 4, 10))
sky = 1200 * np.exp(0.7 * clouds / clouds.std() - (np.hypot(x + y - 160, (x - y) / 2) / 45) ** 2)
sky[tuple(rng.integers(0, 160, (2, 60)))] += 10 ** rng.uniform(3.2, 5.2, 60)
field = rng.poisson(300 + ndimage.convolve(sky, read_psf("moffat:4,3")))
write_image(folder / "field.fits", field.astype(np.float32), overwrite=True)


def panels_of(path):
    """Return a file's picture, or a stack's middle plane and its section in depth."""
    image = read_image(path).data.astype(float)
    planes = [(image, (320, 320))]
    if image.ndim == 3:
        image = 255 * (image - 100) / np.percentile(image[10] - 100, 99.7)
        planes = [(image[10], (320, 320)), (image[:, 48], (320, 167))]  # 5 µm deep, 9.6 µm wide
    elif path.suffix == ".fits":
        planes = [(44 * np.arcsinh((image - 300) / 130) + 15, (320, 320))]
    return [
        np.pad(Image.fromarray(p.clip(0, 255).astype(np.uint8)).resize(to), 3, constant_values=255)
        for p, to in planes
    ]


def titled(title, panels):
    heading = Image.new("L", (panels[0].shape[1], 22), 255)
    ImageDraw.Draw(heading).text((3, 2), title, 0, ImageFont.load_default(16))
    return np.vstack([heading, *panels])


columns = []
for guide, command in COMMANDS.items():
    words = command.split()
    subprocess.run([sys.executable, "-m", "unrolled_prox", *words, "-f"], cwd=folder, check=True)
    before, after = panels_of(folder / words[1]), panels_of(folder / words[3])
    pair = np.hstack([titled("Before", before), titled("After", after)])
    Image.fromarray(pair).save(folder / f"{guide}.png", optimize=True)
    columns.append(np.vstack([before[0], after[0]]))
Image.fromarray(np.hstack(columns)).save(folder / "three-ways.png", optimize=True)
