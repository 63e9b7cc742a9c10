import numpy as np
import pillow_heif
import pytest
from PIL import Image as Pillow
from PIL.ExifTags import Base

from unrolled_prox.io import read_image, write_image

RAMP = np.linspace(20, 230, 64)[None, :, None] * np.ones((32, 1, 1)) * [1, 0.7, 0.4]


def test_a_photograph_is_turned_upright_once_and_keeps_its_notes(tmp_path):
    exif = Pillow.Exif()
    exif[Base.Orientation], exif[Base.Make] = 6, "Phone"
    picture = pillow_heif.from_bytes("RGB", (64, 32), RAMP.astype("u1").tobytes())
    picture.save(path := tmp_path / "a.HEIC", quality=95, exif=exif.tobytes())
    image = read_image(path)
    assert (image.axes, image.encoding) == ("YXS", "srgb")
    np.testing.assert_allclose(image.data, np.rot90(RAMP, -1), atol=6)
    write_image(tmp_path / "b.png", image)
    kept = Pillow.open(tmp_path / "b.png").getexif()
    assert (kept[Base.Make], Base.Orientation in kept) == ("Phone", False)

    with pytest.raises(ValueError, match="over the limit"):
        read_image(path, max_bytes=999)
    with pytest.raises(ValueError, match="holds HEIC; rename it"):
        read_image(path.rename(tmp_path / "a.jpg"))


def test_ten_bits_fill_sixteen(tmp_path):
    deep = (257 * RAMP).astype("u2")
    pillow_heif.from_bytes("RGB;16", (64, 32), deep.tobytes()).save(tmp_path / "a.heic", quality=95)
    np.testing.assert_allclose(read_image(tmp_path / "a.heic").data, deep, atol=1500)
