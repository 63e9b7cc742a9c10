"""No input is replaced, no bad entry stops the rest, and no picture is skipped in silence."""

import os
from pathlib import Path

import numpy as np
import pytest

from unrolled_prox.cli import pipeline
from unrolled_prox.io.files import read_image, write_image

PLANE = np.random.default_rng(0).integers(1, 200, (16, 16), np.uint8)


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    seen = []

    def same(observed, *_, **arguments):
        seen.append(arguments)
        return observed.astype("f4")

    monkeypatch.setattr("unrolled_prox.images.restore.restore", same)
    monkeypatch.setattr("unrolled_prox.restoration.restore.restore", same)
    return seen


@pytest.mark.parametrize(
    ("line", "read"),
    [
        ("restore a.tif -fo other.tif", "a.tif"),
        ("restore a.tif --mask b.tif -fo other.tif", "b.tif"),
        ("restore a.tif --method b.tif -fo other.tif", "b.tif"),
        ("degrade a.tif --psf b.tif -fo other.tif", "b.tif"),
        ("psf b.tif -fo other.tif", "b.tif"),
        ("evaluate a.tif --noise gaussian:1 --psf b.tif -f --csv other.tif", "b.tif"),
    ],
)
def test_an_input_is_known_under_another_name(command, line, read):
    """A hard link is to this disk what another letter case is to one that ignores it."""
    for name in ("a.tif", "b.tif"):
        write_image(name, PLANE)
    os.link(read, "other.tif")
    assert "is an input" in command(line).err
    assert Path(read).samefile("other.tif")


def test_a_result_does_not_replace_an_earlier_one_under_another_name(command, monkeypatch):
    write_image("in/a.npy", PLANE)
    write_image("in/b.npy", PLANE + 1)

    def write_under_both_names(path, *arguments, **options):
        write_image(path, *arguments, **options)
        os.link(path, "out/b.npy")

    monkeypatch.setattr(pipeline, "write_image", write_under_both_names)
    assert "earlier result" in command("restore in -fo out").err
    np.testing.assert_array_equal(np.load("out/b.npy"), PLANE)


@pytest.mark.skipif(os.name == "nt", reason="needs links and pipes")
@pytest.mark.parametrize(
    "line",
    [
        "restore in -o out",
        "degrade in -o out --psf box:3",
        "evaluate in --noise gaussian:1 --csv out/z.tif",
    ],
)
def test_no_bad_entry_stops_the_rest(command, line):
    write_image("in/z.tif", PLANE)
    Path("in/loop.tif").symlink_to("loop.tif")
    Path("in/gone.tif").symlink_to("nowhere")
    Path("in/empty.png").touch()
    os.mkfifo("in/pipe.tif")
    status, _, err = command(line)
    assert (status, err.count("error: "), Path("out/z.tif").exists()) == (1, 4, True), err


def test_what_a_folder_holds_besides_is_named(command):
    write_image("in/a.tif", PLANE)
    write_image("in/day2/b.tif", PLANE)
    Path("empty").mkdir()
    for name in ("c.webp", "d.NEF", "notes.txt"):
        Path("in", name).touch()
    status, _, err = command("restore empty in -qo out")
    assert all(word in err for word in ("c.webp, d.NEF", "day2", "empty: holds no image"))
    assert (status, "notes" in err, os.listdir("out")) == (1, False, ["a.tif"])  # noqa: PTH208


def test_wildcards_that_the_shell_left_are_expanded(command):
    for name in ("a1.tif", "a2.tif", "a2.npy", "b.tif"):
        write_image(f"run [1]/{name}", PLANE)
    assert command("restore -o out", "run [1]/a?.t*").status == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a1.tif", "a2.tif"]
    assert "c*.tif: No such file" in command("restore c*.tif -o out").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--upscale 999999999", "from 1 to 16"),
        ("--upscale 16 --max-size 100K", "would make a result of 256 KiB"),
        ("--resolution 1e9", "only 16 long"),
        ("--iterations 99999999999", "at most"),
        (f"--memory {'9' * 400}G", "not a size"),
        ("--scale 2", "needs 16 bits"),
        ("--bits 16 --format npy", "only to TIFF"),
    ],
)
def test_sizes_and_depths_are_checked_before_the_work(command, calls, options, cause):
    write_image("a.tif", PLANE)
    assert cause in command(f"restore a.tif -o out/ {options}").err
    assert not calls


@pytest.mark.parametrize("suffix", ["tif", "png", "fits", "npy"])
def test_the_types_limit_is_not_passed_off_as_the_detectors(command, calls, suffix):
    write_image(f"a.{suffix}", PLANE.astype("u2"))
    command(f"restore a.{suffix} -o b.tif")
    command(f"restore a.{suffix} -o c.tif --saturation 65535")
    assert [call["saturation"] for call in calls] == [None, 65535]


def test_channels_and_depth_reach_the_file(command, calls):
    write_image("a.npy", stack := np.stack([PLANE, PLANE]) * 1000.0)
    err = command("restore a.npy --axes CYX --channels 1 --bits 16 -o b.tif").err
    assert "passed through: 0" in err and "value = 0 + 4 * stored" in err
    np.testing.assert_array_equal(read_image("b.tif").data, stack)


def test_a_simulated_section_is_blurred_in_depth(command):
    point = np.zeros((5, 1, 7))
    point[2, 0, 3] = 9
    write_image("a.npy", point)
    command("degrade a.npy --axes ZYX --psf box:3 -o b.npy")
    np.testing.assert_allclose(np.load("b.npy")[1:4, 0, 2:5], 1, atol=1e-5)
