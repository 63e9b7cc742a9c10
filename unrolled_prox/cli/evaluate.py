"""Score a solver or model against clean images: PSNR, SSIM and time.

The observations are simulated from --psf and --noise, unless --observed gives them.
"""

import argparse
import csv
import functools
import logging
import statistics
from collections.abc import Sequence
from pathlib import Path

from .._atomic import replacing
from .degrade import add_degradation_arguments
from .messages import printable
from .options import add_device, device_named

_HEADINGS = ("observed dB", "PSNR dB", "SSIM", "seconds")
_DECIMALS = (2, 2, 4, 3)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clean", type=Path, help="a clean image, or a folder of them")
    parser.add_argument("--observed", type=Path, help="observations with the same names")
    add_degradation_arguments(parser)
    parser.add_argument(
        "--method",
        default="auto",
        help="a method of restore, such as auto or classical; a solver; or a weights file",
    )
    parser.add_argument("--iterations", type=int, help="for a solver")
    parser.add_argument("--strength", type=float, default=1.0, help="scales the regularisation")
    parser.add_argument(
        "--estimate-noise", action="store_true", help="do not tell the method about the noise"
    )
    parser.add_argument(
        "--peak",
        type=float,
        help="for the scores (default: 255 for 8 bits, else the image's range)",
    )
    add_device(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the scores here")
    parser.add_argument("-f", "--force", action="store_true", help="replace an existing CSV file")


def run(args: argparse.Namespace) -> int:
    from ..io.files import is_folder
    from ..io.psf import read_psf_image
    from ..restoration.restore import restore
    from ..training.datasets import paired_paths
    from ..training.evaluation import Score, clean_paths, degraded, paired_cases, score
    from .batch import count_failures
    from .preset import Preset
    from .protected import Protected

    preset = Preset(
        method=args.method,
        iterations=args.iterations,
        strength=args.strength,
        noise=args.noise or "auto",
        boundary=args.boundary,
    )
    arguments = preset.arguments(device_named(args.device))
    noise = arguments["noise"]
    jobs: Sequence[tuple[Path, Path | None]]
    if args.observed is not None:
        paths = args.clean, args.observed
        jobs = paired_paths(*paths) if is_folder(args.clean) else [paths]
    elif isinstance(noise, str):
        raise ValueError("give --noise, such as gaussian:5, to simulate; or give --observed")
    else:
        jobs = [(path, None) for path in clean_paths(args.clean)]
    if args.csv is not None:
        Protected([args.psf, args.method, *(path for job in jobs for path in job)]).check(args.csv)
        if args.csv.exists() and not args.force:
            raise FileExistsError(f"{args.csv}: already exists; replace it with --force")
    if args.psf:
        read_psf_image(args.psf)  # What is wrong for every file is reported once.
    if args.estimate_noise:
        arguments["noise"] = "auto"
    method = functools.partial(restore, **arguments)
    # What `restore` chose for each image would break up the table. Its warnings still show.
    logging.getLogger("unrolled_prox").setLevel(logging.WARNING)
    rows: list[tuple[str, Score]] = []

    def add_row(paths: tuple[Path, Path | None]) -> None:
        clean, observed = paths
        if observed is None:
            settings = {"boundary": args.boundary, "axes": args.axes, "seed": args.seed}
            case = degraded(clean, args.psf, noise, **settings)
        else:
            (case,) = paired_cases(clean, observed, args.psf, args.axes)
        if not rows:
            # The first call loads the weights and starts the device, which is not what is timed.
            score(case, method, args.peak)
            print(*(f"{heading:>11}" for heading in _HEADINGS), " image")
        rows.append((printable(case.name), score(case, method, args.peak)))
        _print(*rows[-1])

    failures = count_failures(jobs, add_row, debug=args.debug)
    if not rows:
        return 1
    means = map(statistics.fmean, zip(*(scores for _, scores in rows), strict=True))
    _print(f"mean of {len(rows)}", Score(*means))
    if args.csv is not None:
        with (
            replacing(args.csv) as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            table = [(_as_text(name), *scores) for name, scores in rows]
            csv.writer(file).writerows([("image", *Score._fields), *table])
    return int(failures > 0)


def _as_text(path: str) -> str:
    """Spell a relative path so that a spreadsheet cannot take it for a formula."""
    return f"./{path}" if path.lstrip().startswith(tuple("=+-@")) else path


def _print(name: str, scores: tuple[float, ...]) -> None:
    cells = (f"{value:11.{n}f}" for value, n in zip(scores, _DECIMALS, strict=True))
    print(*cells, "", name, flush=True)
