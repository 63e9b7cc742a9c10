"""The time and the quality of `estimate_psf` on photographs.

    python benchmarks/blind.py [time] [quality] [evidence]

It needs scikit-image, for pictures.
"""

import argparse
import functools

import numpy as np
import torch
from harness import describe, median_seconds
from scipy import ndimage, signal
from skimage import color, data, registration

import unrolled_prox as up
from unrolled_prox.io import read_psf
from unrolled_prox.psf.blind_views import View
from unrolled_prox.psf.evidence import Judge
from unrolled_prox.psf.random_shapes import shake

PICTURES = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket")
SPECS = {"defocus": "disk:4", "streak": "motion:15,30"}
SIDE, RIM, NOISE = 255, 15, 1.5


def scene(name: str) -> np.ndarray:
    picture = getattr(data, name)()
    return 255 * color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)


def middle(picture: np.ndarray) -> np.ndarray:
    top, left = ((n - SIDE) // 2 for n in picture.shape)
    return picture[top : top + SIDE, left : left + SIDE]


def shot(sharp: np.ndarray, kernel: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    blurred = signal.oaconvolve(sharp, kernel / kernel.sum(), "same")
    return rng.normal(blurred, NOISE).round().clip(0, 255).astype(np.float32)


def aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """Return the PSNR inside a rim, after the shift that no blind estimate can know."""
    shift = registration.phase_cross_correlation(
        np.gradient(sharp)[0] + 1j * np.gradient(sharp)[1],
        np.gradient(result)[0] + 1j * np.gradient(result)[1],
        upsample_factor=4,
        normalization=None,
    )[0]
    error = (ndimage.shift(result, shift) - sharp)[RIM:-RIM, RIM:-RIM]
    return 10 * np.log10(255**2 / np.mean(error**2))


def report_time(options: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    kernel = shake(rng, 21)
    small = middle(shot(scene("camera"), kernel, rng))
    mosaic = np.tile(ndimage.zoom(scene("astronaut"), 2), (3, 4))[:3000, :4000]
    large = np.stack([shot(mosaic, shake(rng, 61), rng)] * 3)
    small, large = (torch.from_numpy(picture).to(options.device) for picture in (small, large))
    rivals = {
        "restore": functools.partial(up.restore, small, kernel, method="classical"),
        "small": functools.partial(up.estimate_psf, small),
        "large": functools.partial(up.estimate_psf, large, channel_axis=0),
    }
    restore, few, many = median_seconds(rivals, options.device, rounds=options.rounds).values()
    print(f"classical restore, 255²     {restore:6.3f} s")
    print(f"estimate, 255²              {few:6.3f} s  {few / restore:4.0f} restores; target: 100")
    print(
        f"estimate, 12 MP in colour   {many:6.3f} s  {many / restore:4.0f} restores; target: 1000"
    )


def report_quality(pictures: list[str]) -> None:
    rng = np.random.default_rng(0)
    print(f"{'mean PSNR, dB':14} {'input':>6} {'blind':>6} {'known':>6}  least gain  points")
    for blur in ("shake", *SPECS, "none"):
        rows, points = [], 0
        for name in pictures:
            kernel = np.asarray(read_psf(SPECS[blur])) if blur in SPECS else np.ones((1, 1))
            kernel = shake(rng, 21) if blur == "shake" else kernel
            seen = middle(shot(scene(name), kernel, rng))
            found = up.estimate_psf(seen)
            points += found.size == 1
            results = seen, up.restore(seen, found), up.restore(seen, kernel)
            rows.append([aligned_psnr(result, middle(scene(name))) for result in results])
        means = " ".join(f"{mean:6.2f}" for mean in np.mean(rows, 0))
        least = min(blind - given for given, blind, _ in rows)
        print(f"{blur:14} {means}  {least:10.2f}  {points} of {len(rows)}")


def report_evidence() -> None:
    """Print how often the true kernel has the most evidence among all, and its least lead."""
    specs = ["box:1", "disk:3", "disk:4", "disk:8", "motion:15,30", "motion:15,50", "gaussian:2"]
    rng = np.random.default_rng(0)
    kernels = {spec: read_psf(spec) for spec in specs}
    kernels |= {f"shake {size}": shake(rng, size) for size in (15, 21)}
    print(f"{'true blur':14} ranked first  least lead over the next, nats per pixel")
    for true, (name, kernel) in enumerate(kernels.items()):
        leads = []
        for picture in PICTURES:
            seen = torch.from_numpy(middle(shot(scene(picture), kernel, rng)))
            judge = Judge(View(seen, torch.ones_like(seen, dtype=torch.bool), NOISE, 0))
            evidence = [judge(each) for each in kernels.values()]
            leads.append(evidence.pop(true) - max(evidence))
        print(f"{name:14} {sum(lead > 0 for lead in leads)} of {len(leads)}  {min(leads):+12.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["time", "quality", "evidence"])
    parser.add_argument("--pictures", nargs="+", default=PICTURES, help="for the quality")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print(describe(options))
    if "time" in options.parts:
        report_time(options)
    if "quality" in options.parts:
        report_quality(options.pictures)
    if "evidence" in options.parts:
        report_evidence()


if __name__ == "__main__":
    main()
