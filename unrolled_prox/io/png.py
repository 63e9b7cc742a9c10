"""PNG: 8 or 16 bits, grey or colour, with alpha and the chunks that say how to show it.

libpng codes the samples, as Pillow drops the low byte of 16-bit colour. Pillow does the metadata.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image as Pillow
from PIL import PngImagePlugin

from . import exif, pictures
from .checks import BadFile, check_header
from .encoding import of_gamma, of_transfer
from .image import Image, calibration

# A PNG opens with a signature and the chunk IHDR, and these are offsets into the two.
_END_OF_SIGNATURE, _BIT_DEPTH, _END_OF_IHDR = 8, 24, 33
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")


def read(path: Path, series: str | None, max_bytes: float) -> Image:
    # The plugin, unlike `Pillow.open`, leaves the size limit to us.
    with PngImagePlugin.PngImageFile(path) as file:
        raw = path.read_bytes()
        is_deep = raw[_BIT_DEPTH] == 16
        shape = (file.height, file.width, 3 if file.mode == "P" else len(file.getbands()))
        check_header(shape, np.uint16 if is_deep else np.uint8, max_bytes)
        if getattr(file, "n_frames", 1) > 1:
            raise BadFile("is an animation; save its frames as a TIFF stack")
        file.load()
        if file.mode == "P":
            palette = np.reshape(file.getpalette() or [0, 0, 0], (-1, 3))
            mode = "L" if (palette == palette[:, :1]).all() else "RGB"
            data = np.array(file.convert(mode + "A" * file.has_transparency_data))
        elif raw[_BIT_DEPTH] != 8 or "transparency" in file.info:
            data = imagecodecs.png_decode(_samples_only(raw))
        else:
            data = np.array(file)
        (block, orientation), info = exif.load(file.getexif), file.info
        # These keys hold EXIF once more, with the orientation that no longer applies.
        text = {k: v for k, v in file.text.items() if not k.startswith(("Raw profile", "XML:"))}

    chunks = {name: bytes(each[8:-4]) for name, each in _chunks(raw) if name in _COLOUR_CHUNKS}
    header = {"icc_profile": info.get("icc_profile"), "exif": block, "png": chunks, "text": text}
    dots = zip("XY", info.get("dpi", ()), strict=False)
    image = Image(
        data,
        "YXS"[: data.ndim],
        header={key: value for key, value in header.items() if value},
        encoding=_encoding(header),
        **calibration({axis: (1 / count, "inch") for axis, count in dots if count}),
    )
    return exif.upright(image, orientation)


def _chunks(raw: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk's name, and the whole chunk with its length and checksum."""
    start = _END_OF_SIGNATURE
    while start + 12 <= len(raw):
        length, name = struct.unpack_from(">I4s", raw, start)
        yield name, memoryview(raw)[start : start + length + 12]
        start += length + 12


def _samples_only(raw: bytes) -> bytes:
    """Drop the chunks that libpng would only complain of."""
    kept = (chunk for name, chunk in _chunks(raw) if name[:1].isupper() or name == b"tRNS")
    return b"".join([raw[:_END_OF_SIGNATURE], *kept])


def _encoding(header: Any) -> str | float:
    """The specification ranks cICP over a profile, that over sRGB, and that over gAMA."""
    chunks = header.get("png", {})
    if len(chunks.get(b"cICP", b"")) > 1:
        return of_transfer(chunks[b"cICP"][1])
    if not header.get("icc_profile"):
        if b"sRGB" in chunks:
            return "srgb"
        if exponent := int.from_bytes(chunks.get(b"gAMA", b"")):
            return of_gamma(100_000 / exponent)
    return exif.encoding_of(header)


def check_shape(path: Path, image: Image) -> None:
    """Raise if the format cannot hold an image of this shape."""
    pictures.plane(image)


def write(path: Path, image: Image) -> None:
    # On photographs, this packs as well as zlib's default in a fraction of the time.
    options: dict[str, Any] = {"strategy": zlib.Z_RLE, "filter": imagecodecs.PNG.FILTER.PAETH}
    samples = pictures.whole_numbers(image, deepest=16)
    encoded = memoryview(imagecodecs.png_encode(samples, level=1, **options))
    with path.open("wb") as file:
        file.writelines([encoded[:_END_OF_IHDR], _metadata(image), encoded[_END_OF_IHDR:]])


def _metadata(image: Image) -> bytes:
    """Return the chunks that go before the samples."""
    colour = image.header.get("png", {})
    if image.encoding == "srgb" != _encoding(image.header):
        colour = {b"sRGB": b"\0"}
    elif image.encoding != _encoding(image.header):
        gamma = 1.0 if image.encoding == "linear" else float(image.encoding)
        colour = {b"gAMA": struct.pack(">I", round(100_000 / gamma))}
    buffer, notes = io.BytesIO(), PngImagePlugin.PngInfo()
    for key, text in image.header.get("text", {}).items():
        notes.add_text(key, text)
    kept = {key: image.header[key] for key in ("icc_profile", "exif") if key in image.header}
    dpi = pictures.dots_per_inch(image)
    Pillow.new("L", (1, 1)).save(buffer, "PNG", pnginfo=notes, dpi=dpi, **kept)
    chunks: list[Any] = [c for name, c in _chunks(buffer.getvalue()) if name[:1].islower()]
    for name, body in colour.items():
        checksum = zlib.crc32(name + body).to_bytes(4)
        chunks.append(struct.pack(">I4s", len(body), name) + body + checksum)
    return b"".join(chunks)
