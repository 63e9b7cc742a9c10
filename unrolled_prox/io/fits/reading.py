"""Choose a FITS file's science frame, and bring it to physical units."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..checks import BadFile, SeveralSeries, check_header, describe_shape
from ..image import Image, calibration
from . import planes
from .axes import axes_of, steps_of
from .writing import without_stale_cards

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    with warnings.catch_warnings(), path.open("rb") as file:
        # Instruments break the standard in harmless ways, such as leaving out the last padding.
        warnings.simplefilter("ignore", AstropyUserWarning)
        warnings.filterwarnings("error", "Error validating header")
        # Scaling is done here, because astropy overlooks BLANK in unsigned data.
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
            budget = max_bytes
            for unit in units:
                budget -= _size(unit, budget)
            index = _choose(units, series)
            header = units[index].header.copy()
            data, stored = _physical(units[index].data, header)
            others = [_copy(unit) for i, unit in enumerate(units) if i != index]
            cards = [header, units[0].header]

    levels = [h.get(key) for h in cards for key in ("SATURATE", "SATLEVEL")]
    axes = axes_of(header, data.shape)
    own = [i for i, unit in enumerate(others) if planes.belongs(unit, header, data.shape)]
    return Image(
        data,
        axes,
        stored=stored,
        saturation=min((v for v in levels if type(v) in (int, float) and v > 0), default=None),
        header={"fits": header, "fits_index": index, "fits_others": others, "fits_planes": own},
        mosaic=None if "S" in axes else _mosaic(cards),
        **calibration(steps_of(header, axes)),
        **planes.variance_and_mask(data, [others[i] for i in own], cards[1]),
    )


def _size(unit: Any, budget: float) -> int:
    if unit.is_image and unit.shape and min(unit.shape):
        return check_header(unit.shape, _TYPES[unit.header["BITPIX"]], budget)
    return check_header([unit.size], "u1", budget) if unit.size else 0


def _choose(units: Any, series: str | None) -> int:
    images = {i: u for i, u in enumerate(units) if u.is_image and u.shape and min(u.shape)}
    if not images and isinstance(units[0], fits.GroupsHDU):
        raise BadFile("holds random groups, such as visibilities, and no image")
    if not images:
        raise BadFile("holds no image, only headers or tables")
    if series is None:
        science = [i for i, unit in images.items() if unit.name == "SCI"]
        frames = [i for i, unit in images.items() if not planes.role_of(unit.header)]
        found = science or ([0] if 0 in frames else frames or list(images))
    else:
        found = [i for i, unit in images.items() if series.upper() in (str(i), unit.name)]
    if len(found) != 1:
        listed = ", ".join(f"{i} ({u.name} {describe_shape(u.shape)})" for i, u in images.items())
        message = f"holds {len(images)} images; choose one with --series: {listed}"
        raise SeveralSeries(message, found or images)
    return found[0]


def _physical(raw: np.ndarray, header: Any) -> tuple[np.ndarray, np.dtype]:
    """Return the values in proportion to light, and their stored type."""
    data, stored = _unpacked(raw, header)
    if "BSOFTEN" not in header:
        return data, stored
    # Pan-STARRS stores its stacks as a·asinh((light − BOFFSET) / (2·BSOFTEN)), a = 2.5 / ln 10.
    light = 2 * header["BSOFTEN"] * np.sinh(data.astype(np.float64) * (np.log(10) / 2.5))
    return (light + header.get("BOFFSET", 0)).astype(np.float32), np.dtype(np.float32)


def _unpacked(raw: np.ndarray, header: Any) -> tuple[np.ndarray, np.dtype]:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    stored = raw.dtype.newbyteorder("=")
    if stored.kind == "f":
        return (raw if (scale, zero) == (1, 0) else raw * scale + zero), stored
    blank = raw == header.get("BLANK", np.nan)
    if (scale, zero) == (1, 0):
        data = raw
    elif (scale, zero) == (1, -np.iinfo(stored).min):
        stored = np.dtype(f"u{stored.itemsize}")
        data = raw.astype(stored) + stored.type(zero)  # Wraps around, exactly.
    else:
        data = raw * float(scale) + zero
        stored = data.dtype
    return (np.where(blank, np.nan, data) if blank.any() else data), stored


def _copy(unit: Any) -> Any:
    """Return a unit that outlives its file and is written back with the same values."""
    if not unit.is_image or unit.data is None:
        return unit.copy()
    kind = fits.PrimaryHDU if isinstance(unit, fits.PrimaryHDU) else fits.ImageHDU
    return kind(_physical(unit.data, unit.header)[0], without_stale_cards(unit.header))


def _mosaic(cards: list[Any]) -> str | None:
    """Return the pattern of a colour camera's filters. Some programs only say that there is one."""
    keys = ("BAYERPAT", "COLORTYP", "CFAIMAGE", "BAYER", "MOSAIC")
    for value in (str(each.get(key, "")).strip().upper() for each in cards for key in keys):
        if re.fullmatch("[RGBCMY]{4,}|VALID", value):
            return "2x2" if value == "VALID" else value
    return None
