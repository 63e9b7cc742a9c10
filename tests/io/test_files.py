"""What holds for every format: round trips, refusals, and writes that are whole or absent."""

import errno
import io
import pickle
import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image as Pillow

from unrolled_prox.io import npy
from unrolled_prox.io import zarr as zarr_format
from unrolled_prox.io.files import list_images, read_image, write_image
from unrolled_prox.io.image import Image, Optics

EXACT = [".tif", ".ome.tif", ".fits", ".fits.gz", ".fits.fz", ".npy", ".zarr"]
FILES = [".png", ".jpg", ".tif", ".fits", ".npy"]
PLANE = np.random.default_rng(0).integers(0, 255, (40, 50), dtype=np.uint8)


@pytest.mark.parametrize("suffix", EXACT)
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    axes=st.sampled_from(["YX", "ZYX", "CYX", "TYX", "YXS", "ZCYX", "TZCYX"]),
    dtype=st.sampled_from(["u1", "<u2", ">u2", "<i2", ">i2", "<f4", ">f4", "<f8", ">f8", "f2"]),
    lengths=st.lists(st.integers(2, 7), min_size=5, max_size=5),
    step=st.sampled_from([1, -1, 2]),
    order=st.sampled_from("CF"),
    scale=st.sampled_from([1e-3, 1, 250]),
)
def test_round_trip(tmp_path_factory, suffix, axes, dtype, lengths, step, order, scale):
    shape = [3 if axis == "S" else n for axis, n in zip(axes, lengths, strict=False)]
    values = np.random.default_rng(1).random([shape[0] * abs(step), *shape[1:]]) * scale
    data = values.astype(dtype, order=order)[::step]
    path = tmp_path_factory.mktemp("trip") / f"a{suffix}"
    write_image(path, Image(data, axes))
    image = read_image(path)
    expected = data.astype("f4" if data.dtype.kind == "f" else data.dtype.newbyteorder("="))
    np.testing.assert_array_equal(image.data, expected, strict=True)
    assert image.axes == axes or suffix == ".npy"


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".zarr", ".ome.zarr", ".mrc"])
@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_voxel_size_survives_in_every_format_that_has_one(tmp_path, suffix, dtype):
    spacing, units = {"Z": 0.3, "Y": 0.08, "X": 0.065}, dict.fromkeys("ZYX", "um")
    write_image(tmp_path / f"a{suffix}", Image(np.ones((3, 4, 5), dtype), "ZYX", spacing, units))
    image = read_image(tmp_path / f"a{suffix}")
    assert image.voxel_size("ZYX") == pytest.approx((3e-7, 8e-8, 6.5e-8), rel=1e-6)


def test_values_beyond_float32_keep_float64(tmp_path):
    write_image(tmp_path / "a.npy", np.full((2, 2), 3e-50))
    assert np.load(tmp_path / "a.npy")[0, 0] == 3e-50


