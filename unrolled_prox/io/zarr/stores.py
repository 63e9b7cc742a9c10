"""Find the array in a Zarr store, and write one chunk by chunk."""

import functools
import json
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..checks import BadFile, SeveralSeries, check_header, some_of
from ..image import Image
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
        raise SeveralSeries(f"is a group; choose an array with --series: {some_of(names)}", names)
    return _find(node[names[0]], None)


def check_shape(path: Path, image: Image) -> None:
    """Raise if the name promises OME, and OME cannot describe these axes."""
    if _is_ome(path, image) and not ngff.holds(image):
        raise BadFile(f"OME cannot describe the axes {image.axes}; write a plain .zarr")


def write(path: Path, image: Image) -> None:
    """Write a NumPy array, or compute a Dask array into the store chunk by chunk."""
    check_shape(path, image)
    version, is_ome = image.header.get("zarr_format", 3), _is_ome(path, image)
    if is_ome:
        image, attributes, names = ngff.stored(image)
    else:
        attributes, names = plain.attributes_of(image), list(image.axes.lower())
    # A cluster's workers have their own folders.
    create = functools.partial(_create, path.absolute(), version, is_ome, attributes, names)
    data = image.data
    if hasattr(data, "dask"):
        # Each task must own whole chunks of the store, or two would write to one file.
        data = data.rechunk(data.chunksize)
        data.store(_Target(create, data, data.chunksize), lock=False)
    else:
        edge = _CHUNK_EDGES.get(sum(axis in "ZYXQ" for axis in image.axes), 32)
        lengths = zip(image.axes, data.shape, strict=True)
        _Target(create, data, [min(n, edge) if a in "ZYXSQ" else 1 for a, n in lengths])[...] = data


def _is_ome(path: Path, image: Image) -> bool:
    return path.name.lower().endswith(".ome.zarr") or "ome_zarr" in image.header


class _Target:
    """A new array whose writes have ended when they return or raise.

    Zarr writes on a thread of its own, which after an interruption would bring back the folder
    that the clean-up has just removed.
    """

    def __init__(self, create: Callable[..., Any], data: Any, chunks: Any) -> None:
        layout = {"shape": data.shape, "dtype": np.dtype(data.dtype), "chunks": tuple(chunks)}
        with ThreadPoolExecutor(1) as waiter:
            self.array = waiter.submit(create, **layout).result()

    def __setitem__(self, index: Any, values: Any) -> None:
        with ThreadPoolExecutor(1) as waiter:
            waiter.submit(self.array.__setitem__, index, values).result()


def _create(
    path: Path, version: Any, is_ome: bool, attributes: Any, names: list[str], **options: Any
) -> Any:
    options["dimension_names"] = names if version == 3 else None
    own: dict[str, Any] = {"_ARRAY_DIMENSIONS": names} if version == 2 else {}
    if not is_ome:
        return zarr.create_array(path, zarr_format=version, attributes=own | attributes, **options)
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    options["chunk_key_encoding"] = {"name": "v2" if version == 2 else "default", "separator": "/"}
    return group.create_array("0", attributes=own, **options)
