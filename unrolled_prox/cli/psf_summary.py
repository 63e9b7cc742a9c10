"""PSFs in words, in a picture, and in one file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Pillow

from ..io.checks import describe_shape
from ..io.image import Image
from ..io.psf_grid import is_grid, nearest_node
from ..io.steps import Step, describe_steps, steps_of, with_steps
from ..psf.shapes import on_one_grid, on_one_support
from ..psf.sources import window
from ..psf.widths import full_widths
from .figure import Panel, picture, plot, save_panels

_SIDE, _DECADES, _MOST_ROWS = 320, 4, 8


def describe(psf: Image) -> str:
    """Return the size, the steps and the widths in one line."""
    if is_grid(psf):
        nodes = psf.data.shape[: psf.data.ndim // 2]
        every = [np.mean(full_widths(psf.data[index])) for index in np.ndindex(nodes)]
        return (
            f"a grid of {describe_shape(nodes)}, of mean FWHM {min(every):.2f} to {max(every):.2f}"
            f" samples; in the middle, {describe(nearest_node(psf))}"
        )
    steps, widths = steps_of(psf), dict(zip(psf.axes, full_widths(psf.data), strict=True))
    text = f"{psf.axes} {describe_shape(psf.data.shape)}"
    text += f", sampled every {describe_steps(steps)}" if steps else ""
    text += f"; FWHM {' x '.join(f'{width:.2f}' for width in widths.values())} samples"
    if len(steps) == len(widths):
        sizes = {axis: Step(widths[axis] * step.size, step.unit) for axis, step in steps.items()}
        text += f", {describe_steps(sizes)}"
    return text


def as_one_image(psfs: Sequence[Image]) -> Image:
    """Return the PSFs with sum 1 and their steps; several become channels, padded to one size."""
    axes = max((psf.axes for psf in psfs), key=len)
    data = (on_one_grid if "N" in axes else on_one_support)([psf.data for psf in psfs])
    image = Image(data, "C" + axes) if len(psfs) > 1 else Image(data[0], axes)
    return with_steps(image, steps_of(psfs[0]))


def draw(path: Path, psfs: Sequence[Image], title: str) -> None:
    """Write a PNG with a row of sections for each PSF."""
    shown = psfs[:_MOST_ROWS]
    save_panels(
        path,
        [_sections(nearest_node(psf)) for psf in shown],
        "\n".join([title, *map(describe, shown)]),
    )


def _sections(psf: Image) -> list[Panel]:
    """Return the planes through the centre in true proportion, linear and then logarithmic."""
    values, steps = psf.data / psf.data.max(), steps_of(psf)
    if values.ndim == 1:
        return [(plot([values], (3 * _SIDE, _SIDE), log=False), "X")]
    panels = []
    for name in ("YX", "ZX") if values.ndim == 3 else [psf.axes]:
        index = [
            slice(None) if a in name else n // 2
            for a, n in zip(psf.axes, values.shape, strict=True)
        ]
        plane = values[tuple(index)]
        voxel = [steps[a].size for a in name] if set(name) <= set(steps) else 1
        reach = np.abs(np.argwhere(plane >= plane.max() / 100) - np.array(plane.shape) // 2).max(0)
        core = plane[window(np.array(plane.shape) // 2, reach + 2)]
        for shown, caption in (
            (picture(core, 0, 1), f"{name}, the middle {describe_shape(core.shape)}"),
            (picture(np.log10(plane.clip(1e-30)), -_DECADES, 0), f"{name}, {_DECADES} decades"),
        ):
            sides = np.multiply(shown.size[::-1], voxel)
            height, width = np.ceil(sides * _SIDE / sides.max()).astype(int).tolist()
            panels.append((shown.resize((width, height), Pillow.Resampling.NEAREST), caption))
    return panels
