import numpy as np
import pytest
import tifffile

from tests.restoration.pictures import blurred, colour_photograph, noisy, photograph, psnr

SCENE = photograph(56, 56)
FRAMES = np.stack([noisy(np.roll(SCENE, 2 * i, 1)[4:-4, 4:-4], 10, i) for i in range(3)])


def test_files_a_folder_and_a_series_give_one_result(command, tmp_path):
    (tmp_path / "in").mkdir()
    for index, frame in enumerate(FRAMES):
        tifffile.imwrite(f"in/{index}.tif", frame)
    tifffile.imwrite("series.tif", FRAMES, imagej=True, metadata={"axes": "TYX"})
    for name, source in [("a", "in/0.tif in/1.tif in/2.tif"), ("b", "in"), ("c", "series.tif")]:
        outcome = command(f"fuse {source} -o {name}.tif --align --method fitted")
        assert outcome.status == 0
        assert "frame 2 has moved by" in outcome.err
        np.testing.assert_allclose(
            tifffile.imread(f"{name}.tif").squeeze(), tifffile.imread("a.tif")
        )
    assert (
        psnr(tifffile.imread("a.tif"), SCENE[4:-4, 4:-4]) > psnr(FRAMES[0], SCENE[4:-4, 4:-4]) + 5
    )


def test_colour_frames_with_a_psf_each(command):
    scene, psfs = colour_photograph(40), [np.eye(5), np.eye(5)[::-1]]
    for index, psf in enumerate(psfs):
        np.save(f"psf{index}.npy", psf)
        frame = noisy(blurred(scene, psf[..., None]), 2, index)
        tifffile.imwrite(f"{index}.tif", frame, photometric="rgb")
    line = "fuse 0.tif 1.tif -o out.tif --psf psf0.npy --psf psf1.npy --method fitted"
    assert command(line).status == 0
    assert psnr(tifffile.imread("out.tif"), scene) > psnr(frame, scene) + 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0.npy small.npy -o out.npy", "frame 1 is YX 40"),
        ("0.npy 1.npy -o out.npy --psf box:3 --psf box:3 --psf box:5", "3 PSFs for 2 frames"),
        ("0.npy -o out.npy", "holds no frames"),
        ("0.npy 1.npy -o 1.npy -f", "is an input"),
        ("0.npy 2.npy -o out.npy", "align"),
    ],
)
def test_bad_input_gets_one_line(command, tmp_path, line, message):
    for name, frame in [*enumerate(FRAMES), ("small", FRAMES[0, :40])]:
        np.save(f"{name}.npy", frame)
    outcome = command(f"fuse {line} -q")
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert message in outcome.err
    assert not (tmp_path / "out.npy").exists()
