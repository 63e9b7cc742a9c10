import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image as Pillow
from PIL import ImageCms, ImageOps

from unrolled_prox.io.files import read_image, write_image
from unrolled_prox.io.image import Image

RANDOM = np.random.default_rng(0).integers(0, 65536, (6, 7, 4), dtype=np.uint16)
RGB = (RANDOM[..., :3] >> 8).astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_sixteen_bit_png_keeps_every_bit_and_its_profile(tmp_path, samples):
    data = RANDOM[..., :samples].squeeze()
    image = Image(data, "YXS"[: data.ndim], header={"icc_profile": PROFILE})
    write_image(path := tmp_path / "a.png", image)
    np.testing.assert_array_equal(read_image(path).data, data, strict=True)
    with Pillow.open(path) as seen:
        assert seen.info["icc_profile"] == PROFILE
        if samples > 2:
            np.testing.assert_array_equal(np.array(seen), data >> 8)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_picture_is_read_as_displayed_and_keeps_its_exif(tmp_path, orientation):
    exif = Pillow.Exif()
    exif[274], exif[271] = orientation, "Camera maker"
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif, dpi=(300, 300))
    image = read_image(tmp_path / "a.jpg")
    write_image(tmp_path / "b.png", image)
    with Pillow.open(tmp_path / "a.jpg") as before, Pillow.open(tmp_path / "b.png") as after:
        shown = [np.array(ImageOps.exif_transpose(each)) for each in (before, after)]
        np.testing.assert_array_equal(*shown)
        np.testing.assert_array_equal(image.data, shown[0])
        assert after.getexif()[271] == "Camera maker"
        assert after.info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_phone_jpeg_with_a_second_picture_gives_the_first(tmp_path):
    first, second = (Pillow.new("RGB", (8, 8), (level,) * 3) for level in (50, 200))
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second])
    assert (read_image(tmp_path / "a.jpg").data == 50).all()


def test_palette_is_looked_up(tmp_path):
    picture = Pillow.fromarray(RGB).quantize(8)
    picture.save(tmp_path / "a.png", transparency=0)
    data = read_image(tmp_path / "a.png").data
    np.testing.assert_array_equal(data[..., :3], np.array(picture.convert("RGB")))
    np.testing.assert_array_equal(data[..., 3] == 0, np.array(picture) == 0)


def test_result_is_rounded_to_its_sources_depth_and_clipping_is_reported(tmp_path):
    write_image(tmp_path / "a.png", np.full((2, 2), 9, np.uint16))
    result = replace(read_image(tmp_path / "a.png"), data=np.array([[-3, 0.4], [0.6, 7e4]]))
    with pytest.warns(UserWarning, match="2 of 4 values.*clipped"):
        write_image(tmp_path / "b.png", result)
    assert read_image(tmp_path / "b.png").data.tolist() == [[0, 0], [1, 65535]]


def test_unit_range_is_scaled_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="scaled"):
        write_image(tmp_path / "a.png", np.array([[0, 0.2], [0.6, 1]]))
    assert read_image(tmp_path / "a.png").data.tolist() == [[0, 51], [153, 255]]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.png", np.zeros((5, 6, 7)), "write a TIFF"),
        ("a.png", np.full((5, 6), np.nan), "NaN"),
        ("a.jpg", np.zeros((5, 6, 4)), "alpha"),
    ],
)
def test_what_a_picture_cannot_hold(tmp_path, name, data, cause):
    with pytest.raises(ValueError, match=cause):
        write_image(tmp_path / name, data)
    assert not list(tmp_path.iterdir())


