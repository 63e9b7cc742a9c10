"""Time unrolled-prox beside its peers, and print medians, ratios and peak memory.

    pip install '.[benchmarks]'
    python benchmarks/speed.py [WORK...] [--device cuda] [--images FILE... --psf FILE]

A ratio is a row's time over that of the first row of its work. The memory is what a first call adds
to the peak of a new process, with the code and the caches that it loads.
"""

import argparse
import functools
import subprocess
import sys
from collections.abc import Callable

import harness
import torch
from deblurring import SIGMA, Task
from harness import Rivals
from torch import Tensor

import unrolled_prox as up
from unrolled_prox.frames._pytorch_wavelets import library
from unrolled_prox.methods.model import SHIPPED
from unrolled_prox.solvers.driver import begin

FILTERS = {"biort": "near_sym_b", "qshift": "qshift_b"}


def noise(options: argparse.Namespace, *shape: int) -> Tensor:
    return torch.rand(*shape, generator=torch.Generator().manual_seed(0)).to(options.device)


def dual_tree(side: int, options: argparse.Namespace) -> Rivals:
    """Four levels, forward and back. The peers have an inverse in place of the adjoint."""
    from torchwavelets.dtcwt.transform2d import DTCWT2D, IDTCWT2D

    x, frame = noise(options, 1, 1, side, side), up.DualTree(4)
    peers = {
        "pytorch-wavelets": (library().DTCWTForward, library().DTCWTInverse),
        "torchwavelets": (DTCWT2D, IDTCWT2D),
    }
    rivals: dict[str, Callable[[], object]] = {"DualTree": lambda: frame.adjoint(frame(x))}
    for name, (forward, inverse) in peers.items():
        both = torch.nn.Sequential(forward(J=4, **FILTERS), inverse(**FILTERS))
        rivals[name] = functools.partial(both.to(options.device), x)
    return rivals


def classical(options: argparse.Namespace) -> Rivals:
    import deepinv  # noqa: F401 (so that importing it does not count as memory)

    task = Task(options)
    y = task.observed[0]
    return {
        "restore": lambda: task.ours(y, method="classical"),
        "deepinv TV ADMM": lambda: task.deepinv_tv(y),
    }


def learned(options: argparse.Namespace) -> Rivals:
    task = Task(options)
    y = task.observed[0]
    return {"restore": lambda: task.ours(y, method="learned"), "BM3D": lambda: task.bm3d(y)}


def iteration(options: argparse.Namespace) -> Rivals:
    """One PPXA+ iteration at 1024² on the default problem's terms, and its transforms alone."""
    y, frame, solver = noise(options, 1, 1, 1024, 1024), up.DualTree(3), up.PPXAPlus()
    fit = up.Gaussian(0.1).fidelity(y) @ up.Convolution(Task(options).psf)
    plan, state = begin(up.Problem(fit, up.L1(1.0) @ frame, up.TotalVariation(1.0)), solver, None)
    subbands = frame(y).arrays

    def step() -> None:
        nonlocal state
        state = solver(state, plan)

    def image_ffts() -> None:
        for _ in ("the blur", "the image"):
            torch.fft.irfft2(torch.fft.rfft2(y))

    return {
        "PPXA+": step,
        "the image's four FFTs": image_ffts,
        "those, and the subbands' FFTs": lambda: (
            image_ffts(),
            [torch.fft.ifft2(torch.fft.fft2(array)) for array in subbands],
        ),
        "those four, and DualTree": lambda: (image_ffts(), frame.adjoint(frame(y))),
    }


def convergence(options: argparse.Namespace) -> Rivals:
    from convergence import rivals

    return rivals(options)


def training(options: argparse.Namespace) -> Rivals:
    """One Adam step on four 64² crops."""
    clean, psf = 255 * noise(options, 4, 1, 64, 64), torch.full((5, 5), 1 / 25)
    psf = psf.to(options.device)
    observed = up.Convolution(psf)(clean)

    def step(model: up.Model, optimiser: torch.optim.Optimizer) -> None:
        optimiser.zero_grad()
        (model(observed, psf, up.Gaussian(SIGMA)) - clean).square().mean().backward()
        optimiser.step()

    models = {"8 layers of scalars": up.Model(layers=8), "shipped model": up.Model.load(SHIPPED)}
    return {
        name: functools.partial(
            step, model.to(options.device), torch.optim.Adam(model.parameters())
        )
        for name, model in models.items()
    }


