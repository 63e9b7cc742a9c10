"""From a TIFF's stored numbers to samples that grow with the light."""

import struct
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ..checks import BadFile
from ..formats import CAMERA_RAW
from ..image import AXES, UNKNOWN

_GREY = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MASK, PHOTOMETRIC.LOGL)
_COLOUR = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.LOGLUV)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
# tifffile lacks these, or in the case of fax stops at the first faulty line and says nothing.
_FAX = (2, 3, 4)
_ONLY_LIBTIFF = (COMPRESSION.OJPEG, COMPRESSION.SGILOG, COMPRESSION.SGILOG24, *_FAX)
_XYZ_TO_RGB = [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]


def check_readable(page: Any) -> None:
    """Raise, with its name, for a colour space, a compression or a type that we cannot read."""
    kind, compression = page.photometric, page.compression
    if kind in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
        raise BadFile(f"is {CAMERA_RAW}")
    if kind not in (*_GREY, *_COLOUR, PHOTOMETRIC.PALETTE):
        name = "CMYK" if kind == PHOTOMETRIC.SEPARATED else getattr(kind, "name", kind)
        raise BadFile(f"is in the colour space {name}; convert it to RGB")
    if compression not in tifffile.TIFF.DECOMPRESSORS and compression not in _ONLY_LIBTIFF:
        raise NotImplementedError(f"compression {getattr(compression, 'name', compression)}")
    if page.dtype is None:
        raise NotImplementedError(f"samples of {page.bitspersample} bits")


def axes_of(series: Any) -> str:
    """Return our letters. Samples are S only if they are colour or grey, and perhaps alpha."""
    axes = "".join(a if a in AXES else UNKNOWN if a in "QI" else "N" for a in series.axes)
    page = series.keyframe
    colours = 3 if page.photometric in _COLOUR else 1
    if page.samplesperpixel != colours + _has_alpha(page):
        axes = axes.replace("S", "N" if "C" in axes else "C")
    return "".join(
        "N" if a == UNKNOWN and n == 1 else a for a, n in zip(axes, series.shape, strict=True)
    )


def decoded(series: Any) -> np.ndarray:
    """Return the stored numbers. libtiff takes over where tifffile has no decoder, or is strict."""
    page = series.keyframe
    is_jpeg = page.compression == COMPRESSION.JPEG
    if page.compression in _ONLY_LIBTIFF or (page.photometric == PHOTOMETRIC.YCBCR and not is_jpeg):
        return _by_libtiff(series)
    try:
        # tifffile hands a lone page to the series of a chain that loops back on itself.
        return series.asarray().reshape(series.shape)
    except RuntimeError as error:
        if "INSUFFICIENT_SPACE" not in str(error):  # Some programs fill up the last strip.
            raise
        return _by_libtiff(series)


def _by_libtiff(series: Any) -> np.ndarray:
    import imagecodecs

    page, planes = series.keyframe, []
    is_video = page.photometric == PHOTOMETRIC.YCBCR
    is_fax = page.compression in _FAX and page.photometric in _GREY
    raw = bytearray(np.fromfile(page.parent.filehandle.path, np.uint8))
    for each in series.pages:
        # Its conversion to RGB would mirror the picture, which is turned upright later.
        if tag := each.aspage().tags.get("Orientation"):
            struct.pack_into(f"{page.parent.byteorder}H", raw, tag.valueoffset, 1)
        plane = imagecodecs.tiff_decode(raw, each.index, asrgb=is_video or is_fax)
        if is_fax:
            plane = (plane[..., 0] > 0) ^ (page.photometric == PHOTOMETRIC.MINISWHITE)
        elif is_video:
            plane = plane[..., : page.samplesperpixel]
            plane = np.moveaxis(plane, -1, 0) if page.axes[0] == "S" else plane
        elif page.photometric == PHOTOMETRIC.LOGLUV:
            plane = plane @ np.array(_XYZ_TO_RGB, np.float32).T
        planes.append(plane)
    return np.stack(planes).reshape(series.shape)


def intensities(data: np.ndarray, axes: str, series: Any, *, is_measured: bool) -> Any:
    """Return the samples as light with straight alpha, their axes, and their number of bits.

    In a microscope's dialect (`is_measured`), a palette only says how to show the measurement.
    """
    page = series.keyframe
    bits, kind = page.bitspersample, page.photometric
    if kind == PHOTOMETRIC.PALETTE and not (is_measured or _is_tint(page.colormap)):
        return *_looked_up(data, axes, series), 8
    if data.dtype.kind == "u" and bits in (2, 4):  # As PNG's are, since no type is that short.
        data, bits = data * np.uint8(255 // (2**bits - 1)), 8
    top = 1 if data.dtype.kind == "f" else 2**bits - 1
    has_alpha = "S" in axes and _has_alpha(page)
    samples = np.moveaxis(data, axes.index("S"), 0) if has_alpha else data
    light = samples[:-1] if has_alpha else samples
    if kind == PHOTOMETRIC.MINISWHITE and not is_shown_inverted(page):
        light[...] = ~light if data.dtype.kind in "bi" else top - light
    if has_alpha and page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        straight = light * np.float32(top) / np.where(samples[-1] > 0, samples[-1], top)
        light[...] = straight if data.dtype.kind == "f" else np.rint(straight).clip(0, top)
    return data, axes, bits


def is_shown_inverted(page: Any) -> bool:
    """Whether white-is-zero only concerns the display: in ImageJ, and for floats, with no top."""
    is_measured = page.parent.is_imagej or page.dtype.kind == "f"
    return page.photometric == PHOTOMETRIC.MINISWHITE and is_measured


def _has_alpha(page: Any) -> bool:
    return len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHA


def _is_tint(colormap: np.ndarray) -> bool:
    """Whether a palette is one colour in proportion to the index, as cameras show a dye."""
    ramp = np.outer(colormap[:, -1], np.linspace(0, 1, colormap.shape[1]))
    return colormap.shape[1] >= 256 and np.abs(colormap - ramp).max() < colormap.max() / 128


def _looked_up(data: np.ndarray, axes: str, series: Any) -> tuple[np.ndarray, str]:
    """Return 8-bit grey or colour from each page's own palette, and any alpha after it."""
    alpha = []
    if "S" in axes:
        data, *alpha = np.moveaxis(data, axes.index("S"), 0)
    palettes = np.stack([page.aspage().colormap.T for page in series.pages])
    # The specification has 16 bits, but some programs fill in only 8.
    palettes = (palettes >> 8 if palettes.max() > 255 else palettes).astype(np.uint8)
    if (palettes == palettes[..., :1]).all():
        palettes = palettes[..., :1]
    planes = data.astype(np.uint8) if data.dtype == bool else data
    pages = zip(palettes, planes.reshape(len(palettes), -1), strict=True)
    colour = np.stack([palette[plane] for palette, plane in pages]).reshape(*data.shape, -1)
    colour = np.concatenate([colour, *(each[..., None] for each in alpha)], -1)
    axes = axes.replace("S", "")
    return (colour, axes + "S") if colour.shape[-1] > 1 else (colour[..., 0], axes)
