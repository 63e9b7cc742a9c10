"""Planes or volumes of a batch that have no valid sample, as the ends of a cube often do."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.checks import some_of

logger = logging.getLogger("unrolled_prox")

_PLANES = ("observed", "mask", "variance")


def restore_around_blanks(restore: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Restore the items that have a valid sample, and return the others as they are."""
    observed, factors = arguments["observed"], arguments["upscale"]
    own_axes = len(factors) + (arguments["channel_axis"] is not None)
    batch, item = observed.shape[:-own_axes], observed.shape[-own_axes:]
    if math.prod(batch) == 1:
        return restore(**arguments)
    is_seen = _has_valid_samples(arguments, len(batch)).ravel()
    if is_seen.all() or not is_seen.any():  # Of the second, `restore` says what is wrong.
        return restore(**arguments)

    seen, blank = np.flatnonzero(is_seen), np.flatnonzero(~is_seen).tolist()
    logger.info("items %s have no valid pixel, and pass through", some_of(blank))
    flat = {key: arguments[key].reshape(-1, *item) for key in _PLANES if key in arguments}
    given = arguments | {key: array[seen] for key, array in flat.items()}
    if isinstance(psfs := arguments["psf"], list):  # They are for the first axis.
        given["psf"] = [psfs[index // math.prod(batch[1:])] for index in seen]
    restored = restore(**given)
    kept = flat["observed"][blank].astype(restored.dtype)
    for axis, factor in enumerate(factors, kept.ndim - len(factors)):
        kept = kept.repeat(factor, axis) if factor > 1 else kept
    whole = np.concatenate([restored, kept])[np.argsort([*seen, *blank])]
    return whole.reshape(*batch, *whole.shape[1:])


def _has_valid_samples(arguments: dict[str, Any], batch_axes: int) -> np.ndarray:
    observed = arguments["observed"]
    if observed.dtype.kind != "f" and not arguments.keys() & {"mask", "variance"}:
        return np.ones(observed.shape[:batch_axes], bool)
    valid = np.isfinite(observed) & arguments.get("mask", True)
    if "variance" in arguments:
        valid = valid & (arguments["variance"] > 0) & np.isfinite(arguments["variance"])
    return np.asarray(valid.any(tuple(range(batch_axes, observed.ndim))))