def volume(options: argparse.Namespace) -> Rivals:
    """A 64×192×192 stack of photon counts, with a 13×17×17 PSF and open borders."""
    from size import observation
    from skimage import restoration

    counts, psf = observation((64, 192, 192), sigmas=(1.5, 2, 2))
    counts, psf = counts.astype("f4"), (psf / psf.sum()).astype("f4")
    return {
        "restore": lambda: up.restore(counts, psf, device=options.device),
        "scikit-image Richardson-Lucy, 50 iterations": lambda: restoration.richardson_lucy(
            counts, psf, 50, clip=False
        ),
    }


def planned(method: str, options: argparse.Namespace) -> Rivals:
    """`restore`, and a `Restorer` as it is and compiled."""
    task = Task(options)
    y = torch.tensor(task.observed[0], device=options.device)[None]
    settings = {"noise": up.Gaussian(SIGMA), "boundary": "periodic", "method": method}
    restorer = up.Restorer(y, task.psf, **settings)
    compiled = torch.compile(restorer, fullgraph=True)
    return {
        "compiled Restorer": lambda: compiled(y),
        "Restorer": lambda: restorer(y),
        "restore": lambda: up.restore(y, task.psf, **settings),
    }


def deciding(options: argparse.Namespace) -> Rivals:
    """A megapixel with nothing given, and the same computation with its decisions made."""
    task = Task(options)
    y = torch.tensor(task.observed[0][:256, :256], device=options.device).tile(4, 4)
    restorer = up.Restorer(y, task.psf, boundary="periodic")
    return {
        "Restorer": lambda: restorer(y),
        "restore": lambda: up.restore(y, task.psf, boundary="periodic"),
    }


def growth(options: argparse.Namespace) -> Rivals:
    task = Task(options)
    picture = torch.tensor(task.observed[0][:256, :256])
    return {
        f"classical restore, {256 * count}²": functools.partial(
            task.ours, picture.tile(count, count).numpy(), method="classical"
        )
        for count in (1, 4, 16)
    }


def start_up(options: argparse.Namespace) -> Rivals:
    def python(*arguments: str) -> Callable[[], object]:
        command = [sys.executable, *arguments]
        return functools.partial(subprocess.run, command, check=True, capture_output=True)

    return {
        "unrolled-prox --help": python("-m", "unrolled_prox", "--help"),
        "from unrolled_prox import restore": python("-c", "from unrolled_prox import restore"),
        "import torch": python("-c", "import torch"),
    }


WORKS: dict[str, Callable[[argparse.Namespace], Rivals]] = {
    **{f"dual-tree-{side}": functools.partial(dual_tree, side) for side in (256, 512, 1024)},
    "classical": classical,
    "learned": learned,
    **{f"planned-{m}": functools.partial(planned, m) for m in ("classical", "learned")},
    "deciding": deciding,
    "iteration": iteration,
    "convergence": convergence,
    "training": training,
    "volume": volume,
    "growth": growth,
    "start-up": start_up,
}
# Building these takes more memory than running them, or they run in other processes.
_WITHOUT_MEMORY = (
    "planned-classical",
    "planned-learned",
    "deciding",
    "convergence",
    "iteration",
    "growth",
    "start-up",
)
_LONG = ("deciding", "volume", "growth", "start-up")


def times(work: str, options: argparse.Namespace) -> dict[str, float]:
    torch.set_num_threads(options.threads)
    return harness.median_seconds(WORKS[work](options), options.device, 3 if work in _LONG else 7)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("works", nargs="*", help=f"all by default: {', '.join(WORKS)}")
    parser.add_argument("--no-memory", action="store_true", help="measure only the time")
    harness.add_options(parser)
    options = parser.parse_args()
    if unknown := set(options.works) - set(WORKS):
        parser.error(f"no work is called {unknown.pop()!r}; use one of {', '.join(WORKS)}")
    print(f"{harness.describe(options)}\n\n| work | by | ms | ratio | MB |\n{'| --- ' * 5}|")
    for work in options.works or WORKS:
        # A process for each work, so that none inherits the state of another's allocator.
        seconds = harness.in_new_process(times, work, options)
        first = next(iter(seconds.values()))
        for name, value in seconds.items():
            memory = ""
            if not options.no_memory and work not in _WITHOUT_MEMORY:
                added = harness.in_new_process(harness.added_bytes, WORKS[work], options, name)
                memory = f"{added / 1e6:.0f}"
            row = f"| {work} | {name} | {1e3 * value:.1f} | {value / first:.3g} | {memory} |"
            print(row, flush=True)


if __name__ == "__main__":
    main()
