"""Measure what `restore` promises for colour, sparse scenes, unknown noise and tiles.

python benchmarks/quality.py colour|sparse|tiles|wrong_psf
python benchmarks/quality.py camera NAME_real.png...
python benchmarks/quality.py noise IMAGE... --motion KERNEL

It needs scikit-image, for its sample photographs and its Richardson-Lucy.
"""

import argparse
import functools
from typing import Any

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import data, restoration

import unrolled_prox as up
from unrolled_prox.io.files import read_image
from unrolled_prox.io.psf import read_psf

METHODS = ("classical", "learned")
PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "rocket")
# The PSF, the sky and the read noise in photons, and the flux of the faintest star.
STAR_FIELDS = [
    ("gaussian:2", 0, 0, 3e4),
    ("gaussian:2", 20, 0, 3e4),
    ("gaussian:1.3", 500, 5, 1e5),
    ("moffat:4", 100, 0, 1e5),
    ("airy:4", 2, 2, 3e4),
]
APERTURE = 7


def psnr(estimate: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((estimate.clip(0, 255) - clean) ** 2)))


def observe(clean: np.ndarray, psf: np.ndarray | None, noise: Any, mode: str) -> np.ndarray:
    blurred = clean if psf is None else ndimage.convolve(clean, psf, mode=mode)
    return noise.sample(torch.tensor(blurred).float(), torch.Generator().manual_seed(0)).numpy()


