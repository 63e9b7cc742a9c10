"""Zarr stores that are restored piece by piece, here or on a Dask cluster."""

import dataclasses
import importlib
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from ..io.formats import ZARR, format_of
from ..io.image import Image
from .batch import Job
from .messages import logger

_CONNECT_SECONDS = 10


@contextmanager
def connected(address: str | None, jobs: Sequence[Job]) -> Iterator[None]:
    """Send Dask's work to the scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    for job in jobs:
        if job.report:
            raise ValueError("--report needs the image in memory, so not with --scheduler")
        for path in (job.source, job.target):
            if format_of(path) is not ZARR:
                raise ValueError(f"{path}: --scheduler reads and writes only Zarr")
    distributed = _from_extra("distributed")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise OSError(f"no Dask scheduler answered at {address}") from None
    with client:
        # The noise is estimated on a worker, which has to tell this process what it chose.
        client.register_worker_callbacks(_log_choices)
        client.forward_logging(logger.name)
        try:
            yield
        finally:
            if client.status == "running":
                client.unforward_logging(logger.name)


def _log_choices() -> None:
    logger.setLevel(logging.INFO)


def streamed(image: Image) -> Image:
    """Return an image that was opened lazily as a Dask array."""
    return dataclasses.replace(image, data=_from_extra("dask.array").from_zarr(image.data))


@contextmanager
def one_piece_at_a_time(*, progress: bool) -> Iterator[None]:
    """Without a cluster, keep to one tile's memory. Torch spreads each tile over the cores."""
    from tqdm.dask import TqdmCallback

    with (
        _from_extra("dask").config.set(scheduler="synchronous"),
        TqdmCallback(unit="task", leave=False, file=sys.stderr, disable=not progress),
    ):
        yield


def _from_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        fix = "pip install 'dask[array,distributed]'"
        raise ImportError(f"clusters and stores too large to load need Dask: {fix}") from error
