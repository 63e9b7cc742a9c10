"""Recompute a table or figure of a paper, and print our values beside the published ones."""

import argparse
import sys
from pathlib import Path

from ..papers.catalogue import REPRODUCTIONS, reproduce
from .messages import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    listed = (f"  {name:18}{summary}" for name, summary in REPRODUCTIONS.items())
    parser.epilog = "\n".join(["names:", *listed])
    parser.add_argument("name", choices=REPRODUCTIONS, metavar="NAME", help="one of those below")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="write the text, pictures and plots here"
    )
    parser.add_argument(
        "--image", type=Path, help="your copy of the paper's test image (default: from pywt.data)"
    )
    parser.add_argument(
        "--tiny", action="store_true", help="a quick trial at a size whose figures mean nothing"
    )


def run(args: argparse.Namespace) -> None:
    from ..papers.report import require_plotting
    from .protected import Protected

    if args.output is not None:
        require_plotting()
        args.output.mkdir(parents=True, exist_ok=True)
    if not (args.quiet or args.tiny):
        say(f"computing {args.name}, which can take a few minutes")
    report = reproduce(args.name, args.image, tiny=args.tiny)
    if args.tiny:
        report.notes.append("This was a tiny trial. Its figures mean nothing.")
    # Greek letters must not fail on a terminal that lacks them.
    encoding = sys.stdout.encoding or "utf-8"
    print(str(report).encode(encoding, "replace").decode(encoding))
    if args.output is not None:
        protected = Protected([args.image])
        for path in report.paths(args.output, args.name):
            protected.check(path)
        written = report.write(args.output, args.name)
        if not args.quiet:
            say(f"wrote {len(written)} files to {args.output}")