def png(path, rows, depth, colour, **chunks):
    """Write packed rows and further chunks by the specification."""
    width = 8 * len(rows[0]) // depth // (3 if colour == 2 else 1)
    chunks = {"IHDR": struct.pack(">2I5B", width, len(rows), depth, colour, 0, 0, 0), **chunks}
    chunks |= {"IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
    named = [name.encode() + body for name, body in chunks.items()]
    whole = [(len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in named]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(whole))
    return read_image(path)


@pytest.mark.parametrize(
    ("row", "depth", "colour", "key", "expected"),
    [
        ("12", 4, 0, "0002", [[17, 255], [34, 0]]),
        ("0102", 8, 0, "0002", [[1, 255], [2, 0]]),
        ("01000102", 16, 0, "0102", [[256, 65535], [258, 0]]),
        ("010203010204", 8, 2, "000100020004", [[1, 2, 3, 255], [1, 2, 4, 0]]),
        ("000100020003", 16, 2, "000100020003", [[1, 2, 3, 0]]),
    ],
)
def test_transparent_colour_becomes_alpha(tmp_path, row, depth, colour, key, expected):
    image = png(tmp_path / "a.png", [bytes.fromhex(row)], depth, colour, tRNS=bytes.fromhex(key))
    assert image.data.tolist() == [expected]


@pytest.mark.parametrize(
    ("chunks", "encoding"),
    [
        ({}, "linear"),
        ({"gAMA": (45455).to_bytes(4), "cHRM": bytes(range(32)), "tEXt": b"Author\0Ann"}, 2.2),
        ({"gAMA": (100000).to_bytes(4)}, "linear"),
        ({"gAMA": (45455).to_bytes(4), "sRGB": b"\1"}, "srgb"),
        ({"sRGB": b"\0", "cICP": bytes([1, 8, 0, 1])}, "linear"),
    ],
)
def test_colour_chunks_give_the_encoding_and_are_kept(tmp_path, chunks, encoding):
    image = png(tmp_path / "a.png", [b"\1\2"], 8, 0, **chunks)
    assert image.encoding == encoding
    write_image(tmp_path / "b.png", image)
    written = (tmp_path / "b.png").read_bytes()
    assert all(name.encode() + body in written for name, body in chunks.items())


def with_curve(curve):
    return bytes(128) + struct.pack(">I4sII", 1, b"gTRC", 144, len(curve)) + curve


@pytest.mark.parametrize(
    ("profile", "encoding"),
    [
        (PROFILE, "srgb"),
        (with_curve(struct.pack(">4sIIH", b"curv", 0, 1, 563)), 2.2),
        (with_curve(struct.pack(">4sII", b"curv", 0, 0)), "linear"),
        (with_curve(struct.pack(">4sIHHi", b"para", 0, 0, 0, 117965)), 1.8),
        (with_curve(b"curv\0\0\0\0\0\0\1\0" + (np.arange(256) ** 2).astype(">u2").tobytes()), 2.0),
    ],
    ids=["sRGB", "gamma", "identity", "parametric", "table"],
)
def test_profile_gives_the_encoding(tmp_path, profile, encoding):
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", icc_profile=profile)
    found = read_image(tmp_path / "a.jpg").encoding
    assert found == (encoding if isinstance(encoding, str) else pytest.approx(encoding, abs=0.03))


@pytest.mark.parametrize(("suffix", "encoding"), [(".jpg", "srgb"), (".tif", "linear")])
def test_a_cameras_name_implies_srgb_only_in_a_jpeg(tmp_path, suffix, encoding):
    exif = Pillow.Exif()
    exif[271] = "Maker"
    Pillow.fromarray(RGB).save(tmp_path / f"a{suffix}", exif=exif)
    assert read_image(tmp_path / f"a{suffix}").encoding == encoding


def test_malformed_exif_does_not_cost_the_picture(tmp_path):
    resolution_as_text = b"Exif\0\0II*\0\x08\0\0\0\1\0\x1a\1\2\0\2\0\0\0x\0\0\0\0\0\0\0"
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", exif=resolution_as_text)
    with pytest.warns(UserWarning, match="EXIF is malformed"):
        assert read_image(tmp_path / "a.jpg").data.shape == RGB.shape
