"""The plug-in in a real viewer, driven as a user would. `make test-viewer` runs it."""

import os
import shlex
import sys
import tempfile
import time
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication
from scipy import ndimage

from unrolled_prox.cli.main import main
from unrolled_prox.io import Image, read_image, read_psf, write_image
from unrolled_prox.io.image import Optics

PREVIEW = "unrolled-prox preview"


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, (widget.status.value, widget.log.value)
        QApplication.processEvents()
        time.sleep(0.05)


def restore():
    widget.start.native.click()
    wait_for(lambda: widget.start.enabled)


failures = []
sys.excepthook = lambda *error: (failures.append(error), sys.__excepthook__(*error))  # Qt's slots.
folder, start = tempfile.TemporaryDirectory(), Path.cwd()
os.chdir(folder.name)

points = 3000.0 * (np.random.default_rng(0).random((2, 4, 40, 48)) > 0.995)
stack = np.random.default_rng(1).poisson(ndimage.gaussian_filter(points, (0, 1, 1.5, 1.5)) + 20)
optics = (Optics("DAPI", 1.2, 1.33, 460), Optics("GFP", 1.2, 1.33, 520))
spacing, units = {"Z": 0.3, "Y": 0.08, "X": 0.08}, dict.fromkeys("ZYX", "um")
write_image("my cell.ome.tif", Image(stack.astype("u2"), "CZYX", spacing, units, optics=optics))

viewer = napari.Viewer()
dapi, gfp = viewer.open("my cell.ome.tif", plugin="unrolled-prox")
_, widget = viewer.window.add_plugin_dock_widget("unrolled-prox", "Restore")
widget.form.layer.value = gfp
assert (widget.form.axes.value, widget.form.voxel.value) == ("ZYX", "0.3, 0.08, 0.08")

# A mistake is shown, and makes no layer.
widget.form.na.value = "14"
restore()
assert "error: na= is the numerical aperture" in widget.log.value
widget.form.na.value = ""

widget.start.native.click()
widget.cancel.native.click()
wait_for(lambda: widget.start.enabled)
assert (widget.status.value, len(viewer.layers)) == ("cancelled", 2)

# The preview lies where the view is, and follows the strength.
viewer.camera.center, viewer.camera.zoom = (0, 36 * 0.08, 44 * 0.08), 1000
wait_for(lambda: gfp.corner_pixels[0, -1] > 30)
widget.preview.value = True
wait_for(lambda: PREVIEW in viewer.layers)
first = viewer.layers[PREVIEW]
assert first.data.shape == (4, 32, 32)
np.testing.assert_allclose(first.translate, (0, 8 * 0.08, 16 * 0.08))
widget.strength.value = 3
wait_for(lambda: PREVIEW in viewer.layers and viewer.layers[PREVIEW] is not first)
assert viewer.layers[PREVIEW].data.std() < first.data.std()

restore()
assert [layer.name for layer in viewer.layers] == [dapi.name, gfp.name, "my cell GFP restored"]
result = viewer.layers[-1]
assert (result.colormap.name, result.blending, result.units) == ("green", "additive", gfp.units)
np.testing.assert_allclose(result.scale, (0.3, 0.08, 0.08))
assert result.contrast_limits[1] > gfp.data.max()
assert "wavelength=520" in widget.log.value and "noise " in widget.log.value

assert main(shlex.split(widget.command.value)[1:]) == 0
written = read_image("my cell-restored.ome.tif").data
np.testing.assert_allclose(written[1], result.data, rtol=1e-3, atol=0.01)
np.testing.assert_array_equal(written[0], stack[0])

# Layers without a file: channels along a slider, with a PSF on a finer grid; and a pyramid.
viewer.layers.clear()
planes = viewer.add_image(stack[:, 1], name="planes", axis_labels=tuple("cyx"), scale=(1, 0.2, 0.2))
beads = viewer.add_image(read_psf("gaussian:3"), name="beads", scale=(0.1, 0.1))
widget.form.layer.value, widget.form.source.value = planes, "beads layer"
widget.form.beads.value, widget.form.channels.value = beads, "1"
restore()
assert "resampled from 0.1 x 0.1 um to 0.2 x 0.2 um" in widget.log.value
assert "# First save the layer beads" in widget.command.value
assert [
    np.array_equal(*pair) for pair in zip(viewer.layers[-1].data, planes.data, strict=True)
] == [True, False]

viewer.layers.clear()
colour = stack[1, :3].transpose(1, 2, 0).clip(0, 255).astype("u1")
viewer.add_image([colour, colour[::2, ::2]], multiscale=True, rgb=True)
widget.form.source.value, widget.preview.value = "none: only denoise", True
wait_for(lambda: PREVIEW in viewer.layers)
assert viewer.layers[PREVIEW].rgb
viewer.close()
os.chdir(start)
assert not failures
print("the plug-in works in napari", napari.__version__)
