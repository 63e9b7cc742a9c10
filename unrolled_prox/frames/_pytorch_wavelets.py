"""The only importer of pytorch-wavelets, which hides that package's quirks."""

import functools
import importlib
import importlib.resources
import importlib.util
import sys
import threading
import types
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import require

FIRST_LEVEL_FILTERS = ("antonini", "legall", "near_sym_a", "near_sym_b")
QSHIFT_FILTERS = ("qshift_06", "qshift_a", "qshift_b", "qshift_c", "qshift_d")

_import_lock = threading.Lock()


def require_filter_sets(biort: str, qshift: str) -> None:
    """Require the names of a first-level and of a q-shift filter set."""
    require(biort in FIRST_LEVEL_FILTERS, f"biort is {biort!r}; use one of {FIRST_LEVEL_FILTERS}")
    require(qshift in QSHIFT_FILTERS, f"qshift is {qshift!r}; use one of {QSHIFT_FILTERS}")


@functools.cache
def filter_set(name: str) -> dict[str, np.ndarray]:
    """Return the taps of a named filter set, in float64, by the library's keys (`h0o`, `h1a`...).

    They are read from the library's data files, which needs none of its code.
    """
    spec = importlib.util.find_spec("pytorch_wavelets")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the dual tree needs its filters: pip install pytorch-wavelets")
    with np.load(Path(spec.origin).parent / "dtcwt" / "data" / f"{name}.npz") as archive:
        return {key: archive[key].ravel().astype(np.float64) for key in archive if key[0] in "hg"}


def library() -> Any:
    """Import and return `pytorch_wavelets`.

    It imports `pkg_resources`, which setuptools no longer has, for one function. A stand-in
    provides that for as long as the import takes.
    """
    with _import_lock:
        if "pytorch_wavelets" in sys.modules or "pkg_resources" in sys.modules:
            return importlib.import_module("pytorch_wavelets")
        stand_in = types.ModuleType("pkg_resources")
        vars(stand_in)["resource_stream"] = _resource_stream
        sys.modules["pkg_resources"] = stand_in
        try:
            return importlib.import_module("pytorch_wavelets")
        finally:
            del sys.modules["pkg_resources"]


def _resource_stream(package: str, name: str) -> Any:
    return importlib.resources.files(package).joinpath(name).open("rb")