def colour(_: argparse.Namespace) -> None:
    """The central 256² of each photograph, with Gaussian noise of σ = 25."""
    for name in PHOTOGRAPHS:
        whole = getattr(data, name)().astype(float)
        top, left = (n // 2 - 128 for n in whole.shape[:2])
        clean = whole[top : top + 256, left : left + 256].transpose(2, 0, 1)
        observed = observe(clean, None, up.Gaussian(25.0), "wrap")
        for method in METHODS:
            joint, apart = (
                psnr(up.restore(observed, method=method, channel_axis=axis), clean)
                for axis in (0, None)
            )
            print(
                f"{name:10} {method:10} joint {joint:.2f} dB, by channel {joint - apart:.2f} less"
            )


def sparse(_: argparse.Namespace) -> None:
    """Sixteen stars, the brightest ten times the faintest."""
    rng = np.random.default_rng(0)
    places = 12 + 24 * np.indices((4, 4)).reshape(2, -1).T + rng.integers(-2, 3, (16, 2))
    for spec, sky, read_noise, faintest in STAR_FIELDS:
        psf, scene = read_psf(spec), np.zeros((96, 96))
        scene[tuple(places.T)] = fluxes = np.geomspace(faintest, 10 * faintest, len(places))
        light = signal.fftconvolve(scene, psf, "same").clip(0) + sky
        observed = rng.poisson(light) + rng.normal(0, read_noise, scene.shape)
        # Richardson-Lucy takes the scene to be dark outside, so it is given more sky all round.
        padded = np.pad(observed.clip(0), 24, constant_values=sky)
        results = {
            "restore": up.restore(observed.astype(np.float32), psf),
            "Richardson-Lucy 50": restoration.richardson_lucy(padded, psf, 50, clip=False),
        }
        print(f"{spec}, sky {sky}, read noise {read_noise}")
        for name, result in results.items():
            stars = (result if name == "restore" else result[24:-24, 24:-24]) - sky
            sums = ndimage.uniform_filter(stars, 2 * APERTURE + 1) * (2 * APERTURE + 1) ** 2
            errors = sums[tuple(places.T)] / fluxes - 1
            print(
                f"  {name:18} flux error {errors.mean():+.1%}, at worst {abs(errors).max():.1%};"
                f" in the star's own pixel {np.mean(stars[tuple(places.T)] / fluxes):.0%};"
                f" darkest pixel {stars.min():.1f} from the sky"
            )


def noise(arguments: argparse.Namespace) -> None:
    """noise="auto" against the true model, on 8-bit grey images."""
    cleans = [read_image(path).data.astype(float) for path in arguments.images]
    motion = read_psf(arguments.motion)
    tasks = {
        "box 9, σ 0.56": (read_psf("box:9"), up.Gaussian(0.56), "periodic"),
        "motion, σ 7.65": (motion, up.Gaussian(7.65), "periodic"),
        "box 3, gain 10": (read_psf("box:3"), up.Poisson(10.0), "periodic"),
        "box 7, gain 8.5": (read_psf("box:7"), up.Poisson(8.5), "periodic"),
        "no blur, σ 25": (None, up.Gaussian(25.0), "periodic"),
        "motion, σ 2.55, open": (motion, up.Gaussian(2.55), "open"),
    }
    for name, (psf, model, boundary) in tasks.items():
        restore = functools.partial(up.restore, psf=psf, method=arguments.method, boundary=boundary)
        losses = []
        for clean in cleans:
            observed = observe(clean, psf, model, "wrap" if boundary == "periodic" else "reflect")
            true, auto = (psnr(restore(observed, noise=n), clean) for n in (model, "auto"))
            losses.append(true - auto)
        print(f"{name:22} auto loses {np.mean(losses):+.2f} dB, at worst {max(losses):+.2f}")


def tiles(_: argparse.Namespace) -> None:
    """A 512² photograph in sixteen tiles."""
    clean, psf = data.camera().astype(float), read_psf("motion:15,30")
    observed = observe(clean, psf, up.Gaussian(3.0), "reflect")
    for method in METHODS:
        whole, tiled = (up.restore(observed, psf, method=method, tile=t) for t in (None, 128))
        print(f"{method:10} whole {psnr(whole, clean):.3f} dB, tiled {psnr(tiled, clean):.3f} dB")


def camera(arguments: argparse.Namespace) -> None:
    """Single shots, each against the mean of many in the file NAME_mean.png beside it."""
    scores = []
    for path in arguments.images:
        shot, mean = (read_image(p).data for p in (path, path.replace("_real.", "_mean.")))
        result = up.restore(shot, channel_axis=-1, method=arguments.method)
        scores.append([psnr(image.astype(float), mean) for image in (shot, result)])
    print("{:.2f} dB becomes {:.2f}".format(*np.mean(scores, 0)))


def wrong_psf(_: argparse.Namespace) -> None:
    """The central 192² of each photograph in grey, with noise of σ = 1."""
    cleans = [getattr(data, name)().mean(2) for name in PHOTOGRAPHS]
    cleans = [c[len(c) // 2 - 96 :, c.shape[1] // 2 - 96 :][:192, :192] for c in cleans]
    guesses = {
        "gaussian:1.5": ("gaussian:1.2", "gaussian:1.65", "gaussian:2"),
        "disk:3": ("disk:4",),
    }
    for true, others in guesses.items():
        observed = [observe(clean, read_psf(true), up.Gaussian(1.0), "reflect") for clean in cleans]
        print(f"{true}: the input has {np.mean([*map(psnr, observed, cleans)]):.1f} dB")
        for spec in (true, *others):
            results = (up.restore(y, read_psf(spec)) for y in observed)
            print(f"  with {spec:14} {np.mean([*map(psnr, results, cleans)]):.1f} dB")


def main() -> None:
    parts = {part.__name__: part for part in (colour, sparse, noise, tiles, camera, wrong_psf)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("images", nargs="*", help="for noise, clean images; for camera, noisy ones")
    parser.add_argument("--motion", default="motion:17,30", help="for noise: a PSF file or spec")
    parser.add_argument("--method", choices=["auto", *METHODS], default="auto", help="for noise")
    arguments = parser.parse_args()
    if arguments.part in ("noise", "camera") and not arguments.images:
        parser.error(f"{arguments.part} needs at least one image")
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
