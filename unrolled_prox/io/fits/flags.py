"""Which bits of a quality plane mean that a pixel is faulty. Others only mark sources or remark."""

import logging
import re
import warnings
from typing import Any

import numpy as np

logger = logging.getLogger("unrolled_prox")

# Words in the names that Rubin, SPHEREx, Pan-STARRS and the Legacy Surveys give to faults.
_FAULT = re.compile(
    r"(^|_)(BAD\w*|SAT|SATUR\w*|CR|COSMIC\w*|INTE?RP\w*|HOT|COLD|DEAD|BLANK|BLEED|BLOOM|STREAK"
    r"|TRAIL|TRANSIENT|OVERFLOW|SNOWBALL|DICHROIC|NONFUNC|NONLINEAR|PERSIST\w*|DETECTOR|ERROR"
    r"|NO_?DATA|MISSING_DATA|UNMASKEDNAN|DO_NOT_USE)($|_(?!TEMPLATE))"
)
# The cards whose value names the bit that the key numbers.
_NUMBERED = re.compile(r"(?:MSKN|MBIT_|BITNM|MASKB|BIT)(\d+)")
_MOST_BITS = 63


def unflagged(data: np.ndarray, flags: np.ndarray, header: Any, primary: Any) -> np.ndarray:
    """Return where no flag of a fault is set. If the header names no bits, any flag is one."""
    names = _names(header) or _names(primary)
    if str(primary.get("TELESCOP")).strip().upper() in ("JWST", "ROMAN"):
        names = {0: "DO_NOT_USE"}  # The others are remarks.
    if not names or flags.dtype.kind not in "ui":
        _warn_if_on_sources(data, flags != 0, header.get("EXTNAME"))
        return flags == 0
    faults = sum(1 << bit for bit, name in names.items() if _FAULT.search(name))
    present = int(np.bitwise_or.reduce(flags, None)) & ~faults
    if remarks := [name for bit, name in names.items() if present >> bit & 1]:
        logger.info("these flags are not taken for faults: %s", ", ".join(remarks))
    return flags.astype(np.int64) & faults == 0


def _names(header: Any) -> dict[int, str]:
    names = {}
    for key, value in header.items():
        if key.startswith("MP_") and type(value) is int:
            names[value] = key.removeprefix("MP_")
        elif (found := _NUMBERED.fullmatch(key)) and isinstance(value, str):
            names[int(found[1])] = value
        elif key.startswith("MSKNAM"):
            weight = header.get(key.replace("NAM", "VAL"))
            if type(weight) is int and weight.bit_count() == 1:
                names[weight.bit_length() - 1] = str(value)
    return {
        bit: re.sub(r"\W+", "_", name.strip().upper())
        for bit, name in names.items()
        if 0 <= bit < _MOST_BITS
    }


def _warn_if_on_sources(data: np.ndarray, is_flagged: np.ndarray, name: str) -> None:
    """Flags without names may be a map of the sources, whose light would then be left out."""
    is_seen = np.isfinite(data)
    flagged, others = data[is_flagged & is_seen], data[~is_flagged & is_seen]
    if not flagged.size or not others.size:
        return
    sky = np.median(others)
    bright = sky + 10 * np.median(np.abs(others - sky))
    if np.count_nonzero(flagged > bright) > 9 * (np.count_nonzero(others > bright) + 1):
        warnings.warn(
            f"{name} flags nearly all the bright pixels, and does not say what its flags mean; if "
            "they mark sources, give --mask none",
            stacklevel=2,
        )
