"""The extensions that describe a science frame: its errors, its weights and its flags."""

import logging
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .flags import unflagged

logger = logging.getLogger("unrolled_prox")

# In the order in which they are trusted.
_NAMES = {
    "variance": "VAR VARIANCE STAT",
    "error": "ERR ERROR ERRORS ERRS SIGMA STDDEV STDEV UNC UNCERT UNCERTAINTY RMS NOISE",
    "inverse": "IVAR INVVAR IVM",
    "weight": "WHT WGT WEIGHT WEIGHTS WEIGHTMAP",
    "flags": "DQ MASK MSK FLAG FLAGS BPM BADPIX QUAL QUALITY",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# astropy's CCDData calls them all UNCERT, and says in UTYPE which it is.
_UTYPES = {"VarianceUncertainty": "variance", "InverseVariance": "inverse"}
# The card, in a result, of a plane that came with the input.
INHERITED = "OF_INPUT"


def role_of(header: Any) -> str | None:
    """Return what an extension is to a science frame, by its name, or None if it is a frame."""
    role = _ROLES.get(_split(header)[1])
    return role and _UTYPES.get(header.get("UTYPE"), role)


def belongs(unit: Any, science: Any, shape: tuple[int, ...]) -> bool:
    """Whether an extension describes the frame with the header `science`."""
    header = unit.header
    return (
        role_of(header) is not None
        and role_of(science) is None
        and not header.get(INHERITED)
        and header.get("EXTVER", 1) == science.get("EXTVER", 1)
        and _split(header)[0] in (_split(science)[0], str(science.get("EXTNAME", "")).upper())
        and unit.is_image
        and unit.shape in (shape, shape[-2:])
    )


def variance_and_mask(data: np.ndarray, units: Sequence[Any], primary: Any) -> dict[str, Any]:
    """Return `Image`'s variance and mask, from the extensions that belong to `data`."""
    found: dict[str, Any] = {}
    for unit in sorted(units, key=lambda unit: list(_NAMES).index(role_of(unit.header) or "")):
        role, values = role_of(unit.header), np.broadcast_to(unit.data, data.shape)
        if role == "flags":
            valid = unflagged(data, values, unit.header, primary)
            if valid.mean() < 0.1 * np.isfinite(data).mean():
                warnings.warn(f"{unit.name} flags nearly every pixel, and is ignored", stacklevel=2)
                continue
        # Raw frames come with planes of zeros, which a pipeline has yet to fill.
        elif not (valid := (values > 0) & np.isfinite(values)).any():
            continue
        elif "variance" not in found:
            found["variance"] = variance_from(values, role)
            if role == "weight":
                found["variance"] *= _weight_scale(data, found["variance"])
        if not valid.all():
            found["mask"] = valid & found.get("mask", True)
    return found


def variance_from(values: np.ndarray, role: str | None) -> np.ndarray:
    """Return the variance that a plane states, and infinity where it states none."""
    # In physical units, a square can lie outside the range of float32.
    values = values.astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        power = {"error": 2, "inverse": -1, "weight": -1}.get(role or "", 1)
        return np.where(values > 0, values**power, np.inf)


def _weight_scale(data: np.ndarray, variance: np.ndarray) -> float:
    """Return the factor that makes 1/weight a variance: weights may be only relative, or seconds.

    The median diagonal difference, in units of its supposed noise, should be that of a normal
    variable. Resampling lowers it between neighbours, and the scene raises it between distant
    pixels, so the weights are believed unless both agree that they are wrong.
    """
    if data.ndim < 2 or min(data.shape[-2:]) < 8:
        return 1.0
    ratios = []
    for lag in (1, 3):
        ends = (slice(None, -lag, 2), slice(lag, None, 2))
        corners = [(..., rows, columns) for rows in ends for columns in ends]
        a, b, c, d = (data[corner].astype(np.float64) for corner in corners)
        with np.errstate(invalid="ignore"):
            spread = np.abs(a - b - c + d) / np.sqrt(sum(variance[corner] for corner in corners))
        spread = spread[np.isfinite(spread) & (spread > 0)]
        ratios.append(float(np.median(spread)) / 0.6745 if spread.size else 1.0)
    if ratios[0] < 1.5 and ratios[1] > 1 / 1.5:
        return 1.0
    logger.info("the weights are only relative, so the data sets their scale")
    return ratios[1] ** 2


def _split(header: Any) -> tuple[str, str]:
    """Return the two parts of a name such as CHIP1.ERR. The first may be empty."""
    found = re.fullmatch(r"(?:(.*)[._ -])?(.*)", str(header.get("EXTNAME", "")).strip().upper())
    return (found[1] or "", found[2]) if found else ("", "")
