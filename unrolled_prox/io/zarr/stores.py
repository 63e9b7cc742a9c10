"""Find the array in a Zarr store, and write one chunk by chunk."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..checks import BadFile, check_header
from ..image import Image, transposed
from . import ngff, plain

_CHUNK_EDGES = {1: 1 << 20, 2: 1024, 3: 128}


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    """Open the array without loading it. The limit applies to a chunk, which is loaded whole."""
    image = _find(zarr.open(path.absolute(), mode="r"), series)
    array = image.data
    description = {k: v for k, v in array.metadata.to_dict().items() if k != "attributes"}
    if "pickle" in json.dumps(description, default=repr).lower():
        raise BadFile("holds pickled Python objects, which are never loaded")
    check_header(array.shape, array.dtype, math.inf)
    check_header(array.chunks, array.dtype, max_bytes)
    return image


def _find(node: Any, series: str | None) -> Image:
    levels = ngff.levels(node.attrs) if isinstance(node, zarr.Group) else []
    if levels and series in (None, *levels):
        return ngff.described(node, series or levels[0])
    if series is not None:
        first, _, rest = series.partition("/")
        if not isinstance(node, zarr.Group) or series not in node:
            raise BadFile(f"has no array named {series!r}")
        return _find(node[first], rest or None) if first in node else _find(node[series], None)
    if not isinstance(node, zarr.Group):
        return plain.described(node)
    names = sorted(set(node.keys()) - {"OME"})  # Bio-Formats keeps its XML in that group.
    if len(names) != 1:
        raise BadFile(f"is a group; choose an array with --series: {', '.join(names[:8])}")
    return _find(node[names[0]], None)


def check_shape(path: Path, image: Image) -> None:
    """Raise if the name promises OME, and OME cannot describe these axes."""
    if _is_new_ome(path, image) and not ngff.holds(image.axes):
        raise BadFile(f"OME cannot describe the axes {image.axes}; write a plain .zarr")


def write(path: Path, image: Image) -> None:
    """Write a NumPy array, or compute a Dask array into the store chunk by chunk."""
    check_shape(path, image)
    image = transposed(image, "TCSNQZYX") if _is_new_ome(path, image) else image
    data, path = image.data, path.absolute()  # A cluster's workers have their own folders.
    if hasattr(data, "dask"):
        # Each task must own whole chunks of the store, or two would write to one file.
        data = data.rechunk(data.chunksize)
        data.store(_Target(path, image, data.chunksize), lock=False)
    else:
        edge = _CHUNK_EDGES.get(sum(axis in "ZYXQ" for axis in image.axes), 32)
        lengths = zip(image.axes, data.shape, strict=True)
        _Target(path, image, [min(n, edge) if a in "ZYXSQ" else 1 for a, n in lengths])[...] = data


def _is_new_ome(path: Path, image: Image) -> bool:
    return path.name.lower().endswith(".ome.zarr") and "ome_zarr" not in image.header


class _Target:
    """A new array whose writes have ended when they return or raise.

    Zarr writes on a thread of its own, which after an interruption would bring back the folder
    that the clean-up has just removed.
    """

    def __init__(self, path: Path, image: Image, chunks: Any) -> None:
        with ThreadPoolExecutor(1) as waiter:
            self.array = waiter.submit(_create, path, image, chunks).result()

    def __setitem__(self, index: Any, values: Any) -> None:
        with ThreadPoolExecutor(1) as waiter:
            waiter.submit(self.array.__setitem__, index, values).result()


def _create(path: Path, image: Image, chunks: Any) -> Any:
    version = image.header.get("zarr_format", 3)
    names = list(image.axes.lower())
    options: dict[str, Any] = {
        "shape": image.data.shape,
        "dtype": np.dtype(image.data.dtype),
        "chunks": tuple(chunks),
        "dimension_names": names if version == 3 else None,
    }
    attributes: dict[str, Any] = {"_ARRAY_DIMENSIONS": names} if version == 2 else {}
    if "ome_zarr" in image.header or _is_new_ome(path, image):
        group = zarr.create_group(path, zarr_format=version, attributes=ngff.attributes_of(image))
        nested = {"name": "v2" if version == 2 else "default", "separator": "/"}
        options["chunk_key_encoding"] = nested
        return group.create_array("0", attributes=attributes, **options)
    attributes |= plain.attributes_of(image)
    return zarr.create_array(path, zarr_format=version, attributes=attributes, **options)
