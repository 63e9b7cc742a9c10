from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import unrolled_prox as up
from unrolled_prox.cli import report
from unrolled_prox.io.files import write_image

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("shape", "psf_shape", "boundary"),
    [((20, 600), (4, 3), "periodic"), ((2, 5, 12, 10), (3, 2, 3), "open")],
)
def test_residual_of_the_true_scene_is_the_noise(monkeypatch, shape, psf_shape, boundary):
    scene, psf = 100 * RANDOM.random(shape), RANDOM.random(psf_shape)
    kernel = (psf / psf.sum())[(None,) * (scene.ndim - psf.ndim)]
    observed = ndimage.convolve(scene, kernel, mode="wrap" if boundary == "periodic" else "nearest")
    observed += 7 + 0.5 * (-1) ** np.arange(shape[-1])[::-1].cumsum()
    arguments = {"observed": observed, "psf": psf, "boundary": boundary, "saturation": None}
    arguments |= {"spacing": (1,) * psf.ndim, "channel_axis": None, "noise": up.Gaussian(0.25)}
    drawn = []
    monkeypatch.setattr(report, "save_panels", lambda path, rows, title: drawn.extend(rows))
    report.write_report(Path(), arguments | {"callback": report.Convergence()}, scene, [])
    mean, deviation = (float(part.split()[-1]) for part in drawn[1][1][1].split(","))
    assert (mean, deviation) == pytest.approx((28, 2), abs=0.24)


def test_each_file_of_a_batch_gets_a_report_with_a_curve(command):
    write_image("in/$x_{^$ é.png", RANDOM.integers(50, 200, (24, 20, 3), np.uint8))
    write_image("in/holes.npy", np.where(np.eye(24), np.nan, RANDOM.random((24, 24))))
    status, _, err = command("restore in -o out --psf box:2 --report r.png -q")
    assert status == 0, err
    for name in ("r-$x_{^$ é.png.png", "r-holes.npy.png"):
        with Image.open(name) as figure:
            corner = np.array(figure)[-524:, -524:]
        assert (corner == (0x1F, 0x5F, 0xA8)).all(-1).sum() > 300
