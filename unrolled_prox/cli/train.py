"""Train an unrolled solver from a YAML config. Run the same command again to resume."""

import argparse
import sys
from pathlib import Path

from .options import add_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        help="a YAML file, or one that comes with the package: quick (needs no data), fine-tune, "
        "shipped, train-ppxa, train-douglas-rachford or train-msist",
    )
    parser.add_argument("--data", metavar="FOLDER", help="clean images, in place of the config's")
    parser.add_argument(
        "--observed",
        metavar="FOLDER",
        help="real observations: with the clean images' names, or alone if there are none",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        help="for the results (default: runs/ + the config's name)",
    )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="override the config, as in optimisation.steps=500",
    )
    add_device(parser)


def run(args: argparse.Namespace) -> None:
    from ..training.run import train

    train(
        args.config,
        args.data,
        observed=args.observed,
        output=args.output or Path("runs") / Path(args.config).stem,
        overrides=args.set,
        device=args.device,
        progress=not args.quiet and sys.stderr.isatty(),
    )
