"""The `unrolled-prox` command.

Each subcommand is a module of this package with `add_arguments(parser)` and `run(args)`, which
returns an exit status or None. It imports torch inside `run`, so that `--help` is instant, and it
reports a failure by raising. Every subcommand also gets `args.quiet` and `args.debug`.
"""

import argparse
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from .messages import PROGRAM, one_line_messages, report_error, say

COMMANDS = {
    "demo": "degrade and restore a sample picture",
    "restore": "restore image files",
    "fuse": "restore one scene from several frames",
    "psf": "compute, measure or estimate a PSF",
    "degrade": "simulate a blurred, noisy observation",
    "evaluate": "score a solver or model on a folder of images",
    "train": "train an unrolled solver",
    "reproduce": "recompute a table or figure of a paper",
    "selftest": "check that a GPU computes what the CPU does",
}

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    _ask_for_huge_pages()
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with one_line_messages(quiet=args.quiet), _ending_in_order():
            return args.run(args) or 0
    except _Terminated as stop:
        say(f"{PROGRAM}: terminated")
        return 128 + stop.args[0]
    except KeyboardInterrupt:
        say(f"{PROGRAM}: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Keep Python from flushing into the pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if args.debug:
            raise
        report_error(error)
        return FAILED


def _ask_for_huge_pages() -> None:
    """Mapping large temporaries in small pages adds about a twentieth to a photograph's time."""
    is_own_process = "torch" not in sys.modules
    if is_own_process and Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


class _Terminated(KeyboardInterrupt):
    """A signal to end, such as a scheduler sends. It carries the signal's number."""


@contextmanager
def _ending_in_order() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP as Ctrl-C is, so that temporary files are removed."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, or that a caller handles, stays so.
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]

    def stop(number: int, _: Any) -> None:
        for each in numbers:  # A second signal must not cut the clean-up short.
            signal.signal(each, signal.SIG_IGN)
        raise _Terminated(number)

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"{PROGRAM}: error: {message} (see '{self.prog} --help')")
        raise SystemExit(MISUSED)


class _Version(argparse.Action):
    """Like argparse's own action, but looks the version up only when asked: that is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(PROGRAM, version(PROGRAM))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="Restore blurred, noisy images and volumes.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"{__package__}.{name}")
        # A later option of the same name is the command's own, and wins.
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, conflict_handler="resolve"
        )
        command.add_argument("-q", "--quiet", action="store_true", help="print only problems")
        command.add_argument("--debug", action="store_true", help="show a traceback on failure")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