@pytest.mark.parametrize("suffix", FILES)
def test_empty_truncated_and_mislabelled_files_name_the_cause(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_image(path, PLANE)
    whole = path.read_bytes()
    write_image(other := tmp_path / ("b.tif" if suffix == ".png" else "b.png"), PLANE)
    cases = [(b"", "is empty"), (b"<html>404</html>", "is not a"), (other.read_bytes(), "rename")]
    cases += [(whole[: len(whole) * tenths // 10], "truncated") for tenths in (1, 3, 5, 8)]
    for contents, cause in [*cases, (whole[:2], "truncated"), (whole[:20], "truncated")]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=f"a{suffix}: .*{cause}"):
            read_image(path)


def lying_file(suffix, side):
    """A tiny file whose header claims side x side samples."""
    buffer = io.BytesIO()
    if suffix == ".npy":
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(buffer, header)
    elif suffix == ".png":
        chunks = [b"IHDR" + struct.pack(">2I5B", side, side, 16, 0, 0, 0, 0), b"IDAT", b"IEND"]
        buffer.write(b"\x89PNG\r\n\x1a\n")
        for chunk in chunks:
            buffer.write(struct.pack(">I", len(chunk) - 4) + chunk)
            buffer.write(struct.pack(">I", zlib.crc32(chunk)))
    elif suffix == ".fits":
        header = fits.PrimaryHDU(PLANE).header
        header["NAXIS1"] = header["NAXIS2"] = side
        buffer.write(header.tostring().encode())
    else:
        tifffile.imwrite(buffer, PLANE, metadata=None, compression="zlib")
        buffer.seek(0)
        with tifffile.TiffFile(buffer) as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)
    return buffer.getvalue()


@pytest.mark.parametrize("suffix", [".npy", ".png", ".fits", ".tif"])
def test_huge_header_is_refused_before_allocation(tmp_path, suffix):
    (path := tmp_path / f"a{suffix}").write_bytes(lying_file(suffix, 100_000))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"claims 100000x100000.*limit of 4 GiB"):
            read_image(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", [*FILES, ".zarr"])
def test_size_limit_can_be_set(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", PLANE)
    assert read_image(path, max_bytes=PLANE.size).data.shape == PLANE.shape
    with pytest.raises(ValueError, match="over the limit"):
        read_image(path, max_bytes=PLANE.size - 1)


class MakesFile:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_nothing_is_unpickled(tmp_path):
    payload = MakesFile(tmp_path / "unpickled")
    np.save(tmp_path / "objects.npy", np.array([[payload]]))
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(payload))
    (store := tmp_path / "a.zarr").mkdir()
    (store / "0.0").write_bytes(pickle.dumps(payload))
    (store / ".zarray").write_text(
        '{"zarr_format": 2, "shape": [2, 2], "chunks": [2, 2], "dtype": "<f4", "order": "C",'
        '"fill_value": 0, "filters": null, "compressor": {"id": "pickle"}}'
    )
    for name, cause in [("objects.npy", "pickled"), ("pickle.npy", "not a"), ("a.zarr", "pickled")]:
        with pytest.raises(ValueError, match=cause):
            read_image(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("data", "cause"), [(np.ones((2, 2), complex), "not real"), (np.ones((0, 3)), "no image")]
)
def test_arrays_that_are_not_images(tmp_path, data, cause):
    np.save(tmp_path / "a.npy", data)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy")


def test_axes_override(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((1, 5, 6, 7)))
    assert read_image(path).axes == "QQQQ"
    assert read_image(path, axes="zyx").axes == "NZYX"
    for axes, cause in [("YX", "one letter"), ("KYX", "only"), ("XYX", "repeat"), ("SYX", "use C")]:
        with pytest.raises(ValueError, match=cause):
            read_image(path, axes=axes)


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_existing_file_is_replaced_only_on_request(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", PLANE)
    with pytest.raises(FileExistsError, match="--force"):
        write_image(path, PLANE + 1)
    write_image(path, PLANE + 1, overwrite=True)
    np.testing.assert_array_equal(read_image(path).data, PLANE + 1)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_that_is_not_a_store_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.tex").write_text("years of work")
    with pytest.raises(IsADirectoryError):
        write_image(tmp_path / "a.zarr", PLANE, overwrite=True)
    assert (tmp_path / "a.zarr" / "thesis.tex").exists()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(("suffix", "module"), [(".npy", npy), (".zarr", zarr_format)])
def test_failed_write_loses_nothing(tmp_path, monkeypatch, failure, suffix, module):
    write_image(path := tmp_path / f"a{suffix}", PLANE)
    write = module.write

    def write_then_fail(*arguments):
        write(*arguments)
        raise failure

    monkeypatch.setattr(module, "write", write_then_fail)
    with pytest.raises(type(failure)) as caught:
        write_image(path, PLANE + 1, overwrite=True)
    assert getattr(caught.value, "filename", str(path)) == str(path)
    np.testing.assert_array_equal(read_image(path).data, PLANE)
    assert list(tmp_path.iterdir()) == [path]


def test_listing_skips_hidden_and_foreign_files(tmp_path):
    for name in ("b.TIF", "a.zarr", "._b.tif"):
        write_image(tmp_path / name, PLANE)
    (tmp_path / "notes.txt").touch()
    assert [path.name for path in list_images(tmp_path)] == ["a.zarr", "b.TIF"]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    write_image(path := tmp_path / "a.npy", np.zeros((2, 2)))
    path.chmod(0o600)
    write_image(path, np.ones((2, 2)), overwrite=True)
    assert path.stat().st_mode & 0o777 == 0o600 and np.load(path).all()


def test_a_single_image_has_only_series_0(tmp_path):
    write_image(path := tmp_path / "a.npy", np.ones((2, 2)))
    assert read_image(path, series=0).data.all()
    with pytest.raises(ValueError, match="no series '1'"):
        read_image(path, series=1)


@pytest.mark.parametrize(("kind", "name"), [("GIF", "GIF"), ("BMP", "BMP"), ("WEBP", "WebP")])
def test_a_format_that_is_not_read_is_called_by_its_name(tmp_path, kind, name):
    Pillow.fromarray(PLANE).save(tmp_path / "a.jpg", kind)
    with pytest.raises(ValueError, match=f"holds a {name} picture"):
        read_image(tmp_path / "a.jpg")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "unrolled_prox.io.microscopes.nd2", raising=False)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\n" + bytes(99))
    with pytest.raises(ImportError, match=r"pip install nd2$"):
        read_image(tmp_path / "a.nd2")


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr"])
def test_optics_survive_and_their_text_stays_text(tmp_path, suffix):
    names = ['a"/><Evil x="', "é & <b>"]
    optics = tuple(Optics(name, 1.4, 1.515, 520 + i, 488) for i, name in enumerate(names))
    write_image(tmp_path / f"a{suffix}", Image(np.ones((3, 2, 4, 5)), "ZCYX", optics=optics))
    assert read_image(tmp_path / f"a{suffix}").optics == optics


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("encoding", ["linear", "srgb", 1.8])
def test_encoding_survives_a_change_of_format(tmp_path, suffix, encoding):
    write_image(tmp_path / "a.png", Image(PLANE, "YX", encoding=encoding))
    write_image(tmp_path / f"b{suffix}", read_image(tmp_path / "a.png"))
    assert read_image(tmp_path / f"b{suffix}").encoding == encoding
