"""Time and peak memory of `restore` on large arrays, each in a process of its own.

python benchmarks/size.py [volume] [image] [scaling] [photograph] [--method classical] [--shrink 4]
"""

import argparse
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox.io import read_psf
from unrolled_prox.training.scenes import random_scene

SCALING_SIDES = (512, 1620, 5120)  # each has ten times the pixels of the last


def observation(
    shape: tuple[int, ...], sigmas: tuple[float, ...] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Return 16-bit photon counts and their PSF. A patch is repeated, to take no extra memory."""
    rng, is_volume = np.random.default_rng(0), len(shape) == 3
    sigmas = sigmas or ((3.0, 1.5, 1.5) if is_volume else (1.5, 1.5))
    axes = np.ix_(*(np.arange(-4 * s, 4 * s + 1) / s for s in sigmas))
    psf = np.exp(-sum(axis**2 for axis in axes) / 2)
    scene = patch_of_scene(rng, len(shape))
    counts = rng.poisson(5 + 500 * ndimage.gaussian_filter(scene, sigmas, mode="wrap"))
    return repeated(counts.astype(np.uint16), shape), psf


def patch_of_scene(rng: np.random.Generator, ndim: int) -> np.ndarray:
    patch, family = ((27, 64, 64), "cells") if ndim == 3 else ((256, 256), "leaves")
    return random_scene(rng, patch, family).numpy()


def repeated(patch: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    repeats = [math.ceil(n / side) for n, side in zip(shape, patch.shape, strict=True)]
    return np.tile(patch, repeats)[tuple(map(slice, shape))]


def run(shape: tuple[int, ...], method: str) -> tuple[float, float]:
    """Return the seconds that `restore` takes, and the whole process's peak memory in GB."""
    observed, psf = observation(shape)
    up.restore(observed[(slice(16),) * len(shape)], psf, method=method)  # loads the code
    start = time.perf_counter()
    up.restore(observed, psf, method=method)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def measure(shape: tuple[int, ...], method: str, note: str = "") -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, gigabytes = pool.submit(run, shape, method).result()
    print(f"{'×'.join(map(str, shape)):>12} {seconds:8.2f} s {gigabytes:6.2f} GB  {note}")
    return seconds


def photograph(height: int, width: int, method: str, **variables: str) -> tuple[float, float]:
    """Return the command's seconds and GB on a defocused colour JPEG, with these variables set."""
    from PIL import Image
    from skimage import data

    rng, disk = np.random.default_rng(0), read_psf("disk:4")[..., None]
    patch = ndimage.convolve(
        np.array(Image.fromarray(data.coffee()).resize((1200, 800)), "f4"), disk
    )
    # Mirror images join without a seam that no lens could have left.
    whole = np.pad(patch, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width].copy()
    whole += 2 * rng.standard_normal(whole.shape, np.float32)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(whole.round().clip(0, 255).astype("u1")).save(
            f"{folder}/in.jpg", quality=95
        )
        words = ["restore", "in.jpg", "-qo", "out.jpg", "--psf", "disk:4", "--method", method]
        start = time.perf_counter()
        command = [sys.executable, "-m", "unrolled_prox", *words]
        process = subprocess.Popen(command, cwd=folder, env=os.environ | variables)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    seconds = time.perf_counter() - start
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["volume", "image", "scaling", "photograph"])
    parser.add_argument("--method", choices=["auto", "classical"], default="auto")
    parser.add_argument("--shrink", type=int, default=1, help="divide every side by this")
    arguments = parser.parse_args()

    def shrunk(*shape: int) -> tuple[int, ...]:
        return tuple(n // arguments.shrink for n in shape)

    if "volume" in arguments.parts:
        measure(shrunk(81, 256, 256), arguments.method, "target at full size: 90 s, 4 GB")
    if "image" in arguments.parts:
        measure(shrunk(8192, 8192), arguments.method, "target at full size: 3 GB")
    if "photograph" in arguments.parts:
        height, width = shrunk(3000, 4000)
        seconds, peak = photograph(height, width, arguments.method)
        print(f"{f'{height}×{width}×3':>12} {seconds:8.2f} s {peak:6.2f} GB  file to file")
    if "scaling" in arguments.parts:
        times = [measure(shrunk(side, side), arguments.method) for side in SCALING_SIDES]
        ratios = " and ".join(f"{ratio:.1f}" for ratio in np.divide(times[1:], times[:-1]))
        print(f"ten times the pixels take {ratios} times as long; target: 13")


if __name__ == "__main__":
    main()
