"""Read and write an image in the format that its file name says."""

import dataclasses
import importlib
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._atomic import replacing
from .checks import MAX_BYTES, BadFile, check_header
from .formats import (
    FITS,
    JPEG,
    MRC,
    NPY,
    PNG,
    TIFF,
    ZARR,
    Format,
    PathLike,
    check_contents,
    format_of,
    is_store,
    split_name,
)
from .image import Image, check_axes, unlabelled_axes


def read_image(
    path: PathLike,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    max_bytes: float = MAX_BYTES,
    lazy: bool = False,
) -> Image:
    """Read PNG, JPEG, TIFF, FITS, .npy, Zarr, MRC, ND2, LIF or CZI, in the file's own units.

    Args:
        axes: Letters that replace the file's own, such as "ZYX".
        series: The index or name of one image in a file that holds several.
        max_bytes: A header that claims more samples than this is refused.
        lazy: Leave the samples of a Zarr store on disk. They may then have any size.

    Raises:
        ValueError: The file is empty, damaged, mislabelled, too large or ambiguous.
    """
    path = Path(path)
    path.stat()  # A missing file is reported as that, whatever its name.
    kind, series = format_of(path), None if series is None else str(series)
    try:
        check_contents(path, kind)
        if series not in (None, "0") and kind in (PNG, JPEG, NPY, MRC):
            raise BadFile(f"holds a single image, so it has no series {series!r}")
        image = _module(kind).read(path, series, max_bytes)
        if not (lazy and kind is ZARR):
            check_header(image.data.shape, image.data.dtype, max_bytes if kind is ZARR else np.inf)
            data = np.asarray(image.data[...])
            native = data.astype(data.dtype.newbyteorder("="), copy=False)
            image = dataclasses.replace(image, data=native)
    except BadFile as error:
        raise ValueError(f"{path}: {error}") from None
    except (PermissionError, ImportError, MemoryError):
        raise
    except NotImplementedError as error:
        raise ValueError(f"{path}: is a kind of {kind.name} that is not read ({error})") from error
    except Exception as error:  # Decoders fail in as many ways as a file can be damaged.
        raise ValueError(f"{path}: is a truncated or damaged {kind.name} file ({error})") from error

    if image.stored is None:
        stored = np.dtype(image.data.dtype).newbyteorder("=")
        ceiling = float(np.iinfo(stored).max) if stored.kind in "ui" else None
        image = dataclasses.replace(image, stored=stored, saturation=ceiling)
    try:
        return image if axes is None else _relabelled(image, check_axes(axes))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_image(path: PathLike, image: Image | Any, *, overwrite: bool = False) -> None:
    """Write an `Image`, or a bare array, whole or not at all.

    Floats are written as float32. PNG and JPEG hold whole numbers, so there they are rounded, and
    a warning reports any clipping. A bare array is (Y, X), (Y, X, 3 or 4) colour, or a stack.
    """
    path = Path(path)
    kind = check_target(path, overwrite=overwrite)
    if not isinstance(image, Image):
        data = np.asarray(image)
        colour = data.ndim == 3 and data.shape[2] in (3, 4)
        image = Image(data, "YXS" if colour else unlabelled_axes(data.shape))
    if kind is not FITS and "CRVAL1" in image.header.get("fits", ()):
        warnings.warn("only a FITS output keeps the world coordinates", stacklevel=2)
    for key, fact in (("geotiff", "the place on the map"), ("white_is_zero", "white as zero")):
        if kind is not TIFF and key in image.header:
            warnings.warn(f"only a TIFF output keeps {fact}", stacklevel=2)
    try:
        image = dataclasses.replace(image, data=_storable(image.data, lazy=kind is ZARR))
        with (_replacing_store if kind is ZARR else replacing)(path) as temporary:
            _module(kind).write(temporary, image)
    except BadFile as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        # Name the user's file, not the temporary one. NumPy reports a full disk without a code.
        cause = error.strerror or f"the disk may be full ({error})"
        raise OSError(error.errno, f"not written: {cause}", str(path)) from error


