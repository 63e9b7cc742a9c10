"""Values of options: sizes, lists of numbers, devices and noise models."""

import argparse
import contextlib
import dataclasses
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._text import suggestion

if TYPE_CHECKING:
    import torch

    from ..noise.laws import Noise


def size_in_bytes(text: str) -> int:
    """Parse 512M, 2G, 1.5GB or 2GiB. Every prefix is a power of 1024."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt])i?b?", text.strip().lower())
    size = float(found[1]) * 1024 ** " kmgt".index(found[2]) if found else 0
    if not 1 <= size < 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 4G")
    return int(size)


def positive_numbers(text: str) -> tuple[float, ...]:
    """Parse numbers above 0 with commas between them."""
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        numbers = (math.nan,)
    if not all(0 < number < math.inf for number in numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers above 0")
    return numbers


def widths(text: str) -> float | tuple[float, ...]:
    """Parse a number above 0, or one per axis."""
    numbers = positive_numbers(text)
    return numbers if len(numbers) > 1 else numbers[0]


def number_or(*words: str) -> Callable[[str], float | str]:
    """Return a parser of a finite number, or of one of these words."""

    def parse(text: str) -> float | str:
        if text.lower() in words:
            return text.lower()
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(text)):
                return number
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or one of {', '.join(words)}")

    return parse


def counts(text: str) -> int | tuple[int, ...]:
    """Parse a whole number above 0, or one per axis."""
    if not re.fullmatch(r"[1-9]\d*(,[1-9]\d*)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0, or one per axis")
    return tuple(map(int, text.split(","))) if "," in text else int(text)


def add_device(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps...")


def device_named(name: str) -> "torch.device":
    """Return the device, or raise if this machine cannot compute on it."""
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}; use cpu, cuda, cuda:N or mps") from None
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {name!r} is not available here; use --device cpu") from None
    return device


def noise_from_spec(spec: str) -> "Noise | str":
    """Parse a name that `restore` estimates, or a model with its levels, such as poisson:2,100."""
    from ..noise.estimation import NAMES
    from ..noise.laws import Gaussian, Laplace, Poisson
    from ..noise.speckle import Speckle

    kinds: list[Any] = [Gaussian, Poisson, Laplace, Speckle]
    models = {kind.__name__.lower(): kind for kind in kinds}
    name, colon, levels = spec.strip().lower().partition(":")
    if not colon and name in NAMES:
        return name
    if name not in models:
        known = models if colon else [*NAMES, *models]
        raise ValueError(f"unknown noise model {name!r}; {suggestion(name, known)}")
    fields = [field.name.upper() for field in dataclasses.fields(models[name])]
    try:
        numbers = [float(level) for level in levels.split(",")]
    except ValueError:
        numbers = []
    if not 0 < len(numbers) <= len(fields):
        raise ValueError(f"the noise {spec!r} should read {name}:{','.join(fields)}")
    return models[name](*numbers)
