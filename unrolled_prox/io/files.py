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
from .checks import MAX_BYTES, BadFile, SeveralSeries, check_header, some_of
from .depth import in_16_bits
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
from .image import Image, check_axes, relabelled, unlabelled_axes
from .losses import facts_of_one_format

_TEXT = (".txt", ".csv", ".tsv", ".md", ".log", ".json", ".xml", ".xmp", ".yaml", ".yml", ".ini")


def read_image(
    path: PathLike,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    max_bytes: float = MAX_BYTES,
    lazy: bool = False,
) -> Image:
    """Read a picture, an array, or a microscope's or telescope's file, in its own units.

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
    except SeveralSeries as error:
        raise SeveralSeries(f"{path}: {error}", error.choices) from None
    except BadFile as error:
        raise ValueError(f"{path}: {error}") from None
    except (PermissionError, ImportError, MemoryError):
        raise
    except NotImplementedError as error:
        raise ValueError(f"{path}: is a kind of {kind.name} that is not read ({error})") from error
    except Exception as error:  # Decoders fail in as many ways as a file can be damaged.
        raise ValueError(f"{path}: is a truncated or damaged {kind.name} file ({error})") from error

    if image.stored is None:
        image = dataclasses.replace(image, stored=np.dtype(image.data.dtype).newbyteorder("="))
    try:
        return image if axes is None else relabelled(image, check_axes(axes))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_image(
    path: PathLike,
    image: Image | Any,
    *,
    overwrite: bool = False,
    bits: int | None = None,
    scale: float | None = None,
) -> None:
    """Write an `Image`, or a bare array, whole or not at all.

    Floats are written as float32. PNG and JPEG hold whole numbers, so there they are rounded, and
    a warning reports clipping that changes the picture. A bare array is (Y, X), (Y, X, 3 or 4)
    colour, or a stack.

    Args:
        bits: 16 writes whole numbers to a TIFF, FITS or PNG file. Measurements are scaled to fit,
            and the file states how. A picture's white becomes 65535.
        scale: With `bits`, the value of one step, in place of one that fits this image.
    """
    path = Path(path)
    kind = check_target(path, overwrite=overwrite, bits=bits, scale=scale)
    if not isinstance(image, Image):
        data = np.asarray(image)
        colour = data.ndim == 3 and data.shape[2] in (3, 4)
        image = Image(data, "YXS" if colour else unlabelled_axes(data.shape))
    for keeper, fact in facts_of_one_format(image):
        if kind is not keeper:
            warnings.warn(f"only a {keeper.name} output keeps {fact}", stacklevel=2)
    if bits:
        image = in_16_bits(image, scale, can_state=kind is not PNG)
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


def check_target(
    path: PathLike,
    *,
    overwrite: bool,
    like: Image | None = None,
    bits: int | None = None,
    scale: float | None = None,
) -> Format:
    """Raise now if `write_image` would refuse this name, or an image `like` this one there."""
    path = Path(path)
    kind = format_of(path)
    if kind.stand_in:
        raise ValueError(f"{path}: {kind.name} files are only read; write {kind.stand_in}")
    if bits not in (None, 16):
        raise ValueError(f"bits is {bits}; only 16 can be asked for")
    if bits and kind not in (TIFF, FITS, PNG):
        raise ValueError(f"{path}: 16 bits are written only to TIFF, FITS and PNG")
    if scale is not None and not (bits and kind is not PNG and 0 < scale < np.inf):
        raise ValueError(f"{path}: a scale must be above 0, and needs 16 bits in TIFF or FITS")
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
            check_contents(path, TIFF)
            return {path, *_module(TIFF).companions(path)}
    return {path}


def is_folder(path: PathLike) -> bool:
    """Whether this is a folder of images, as opposed to a file or a Zarr store."""
    try:
        return Path(path).is_dir() and not is_store(Path(path))
    except OSError:  # Reading it will say what is wrong.
        return False


def list_images(folder: PathLike) -> list[Path]:
    """Return the images directly inside a folder, sorted, without hidden files.

    A warning names the other files, but for text, since they may be pictures too.
    """
    files = sorted(p for p in Path(folder).iterdir() if p.name[0] != "." and not is_folder(p))
    images = {path: None for path in files if split_name(path)[1]}
    if others := [p.name for p in files if p not in images and p.suffix.lower() not in _TEXT]:
        warnings.warn(
            f"{folder}: skipped, as their formats are not read: {some_of(others)}", stacklevel=2
        )
    return list(images)


def _module(kind: Format) -> ModuleType:
    try:
        return importlib.import_module(f"{__package__}.{kind.module}")
    except ModuleNotFoundError as error:
        if not kind.needs:
            raise
        raise ImportError(f"{kind.name} files need a library: pip install {kind.needs}") from error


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
