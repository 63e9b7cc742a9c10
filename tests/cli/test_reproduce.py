import numpy as np
import pytest
import pywt
from PIL import Image

from unrolled_prox.papers.pictures import load_picture


def test_writes_what_it_prints_with_pictures_and_plots(command, tmp_path):
    Image.fromarray(pywt.data.camera()[:70, :90]).save("mine.png")
    status, out, _ = command("reproduce non-tight --tiny --image mine.png -o out")
    assert status == 0
    assert "mine.png" in out
    assert "only the ordering compares" in " ".join(out.split())
    assert (tmp_path / "out/non-tight.txt").read_text(encoding="utf-8") == out
    with Image.open("out/non-tight-laplace-non-tight.png") as picture:
        assert picture.size == (16, 16)
    with Image.open("out/non-tight-poisson-convergence.png") as plot:
        assert np.ptp(plot.convert("L")) > 200


@pytest.mark.parametrize(
    ("pixels", "message"),
    [(np.full((40, 40), 7, np.uint8), "not constant"), (np.eye(8, dtype=np.uint8), "too small")],
)
def test_refuses_an_unusable_image(command, pixels, message):
    Image.fromarray(pixels).save("bad.png")
    status, out, err = command("reproduce hybrid --image bad.png")
    assert (status, out) == (1, "")
    assert "bad.png" in err
    assert message in err


def test_an_unknown_name_lists_the_known_ones(command):
    status, _, err = command("reproduce hybird")
    assert status == 2
    assert "hybrid" in err


def test_the_centre_of_an_image_is_cropped_to_a_multiple(tmp_path):
    pixels = pywt.data.camera()[:70, :90]
    Image.fromarray(pixels).save(tmp_path / "mine.png")
    picture = load_picture(tmp_path / "mine.png", paper="Boat")
    assert np.array_equal(picture.pixels[0, 0], pixels[3:67, 5:85])
    assert not picture.is_papers


def test_the_image_is_never_replaced_by_a_result(command, tmp_path):
    Image.fromarray(pywt.data.camera()[:70, :90]).save("mine.png")
    assert command("reproduce douglas-rachford --tiny --image mine.png -o .")[0] == 0
    path = next(tmp_path.glob("douglas-rachford-*.png"))
    before = (tmp_path / "mine.png").read_bytes()
    path.write_bytes(before)
    status, _, err = command(f"reproduce douglas-rachford --tiny --image {path.name} -o .")
    assert (status, path.read_bytes()) == (1, before) and "never replaced" in err
