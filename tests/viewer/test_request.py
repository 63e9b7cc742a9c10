"""What the plug-in does without a window: opening files, previews, commands and cancelling."""

import logging
import threading
import warnings

import numpy as np
import tifffile

from unrolled_prox.io import Image, read_psf
from unrolled_prox.viewer.origin import KEY
from unrolled_prox.viewer.reader import reader_for
from unrolled_prox.viewer.request import Request
from unrolled_prox.viewer.task import Task


def test_each_channel_of_each_series_is_a_layer_that_the_command_can_name(tmp_path):
    data = np.arange(2 * 3 * 2 * 4 * 5, dtype="u2").reshape(2, 3, 2, 4, 5)
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for series in data:
            metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2}
            file.write(series, metadata=metadata, photometric="minisblack")
    layers = reader_for(str(path))(str(path))
    assert [look["visible"] for _, look, _ in layers] == [True, True, False, False]
    samples, look, _ = layers[3]
    np.testing.assert_array_equal(samples, data[1, :, 1])
    assert look["scale"] == [1, 0.2, 0.1]
    origin = look["metadata"][KEY]
    image = Image(samples, "TYX", origin.image.spacing, origin.image.units)
    line = Request("a", image, origin, "auto", "auto", (0.2, 0.1), (), ()).command(2)
    assert line.endswith("--psf auto --series 1 --axes TCYX --channels 1 --strength 2")


def test_a_preview_of_empty_sky_has_the_psf_of_the_whole_frame(monkeypatch):
    monkeypatch.setattr(
        "unrolled_prox.images.restore.restore",
        lambda observed, psf, **_: np.full(observed.shape, psf.max()),
    )
    sky, star = np.random.default_rng(0).normal(100, 1, (96, 64)), read_psf("gaussian:1.5")
    for y, x in [(14, 14), (14, 46), (46, 14), (46, 46)]:
        sky[y - 6 : y + 7, x - 6 : x + 7] += 1e4 * star
    request = Request("a", Image(sky, "YX"), None, "auto", "auto", (), (), ())
    preview = request.preview(((64, 96), (0, 40)), 1, print)
    np.testing.assert_allclose(preview, np.full((32, 40), star.max()), rtol=0.05)


def test_a_task_collects_the_log_and_stops_at_the_iteration_after_its_cancellation():
    steps, is_waiting, may_go_on = [], threading.Event(), threading.Event()

    def work(callback):
        logging.getLogger("unrolled_prox").info("check: fine")
        warnings.warn("coarse", stacklevel=1)
        for iteration in range(1, 9):
            callback(iteration, None)
            steps.append(iteration)
            if iteration == 2:
                is_waiting.set()
                may_go_on.wait(60)
        return "result"

    (task := Task(work)).start()
    is_waiting.wait(60)
    assert (task.progress, task.lines) == (
        "part 1, iteration 2",
        ["check: fine", "warning: coarse"],
    )
    task.is_cancelled = True
    may_go_on.set()
    task.join()
    assert (steps, task.result, task.error) == ([1, 2], None, None)