def check_target(path: PathLike, *, overwrite: bool, like: Image | None = None) -> Format:
    """Raise now if `write_image` would refuse this name, or an image `like` this one there."""
    path = Path(path)
    kind = format_of(path)
    if not kind.is_writable:
        raise ValueError(f"{path}: {kind.name} files are only read; write .ome.tif")
    module = _module(kind)
    if like is not None and hasattr(module, "check_shape"):
        try:
            module.check_shape(path, like)
        except BadFile as error:
            raise ValueError(f"{path}: {error}") from None
    if path.is_dir() and not (kind is ZARR and (is_store(path) or not any(path.iterdir()))):
        raise IsADirectoryError(f"{path}: is a folder, which is never replaced")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path}: already exists; replace it with --force (overwrite=True)")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"{path}: cannot be written, as {folder} is not a writable folder")
    return kind


def files_of(path: PathLike) -> set[Path]:
    """Return the files that an image lies in: several for a many-file set of TIFFs."""
    path = Path(path)
    if split_name(path)[1].lower() in TIFF.suffixes:
        with suppress(Exception):  # Reading it will say what is wrong.
            return {path, *_module(TIFF).companions(path)}
    return {path}


def is_folder(path: PathLike) -> bool:
    """Whether this is a folder of images, as opposed to a file or a Zarr store."""
    return Path(path).is_dir() and not is_store(Path(path))


def list_images(folder: PathLike) -> list[Path]:
    """Return the images directly inside a folder, sorted, without hidden files."""
    return sorted(
        path
        for path in Path(folder).iterdir()
        if split_name(path)[1] and not path.name.startswith(".") and not is_folder(path)
    )


def _module(kind: Format) -> ModuleType:
    try:
        return importlib.import_module(f"{__package__}.{kind.module}")
    except ModuleNotFoundError as error:
        if not kind.needs:
            raise
        raise ImportError(f"{kind.name} files need a library: pip install {kind.needs}") from error


def _relabelled(image: Image, axes: str) -> Image:
    """Return the image under other letters. Those of axes of length 1 may be left out."""
    shape = image.data.shape
    if len(axes) != len(shape) and len(axes) == sum(n > 1 for n in shape):
        letters = iter(axes)
        axes = "".join(next(letters) if n > 1 else "N" for n in shape)
    kept = {old for old, new in zip(image.axes, axes, strict=False) if old == new}
    image = dataclasses.replace(
        image,
        axes=axes,
        spacing={axis: step for axis, step in image.spacing.items() if axis in kept},
        units={axis: unit for axis, unit in image.units.items() if axis in kept},
    )
    if image.length("S") > 4:
        raise ValueError(f"S is for up to 4 colour samples, not {image.length('S')}; use C")
    return image


def _storable(data: Any, *, lazy: bool) -> Any:
    if lazy and hasattr(data, "dask"):
        return data.astype(np.float32) if data.dtype.kind == "f" else data
    data = np.asarray(data)
    check_header(data.shape, data.dtype, np.inf)
    if data.dtype.kind != "f":
        return data
    with np.errstate(over="ignore", under="ignore"):
        single = data.astype(np.float32, copy=False)
    if data.itemsize > 4:
        peak = np.max(np.abs(data), where=np.isfinite(data), initial=0)
        # Physical units, such as 1e-40 W, can lie outside the range of float32.
        if peak and not 1e-30 < peak < 1e38:
            return data
    return single


@contextmanager
def _replacing_store(target: Path) -> Iterator[Path]:
    """Like `replacing`, for a folder: the old one is removed after the new one is in place."""
    target.parent.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    new, old = (target.with_name(f".{age}-{token}-{target.name}") for age in ("partial", "old"))
    try:
        yield new
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (new, old):
            if leftover.is_symlink() or leftover.is_file():
                leftover.unlink()
            shutil.rmtree(leftover, ignore_errors=True)
