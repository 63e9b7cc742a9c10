"""A picture by which to judge a result without the truth."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ..operators.varying_blur import VaryingBlur
from ..restoration.scoring import residual_map
from .figure import Panel, picture, plot, save_panels

_SIDE = 512
_MOST_CURVES = 8
# The residual is shown from black to white over this many standard deviations each way.
_SIGMAS = 4


class Convergence:
    """A callback for `restore` that records how much each iteration changes the estimate."""

    def __init__(self) -> None:
        self.curves: list[list[float]] = []
        self._previous: Tensor | None = None

    def __call__(self, iteration: int, estimate: Tensor) -> None:
        if iteration == 1:
            self.curves.append([np.nan])
        elif len(self.curves) <= _MOST_CURVES and self._previous is not None:
            self.curves[-1].append(float((estimate - self._previous).norm() / estimate.norm()))
        self._previous = estimate.detach().clone() if len(self.curves) <= _MOST_CURVES else None


def write_report(
    path: Path, arguments: dict[str, Any], restored: np.ndarray, title: Sequence[str]
) -> None:
    """Draw input, result, PSF, residual and convergence for the first item of the arguments.

    The pictures show the middle of the image (and of a volume) pixel for pixel, because shrinking
    them would hide both sharpness and noise.
    """
    ndim, is_colour = len(arguments["spacing"]), arguments["channel_axis"] is not None
    first = (0,) * (restored.ndim - ndim - is_colour)
    observed, restored = arguments["observed"][first], restored[first]
    blur = arguments["psf"]
    blur = blur[0] if isinstance(blur, list) and (first or not is_colour) else blur
    psf = _in_the_middle(blur[0] if isinstance(blur, list) else blur, ndim)
    depth = 1 if psf is None else 2 * len(psf) + 1  # The middle plane sees its neighbours.
    lengths = [depth, _SIDE, _SIDE][-ndim:] if ndim > 1 else observed.shape
    window = [
        range(max(0, n // 2 - side // 2), min(n, max(0, n // 2 - side // 2) + side))
        for n, side in zip(observed.shape[-ndim:], lengths, strict=True)
    ]
    factors = [new // old for new, old in zip(restored.shape, observed.shape, strict=True)][-ndim:]
    fine = [range(r.start * f, r.stop * f) for r, f in zip(window, factors, strict=True)]
    before, after = _cut(observed, window).astype(float), _cut(restored, fine)
    options = {key: value for key, value in arguments.items() if key not in ("observed", "psf")}
    for key in ("mask", "variance"):
        if options.get(key) is not None:
            whole = np.broadcast_to(options[key], arguments["observed"].shape)
            options[key] = _cut(whole[first], window)
    if before.shape != observed.shape:
        options["boundary"] = "open"
        blur = psf if isinstance(blur, VaryingBlur) else blur
    if is_colour:
        options["channel_axis"] = 0
    with warnings.catch_warnings(action="ignore"):  # `restore` has given them.
        residual = residual_map(_cut(observed, window), after, blur, **options)[0]
    before, after = (a[: len(residual)] if is_colour else a for a in (before, after))
    residual = residual.reshape(before.shape)
    valid = np.isfinite(residual)
    # Poisson noise may have a background that is not in the result.
    background = getattr(arguments.get("noise"), "background", 0)
    seen = residual[valid] if valid.any() else np.zeros(1)
    low, high = np.percentile(before[valid] if valid.any() else after, [0.1, 99.9])
    # A few bright stars must not stand for the whole picture.
    seen = seen.clip(np.median(seen) - _SIGMAS, np.median(seen) + _SIGMAS)
    mean, spread = seen.mean(), seen.std()

    def panel(values: np.ndarray, low: float, high: float, caption: str) -> Panel:
        if ndim == 1:
            return plot([values.reshape(-1, values.shape[-1])[0]], (_SIDE,) * 2, log=False), caption
        plane = values if ndim == 2 else values[..., values.shape[-3] // 2, :, :]
        shown = picture(np.moveaxis(plane, 0, -1) if is_colour else plane, low, high)
        zoom = _SIDE // max(before.shape[-2:])
        size = before.shape[-1] * zoom, before.shape[-2] * zoom
        return shown.resize(size, Image.Resampling.NEAREST), caption

    curves = arguments["callback"].curves[:_MOST_CURVES]
    rows = [
        [
            panel(before, low, high, f"Input, shown from {low:.4g} to {high:.4g}"),
            panel(after, low - background, high - background, "Result, at the same contrast"),
        ],
        [
            panel(
                residual,
                -_SIGMAS,
                _SIGMAS,
                f"Residual over the noise: mean {mean:.2f}, deviation {spread:.2f}",
            ),
            (plot(curves, (_SIDE,) * 2, log=True), "Relative change at each iteration"),
        ],
    ]
    if arguments["psf"] is not None:
        for row, panel_of_psf in zip(rows, _psf_panels(psf), strict=True):
            row.insert(0, panel_of_psf)
    lines = (line.encode("unicode_escape").decode() for line in title)
    save_panels(path, rows, "\n".join(lines))


def _in_the_middle(blur: Any, ndim: int) -> Any:
    """Return a PSF itself, or the middle one of a grid."""
    if not isinstance(blur, VaryingBlur):
        return blur
    return blur.psfs[tuple(n // 2 for n in blur.psfs.shape[:-ndim])].numpy()


def _psf_panels(psf: np.ndarray) -> list[Panel]:
    """Return the PSF's middle plane, and its middle row or, of a volume, its xz section."""
    roots = np.sqrt(psf.clip(0) / psf.max()).reshape(*[1] * (3 - psf.ndim), *psf.shape)

    def shown(plane: np.ndarray) -> Image.Image:
        zoom = _SIDE / max(plane.shape)
        size = max(round(plane.shape[1] * zoom), 1), max(round(plane.shape[0] * zoom), 1)
        return picture(plane, 0, 1).resize(size, Image.Resampling.NEAREST)

    plane, shape = roots[len(roots) // 2], "x".join(map(str, psf.shape))
    lower = shown(roots[:, len(plane) // 2]), "Its xz section"
    if psf.ndim < 3:
        lower = plot([plane[len(plane) // 2] ** 2], (_SIDE,) * 2, log=False), "Its middle row"
    return [(shown(plane), f"The PSF, {shape}, on a square-root scale"), lower]


def _cut(array: Any, window: Sequence[range]) -> np.ndarray:
    return array[(..., *(slice(r.start, r.stop) for r in window))]
