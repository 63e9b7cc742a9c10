"""How often, and by how much, method="auto" loses to the classical rule.

    python benchmarks/choice.py [--cases 300] [--seed 0] [--all]

Each case draws a picture, a size, a blur and a noise. Borders are open and the noise is estimated,
as by default. It needs scikit-image, for the pictures.
"""

import argparse
import warnings

import numpy as np
from scipy import signal
from skimage import data

import unrolled_prox as up
from unrolled_prox.io import read_psf

PICTURES = (
    *("astronaut", "brick", "camera", "cell", "chelsea", "coffee"),
    *("coins", "grass", "immunohistochemistry", "moon", "rocket", "text"),
)
SIDES = (96, 160, 256)
BLURS = (
    *(None, "gaussian:1", "gaussian:2", "gaussian:4", "disk:3"),
    *("disk:6", "box:5", "motion:9,20", "motion:25,70"),
)
NOISES = ("σ 1", "σ 3", "σ 10", "σ 30", "gain 2", "gain 20")


def gain_of(method: str, name: str, side: int, spec: str | None, noise: str, seed: int) -> float:
    """Return a method's PSNR over the classical rule's, in dB."""
    rng, whole = np.random.default_rng(seed), np.atleast_3d(getattr(data, name)()).mean(2)
    psf = None if spec is None else read_psf(spec)
    blurred = whole if psf is None else signal.fftconvolve(whole, psf, "valid").clip(0)
    sides = [min(side, n) for n in blurred.shape]
    seen, clean = (
        image[
            tuple(
                slice((n - s) // 2, (n + s) // 2) for n, s in zip(image.shape, sides, strict=True)
            )
        ]
        for image in (blurred, whole)
    )
    kind, level = noise.split()[0], float(noise.split()[1])
    seen = rng.normal(seen, level) if kind == "σ" else level * rng.poisson(seen / level)
    results = (up.restore(seen.astype("f4"), psf, method=m) for m in ("classical", method))
    classical, other = (np.mean((x.clip(0, 255) - clean) ** 2) for x in results)
    return 10 * np.log10(classical / other)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="auto", help="or learned, or a weights file")
    parser.add_argument("--all", action="store_true", help="print the cases that win too")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, gains = np.random.default_rng(options.seed), []
    for index in range(options.cases):
        case = [each[rng.integers(len(each))] for each in (PICTURES, SIDES, BLURS, NOISES)]
        gains.append(gain_of(options.method, *case, seed=index))
        if options.all or gains[-1] < 0:
            print(*case, f"{gains[-1]:+.2f}", sep="\t", flush=True)
    losses, same = np.less(gains, 0).sum(), np.equal(gains, 0).sum()
    print(
        f"of {len(gains)} cases, {same} are classical and {losses} lose, by at most"
        f" {max(-min(gains), 0):.2f} dB; the mean gain is {np.mean(gains):.2f} dB"
    )


if __name__ == "__main__":
    main()
