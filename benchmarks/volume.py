"""Restore stacks, and time Richardson-Lucy to the same correlation with the truth.

python benchmarks/volume.py [FOLDER]

The first stack is that of `speed.py`. The folder holds the Hollow Bars: actual.tif, kernel.tif,
photons.tif and data.tif. Both methods use torch's FFT in float32, and are timed in turns.
Richardson-Lucy is stopped with knowledge of the truth: when it is as good, or else at its best.
"""

import argparse
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import harness
import numpy as np
import tifffile
import torch
from size import observation, patch_of_scene, repeated
from torch import Tensor
from torch.nn import functional

import unrolled_prox as up
from unrolled_prox.imaging.forward import centred, fast_length

MOST_ITERATIONS = 3000
CHECK_EVERY = 5


def richardson_lucy(observed: Tensor, kernel: Tensor, is_periodic: bool) -> Iterator[Tensor]:
    """Yield the iterates. Open borders are mirrored by the kernel's reach."""
    inside = tuple(map(slice, observed.shape))
    if not is_periodic:
        sides = list(zip(observed.shape, kernel.shape, strict=True))
        margins = [(k // 2, fast_length(n + k - 1, 2) - n - k // 2) for n, k in sides]
        inside = tuple(slice(k // 2, k // 2 + n) for n, k in sides)
        observed = functional.pad(observed[None], sum(margins[::-1], ()), "reflect")[0]
    transfer = torch.fft.rfftn(torch.fft.ifftshift(centred(kernel / kernel.sum(), observed.shape)))
    conjugate = transfer.conj().resolve_conj()
    x = torch.full_like(observed, float(observed.mean()))
    while True:
        blurred = torch.fft.irfftn(torch.fft.rfftn(x) * transfer, x.shape).clamp_min_(1e-9)
        x *= torch.fft.irfftn(torch.fft.rfftn(observed / blurred) * conjugate, x.shape)
        yield x.clamp_min_(1e-20)[inside]  # Denormal numbers would slow it down.


def correlation(estimate: Tensor, truth: Tensor) -> float:
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1])


def iterations_to(goal: float, iterates: Iterator[Tensor], truth: Tensor) -> tuple[int, float]:
    """Return the count at which the correlation reaches a goal or stops rising, and its value."""
    best = 0, -1.0
    checked = itertools.islice(
        enumerate(iterates, 1), CHECK_EVERY - 1, MOST_ITERATIONS, CHECK_EVERY
    )
    for count, x in checked:
        if best[1] >= goal or (score := correlation(x, truth)) < best[1]:
            break
        best = count, score
    return best


def compare(name: str, observed: Tensor, kernel: Tensor, truth: Tensor, boundary: str) -> None:
    iterates = functools.partial(richardson_lucy, observed, kernel, boundary == "periodic")
    restore = functools.partial(up.restore, observed, kernel, boundary=boundary)
    score = correlation(restore(), truth)
    count, reached = iterations_to(score, iterates(), truth)
    rivals = {
        "ours": restore,
        "theirs": lambda: next(itertools.islice(iterates(), count - 1, None)),
    }
    ours, theirs = harness.median_seconds(rivals, observed.device, 5).values()
    print(
        f"{name}: restore reaches {score:.3f} in {ours:.2f} s, and Richardson-Lucy {reached:.3f} in"
        f" {theirs:.2f} s ({count} iterations); the ratio is {ours / theirs:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    shape = 64, 192, 192
    truth = repeated(patch_of_scene(np.random.default_rng(0), 3), shape)
    arrays = *observation(shape, sigmas=(1.5, 2, 2)), truth
    compare("cells", *(torch.tensor(array.astype(np.float32)) for array in arrays), "open")
    for name in ("photons", "data") if arguments.folder else ():
        files = (arguments.folder / f"{stem}.tif" for stem in (name, "kernel", "actual"))
        arrays = tuple(tifffile.imread(file).astype(np.float32) for file in files)
        compare(name, *map(torch.tensor, arrays), "periodic")


if __name__ == "__main__":
    main()
