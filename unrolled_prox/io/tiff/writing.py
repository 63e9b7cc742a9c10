"""Write a TIFF in the dialect that its name, its source or its contents call for."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._atomic import open_checked
from ..checks import BadFile
from ..depth import scale_note
from ..image import UNKNOWN, Image, convert_length, transposed, unlabelled_axes, with_rows
from . import imagej, ome, tags

_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def check_shape(path: Path, image: Image) -> None:
    """Raise if the name promises OME, and OME cannot describe these axes."""
    if _is_named_ome(path) and not _suits_ome(_as_planes(image)):
        raise BadFile(f"OME cannot describe the axes {image.axes}; write a plain .tif")


def write(path: Path, image: Image) -> None:
    check_shape(path, image)
    image = _as_planes(image)
    if image.data.dtype == bool and image.axes[-1] != "X":  # tifffile packs only single bits.
        image = dataclasses.replace(image, data=image.data.astype(np.uint8))
    wants_ome = _is_named_ome(path) or "ome" in image.header or bool(image.optics)
    if is_ome := wants_ome and _suits_ome(image):
        image = _for_ome(image)
    if "nodata" in image.header and image.data.dtype.kind == "f":
        image = _with_no_data(image)
    options = _sample_options(image) | _resolution_options(image)
    options |= {"iccprofile": image.header.get("icc_profile"), "extratags": tags.to_write(image)}
    options["software"] = scale_note(image) or None
    if is_ome:
        options |= {"ome": True, "metadata": ome.metadata_of(image)}
    elif imagej.suits(image) and image.data.nbytes < _CLASSIC_TIFF_BYTES and not _bands(image):
        options |= {"imagej": True, "metadata": imagej.settings_of(image)}
    else:
        steps = {a: (step, image.units.get(a, "")) for a, step in image.spacing.items()}
        metadata = {"axes": image.axes.replace("N", UNKNOWN), "voxel_size": steps}
        description = image.header.get("description", "").encode() or None
        options |= {"ome": False, "metadata": metadata, "description": description}
    with open_checked(path) as file:
        tifffile.imwrite(file, image.data, **options)
    if is_ome:
        ome.describe(path, image)
    tags.link_exif(path, image)


def _is_named_ome(path: Path) -> bool:
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def _as_planes(image: Image) -> Image:
    """TIFF stores planes, so Y and X come last, with a pixel's samples on either side of them."""
    if image.data.ndim == 1:
        return dataclasses.replace(image, data=image.data[None], axes="YX")
    image = with_rows(image)
    if set(image.axes) == {UNKNOWN}:
        return dataclasses.replace(image, axes=unlabelled_axes(image.data.shape)[:-2] + "YX")
    is_ordered = re.search("SYX$|YXS$" if "S" in image.axes else "YX$", image.axes)
    return image if is_ordered or _bands(image) else transposed(image, "YXS")


def _bands(image: Image) -> int:
    """Return how many channels the source stored within each pixel, as maps do, or else 0."""
    photometric, extra = image.header.get("tiff_samples", (1, ()))
    count = image.length("C")
    is_same = "tiff_samples" in image.header and count >= len(extra) + (
        3 if photometric == 2 else 1
    )
    return count if is_same and re.fullmatch("[^S]*(CYX|YXC)", image.axes) else 0


def _suits_ome(image: Image) -> bool:
    """OME has room for one axis besides its own."""
    return sum(n > 1 for a, n in zip(image.axes, image.data.shape, strict=True) if a in "NQ") < 2


def _for_ome(image: Image) -> Image:
    """Return the image without idle axes, with its other axes as Q, and in a type of OME's."""
    image = image if "S" in image.axes else transposed(image, "YX")
    kept = [i for i, n in enumerate(image.data.shape) if n > 1 or image.axes[i] not in "NQ"]
    data = image.data.reshape([image.data.shape[i] for i in kept])
    if data.dtype.kind in "ui" and data.itemsize > 4:
        data = data.astype(np.float64)
    axes = "".join(image.axes[i] for i in kept).replace("N", UNKNOWN)
    header = {key: value for key, value in image.header.items() if key != "tiff_samples"}
    image = dataclasses.replace(
        image, data=data, axes=axes, header=header, variance=None, mask=None
    )
    # The other axis is folded into the one before it, which must not be C, or into an unused one.
    return transposed(image, "TQZCYXS") if re.search("CQ|^Q[TZC]{3}", axes) else image


def _with_no_data(image: Image) -> Image:
    """Return the samples with the no-data value at NaN, and nowhere else."""
    data = image.data.copy()
    limits = np.finfo(data.dtype)
    value = data.dtype.type(np.clip(image.header["nodata"], float(limits.min), float(limits.max)))
    data[data == value] = np.nextafter(value, data.dtype.type(1)) if value else limits.tiny
    data[np.isnan(data)] = value
    return dataclasses.replace(image, data=data, header={**image.header, "nodata": float(value)})


def _sample_options(image: Image) -> dict[str, Any]:
    layout = "contig" if image.axes[-1] != "X" else "separate"
    if count := _bands(image):
        photometric, extra = image.header["tiff_samples"]
        colours = 3 if photometric == 2 else 1
        extra = [*extra, *[0] * count][: count - colours]
        kind = "rgb" if colours == 3 else "minisblack"
        return {"photometric": kind, "planarconfig": layout, "extrasamples": extra}
    count = image.length("S")
    grey = "miniswhite" if "white_is_zero" in image.header else "minisblack"
    options: dict[str, Any] = {"photometric": "rgb" if count > 2 else grey}
    options |= {"planarconfig": layout} if count > 1 else {}
    return options | ({"extrasamples": ["unassalpha"]} if count % 2 == 0 else {})


def _resolution_options(image: Image) -> dict[str, Any]:
    if not {"X", "Y"} <= set(image.spacing):
        return {}
    unit = image.units.get("X", "")
    steps = [convert_length(image.spacing[a], image.units.get(a, ""), unit) for a in "XY"]
    if not all(2**-32 < step < 2**32 for step in steps):  # The range of TIFF's fractions.
        return {}
    return {
        "resolution": [1 / step for step in steps],
        "resolutionunit": {"inch": "inch", "cm": "centimeter"}.get(unit, "none"),
    }
