"""Run each main path on a device and on the CPU, and print a report of how they agree."""

import argparse
import platform
import time
from collections.abc import Sequence
from importlib import metadata
from typing import TYPE_CHECKING

from .messages import PROGRAM, describe, logger
from .options import add_device, device_named

if TYPE_CHECKING:
    import torch

    from .selftest_paths import Outcome, Path

SIDE = 256  # of the pictures
_HEADINGS = ("path", "error", "allowed", "from CPU", "allowed", "ms", "CPU ms", "result")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from .selftest_paths import PATHS

    device, failures = device_named(args.device), 0
    if not args.quiet:
        print(*_versions(device), f"- pictures of {SIDE}×{SIDE}", "", sep="\n")
        print(_line(_HEADINGS), _line(["---"] * len(_HEADINGS)), sep="\n")
    logger.setLevel("WARNING")  # What `restore` chose would break up the table.
    for name, path in PATHS.items():
        try:
            figures, fault = _compare(path, device)
        except Exception as error:  # The other paths may still work, and the report should say so.
            if args.debug:
                raise
            figures, fault = [""] * (len(_HEADINGS) - 2), describe(error).replace("|", "\\|")
        failures += fault is not None
        if fault or not args.quiet:
            print(_line([name, *figures, f"FAILED: {fault}" if fault else "ok"]), flush=True)
    if failures or not args.quiet:
        print(f"\n{len(PATHS) - failures} paths passed, {failures} failed")
    return int(failures > 0)


def _compare(path: "Path", device: "torch.device") -> tuple[list[str], str | None]:
    """Return a path's figures, and what is wrong with it if anything is."""
    import torch

    from .selftest_paths import distance

    # The first call starts the device, loads the weights and plans the FFTs.
    first, _ = _timed(path, device)
    found, seconds = _timed(path, device)
    on_cpu, cpu_seconds = first, seconds
    if device != (cpu := torch.device("cpu")):
        _timed(path, cpu)
        on_cpu, cpu_seconds = _timed(path, cpu)
    apart = distance(found.values, on_cpu.values)
    numbers = found.error, path.most_error, apart, path.most_apart
    figures = [*(f"{n:.2g}" for n in numbers), *(f"{1e3 * s:.0f}" for s in (seconds, cpu_seconds))]
    if not found.error <= path.most_error:
        return figures, "wrong" if on_cpu.error <= path.most_error else "wrong on the CPU"
    return figures, None if apart <= path.most_apart else "differs from the CPU"


def _timed(path: "Path", device: "torch.device") -> tuple["Outcome", float]:
    start = time.perf_counter()
    outcome = path.run(device, SIDE)  # It is on the host, so the device has finished.
    return outcome, time.perf_counter() - start


def _versions(device: "torch.device") -> list[str]:
    import torch

    names = (PROGRAM, "numpy", "scipy")
    lines = [
        ", ".join([*map(_version, names), f"torch {torch.__version__}"]),
        f"Python {platform.python_version()}, {platform.platform()}",
        f"device {device}; CPU threads: {torch.get_num_threads()}",
    ]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        library = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        cudnn = torch.backends.cudnn.version()
        lines.append(f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, {library}, cuDNN {cudnn}")
    return [f"- {line}" for line in lines]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} from source"


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
