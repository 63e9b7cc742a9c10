"""The file formats, and how a name or the first bytes tell them apart."""

import os
from pathlib import Path
from typing import NamedTuple

from .checks import BadFile

PathLike = str | os.PathLike[str]


class Format(NamedTuple):
    """A file format.

    Attributes:
        module: It has the format's `read` and `write`.
        signatures: The bytes that a file may have at `offset`.
        needs: The library that the module imports.
        stand_in: For a format that is only read, the suffix that a result takes in its place.
    """

    name: str
    module: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    needs: str = ""
    stand_in: str = ""
    offset: int = 0


_TIFF_SIGNATURES = (b"II*", b"II+", b"MM\0*", b"MM\0+")
_DV_SIGNATURES = (b"\xa0\xc0", b"\xc0\xa0")
_HEIC_BRANDS = tuple(b"ftyp" + brand for brand in b"heic heix heim heis hevc mif1 msf1".split())
_OME = ".ome.tif"
_FITS_SUFFIXES = tuple(a + b for a in (".fits", ".fit", ".fts") for b in ("", ".gz", ".fz"))

PNG = Format("PNG", "png", (".png",), (b"\x89PNG",))
JPEG = Format("JPEG", "jpeg", (".jpg", ".jpeg"), (b"\xff\xd8\xff",))
TIFF = Format("TIFF", "tiff", (".ome.tif", ".ome.tiff", ".tif", ".tiff"), _TIFF_SIGNATURES)
FITS = Format("FITS", "fits", _FITS_SUFFIXES, (b"SIMPLE",), "astropy")
NPY = Format("NumPy", "npy", (".npy",), (b"\x93NUMPY",))
ZARR = Format("Zarr", "zarr", (".ome.zarr", ".zarr"), needs="zarr")
MRC = Format("MRC", "mrc", (".mrc", ".mrcs", ".map"), needs="mrcfile")
LSM = Format("LSM", "tiff", (".lsm",), _TIFF_SIGNATURES, stand_in=_OME)
ND2 = Format("ND2", "microscopes.nd2", (".nd2",), (b"\xda\xce\xbe\n", b"\0\0\0\fjP"), "nd2", _OME)
LIF = Format("LIF", "microscopes.lif", (".lif",), (b"p\0\0\0",), "liffile", _OME)
CZI = Format("CZI", "microscopes.czi", (".czi",), (b"ZISRAWFILE",), "pylibCZIrw", _OME)
DELTAVISION = Format(
    "DeltaVision", "microscopes.deltavision", (".dv", ".r3d"), _DV_SIGNATURES, "mrc", _OME, 96
)
HEIC = Format("HEIC", "heic", (".heic", ".heif", ".hif"), _HEIC_BRANDS, "pillow-heif", ".png", 4)
FORMATS = (PNG, JPEG, TIFF, FITS, NPY, ZARR, MRC, LSM, ND2, LIF, CZI, HEIC, DELTAVISION)

CAMERA_RAW = "a camera's raw Bayer mosaic; develop it into a 16-bit TIFF first"
_RAW_SUFFIXES = (".dng", ".nef", ".cr2", ".cr3", ".arw", ".raf", ".orf", ".rw2", ".pef")
# What we do not read, by the bytes that give it away and their offset.
_FOREIGN = {
    "a GIF picture": (0, b"GIF8"),
    "a BMP picture": (0, b"BM"),
    "a WebP picture": (8, b"WEBP"),
    "AVIF or a video": (4, b"ftyp"),
    "JPEG 2000": (4, b"jP  "),
    "JPEG XL": (4, b"JXL "),
    "OpenEXR": (0, b"v/1\x01"),
    "Photoshop's format": (0, b"8BPS"),
    "HDF5": (0, b"\x89HDF"),
    "DICOM": (128, b"DICM"),
    "a PDF": (0, b"%PDF"),
    "a ZIP archive": (0, b"PK\x03\x04"),
    "a gzip archive": (0, b"\x1f\x8b"),
    "a Git LFS pointer": (0, b"version https://git-lfs"),
}


def format_of(path: PathLike) -> Format:
    """Return the format that a name stands for."""
    suffix = split_name(path)[1].lower()
    for kind in FORMATS:
        if suffix in kind.suffixes:
            return kind
    if is_store(Path(path)):
        return ZARR
    if Path(path).suffix.lower() in _RAW_SUFFIXES:
        raise ValueError(f"{path}: is {CAMERA_RAW}")
    raise ValueError(
        f"{path}: the name must end in .png, .jpg, .tif, .fits, .npy, .zarr or .mrc, or for an "
        "input in .nd2, .lif, .czi, .lsm, .dv or .heic"
    )


def split_name(path: PathLike) -> tuple[str, str]:
    """Return a name's stem and its whole image suffix, such as ".ome.tif", or else no suffix."""
    name = Path(path).name
    for kind in FORMATS:
        for suffix in kind.suffixes:
            if name.lower().endswith(suffix):
                return name[: -len(suffix)], name[-len(suffix) :]
    return name, ""


def is_store(path: Path) -> bool:
    """Whether this is the folder of a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def check_contents(path: Path, kind: Format) -> None:
    """Raise, with the real format's name if it is known, unless the file starts as `kind` does."""
    if kind is ZARR or path.is_dir():
        if kind is not ZARR or not is_store(path):
            raise BadFile(f"is not in the {kind.name} format")
        return
    if not path.is_file():  # Opening a pipe would wait for ever.
        raise BadFile("is a pipe or a device, not a file")
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise BadFile("is empty")
    is_packed_fits = kind is FITS and start.startswith(b"\x1f\x8b")
    if start.startswith(kind.signatures, kind.offset) or is_packed_fits or kind is MRC:
        return
    for name, (offset, signature) in _FOREIGN.items():
        if start.startswith(signature, offset) and not start.startswith(_HEIC_BRANDS, offset):
            raise BadFile(f"is named as {kind.name} but holds {name}, which is not read")
    for other in FORMATS:
        if start.startswith(other.signatures, other.offset):
            raise BadFile(f"is named as {kind.name} but holds {other.name}; rename it")
    if any(signature.startswith(start) for signature in kind.signatures):
        raise BadFile("is truncated")
    raise BadFile(f"is not a {kind.name} file: it starts with {start[:16]!r}")


def result_suffix(suffix: str) -> str:
    """Return a source's suffix for its result, or another if its format is only read."""
    return next((k.stand_in for k in FORMATS if suffix.lower() in k.suffixes), "") or suffix
