"""The three longest waits of everyday use, each against a yardstick from the same run.

    python benchmarks/waits.py [colour] [compile] [photograph] [--release FOLDER]

A "product" is the time to multiply two 2048² float32 matrices. The photograph is also restored by
the package in `--release`, such as a git worktree of an earlier release.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import torch
from deblurring import SIGMA, Task
from scipy import ndimage
from size import photograph

import unrolled_prox as up


def product(options: argparse.Namespace) -> harness.Rivals:
    torch.set_num_threads(options.threads)
    matrix = torch.rand(2048, 2048, device=options.device)
    return {"product": lambda: matrix @ matrix}


def colour(options: argparse.Namespace) -> tuple[str, float, str]:
    from skimage import data

    psf = np.asarray(Task(options).psf, np.float32)
    clean = np.pad(data.astronaut().astype("f4"), [(0, 512), (0, 512), (0, 0)], "symmetric")
    observed = ndimage.convolve(clean, psf[..., None])
    observed += 3 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    rivals = {"ours": lambda: up.restore(observed, psf, channel_axis=-1, device=options.device)}
    times = harness.median_seconds({**product(options), **rivals}, options.device, 3)
    products = times["ours"] / times["product"]
    return "The default `restore` of 1024² in colour", times["ours"], f"{products:.0f} products"


def cold_compile(options: argparse.Namespace) -> tuple[str, float, str]:
    task, unit = Task(options), harness.median_seconds(product(options), options.device)["product"]
    y = torch.tensor(task.observed[0][:256, :256], device=options.device)[None]
    settings = {"noise": up.Gaussian(SIGMA), "boundary": "periodic", "method": "classical"}
    restorer, start = up.Restorer(y, task.psf, **settings), time.perf_counter()
    torch.compile(restorer, fullgraph=True)(y)
    seconds = time.perf_counter() - start
    return "Compiling the classical `Restorer` at 256²", seconds, f"{seconds / unit:.0f} products"


def large_jpeg(options: argparse.Namespace) -> tuple[str, float, str]:
    threads = {"OMP_NUM_THREADS": str(options.threads)}
    seconds, peak = photograph(3000, 4000, "auto", **threads)
    figures = f"{peak:.2f} GB"
    if options.release:
        earlier, _ = photograph(3000, 4000, "auto", PYTHONPATH=str(options.release), **threads)
        figures += f", {seconds / earlier:.2f} of the release's time"
    return "A 12-megapixel JPEG, file to file", seconds, figures


WORKS = {"colour": colour, "compile": cold_compile, "photograph": large_jpeg}


def release(text: str) -> Path:
    if not (Path(text) / "unrolled_prox").is_dir():
        raise argparse.ArgumentTypeError(f"{text} holds no unrolled_prox")
    return Path(text).resolve()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("works", nargs="*", help=f"all by default: {', '.join(WORKS)}")
    parser.add_argument("--release", type=release, metavar="FOLDER")
    harness.add_options(parser)
    options = parser.parse_args()
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"no work is called {unknown.pop()!r}; use one of {', '.join(WORKS)}")
    print(f"{harness.describe(options)}\n\n| work | seconds | that is |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as empty:
        # The compiler keeps its precompiled headers in the temporary folder, apart from its cache.
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=empty, TMPDIR=empty)
        for work in options.works or WORKS:
            name, seconds, figures = harness.in_new_process(WORKS[work], options)
            print(f"| {name} | {seconds:.1f} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
