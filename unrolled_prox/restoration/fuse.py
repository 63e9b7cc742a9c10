"""`fuse`: one scene from several frames."""

import logging
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import on_host
from .._checks import require
from ..imaging.alignment import match
from ..imaging.merging import Burst, Frame
from ..imaging.resolution import at_resolution
from ..methods.normalised import scene_spectrum
from ..noise.laws import Gaussian
from ..operators.differences import Gradient
from .deciding import MODEL_ERROR
from .exposures import Exposures
from .restore import restore, with_defaults

logger = logging.getLogger("unrolled_prox")

# Two frames that disagree cannot say which is right.
_FEWEST_TO_VOTE = 3
# What is left out no longer drags the estimate, which then shows the fainter rest of it.
_ROUNDS = 2
# A star that only the sharpest frame resolves is far beyond a typical scene, yet no transient.
_LOOSER = 1000.0
# With more than this share of the grid outside the frames, further passes are worth their time.
_MUCH, _PASSES = 0.2, 4
# What no frame shows settles slowly, so each pass goes this much further the way it has moved.
_MOMENTUM = 0.8


def fuse(
    frames: Any, psfs: Any = None, *, align: bool = False, shifts: Any = None, **options: Any
) -> Any:
    """Restore one scene from several frames, such as a burst or dithered exposures.

    Of three frames or more, what shows in only one is left out.

    Args:
        frames: Along the first axis of an array or a tensor, or in a list. All are in the same
            units. Their other axes are spatial, but for a `channel_axis`.
        psfs: One for each frame, one for all, or None.
        align: Whether to find how far the scene has moved in each frame, without turning. A frame
            that cannot be placed is left out, with a warning.
        shifts: Those moves, if they are known: `(frame, axis)`, in the frames' pixels. What is at
            p in a frame without a shift is at p + shift in another.
        options: Those of `restore`. `noise`, `mask` and `variance` may have one for each frame,
            along their first axis or in a list. `channel_axis` counts the frames' axis too.

    Returns:
        One array of the frames' kind and units, on the first frame's grid.
    """
    given = with_defaults(options)
    require(not align or shifts is None, "give either shifts or align=True")
    with warnings.catch_warnings():  # Here that only says where a frame lies.
        warnings.filterwarnings("ignore", "the PSF is off centre")
        exposures = Exposures(frames, psfs, given)
    placed = _placed(exposures, align, shifts)
    burst = Burst(list(placed.values()), exposures.factors, given["boundary"])
    prior = exposures.contrast**2 * scene_spectrum(Gradient().gram(burst.grid))
    for _ in range(_ROUNDS * (given["bad_pixels"] and len(placed) >= _FEWEST_TO_VOTE)):
        with torch.no_grad():
            counts = dict(zip(placed, burst.leave_out_transients(_LOOSER * prior), strict=True))
        if not any(counts.values()):
            break
        for index, count in counts.items():
            logger.log(
                logging.INFO if count else logging.DEBUG,
                "frame %d: %d pixels show what the others do not",
                index,
                count,
            )
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(frames[0], Tensor)):
        x = _refined(exposures, burst, burst.linear(prior), given)
    x = at_resolution(x, exposures.resolution, [given["boundary"]] * len(exposures.factors))
    x = x if exposures.encoding is None else exposures.encoding.encode(x)
    return exposures.like_frames(exposures.with_blanks(x, burst.unseen()))


def _refined(exposures: Exposures, burst: Burst, x: Tensor, given: dict[str, Any]) -> Tensor:
    """Return the `(channel, *spatial)` scene in linear light, given a first estimate on the grid.

    Where that estimate stands in for much, the restored one takes its place, and the frames are
    merged again. The later half of those results are averaged.
    """
    model, results = burst.model, []
    outside = 1 - model.cropped(x).numel() / x.numel() if burst.fills_grid else 0
    is_rough = max(exposures.factors) > 1 or outside > _MUCH
    for turn in range(_PASSES if is_rough else 1):
        before, (values, variance, psf) = x, burst.merged(x)
        if burst.fills_grid:
            # This PSF is symmetric, so a half turn or a shift changes only a method's own errors.
            axes, turned = burst.grid.axes, burst.grid.axes if turn % 2 else ()
            values, variance = (
                a.flip(turned).roll([turn] * len(axes), axes) for a in (values, variance)
            )
            x = _restored(exposures, values, variance, psf, given | {"boundary": "periodic"})
            x = x.roll([-turn] * len(axes), axes).flip(turned)
        else:
            inside = _restored(exposures, values, variance, psf, given)
            x = x + model.padded(inside - model.cropped(x))
        results.append(model.cropped(x)[:, 0])
        x = x + _MOMENTUM * (x - before) if turn else x
    return torch.stack(results[len(results) // 2 :]).mean(0)


def _restored(
    exposures: Exposures, values: Tensor, variance: Tensor, psf: Tensor, given: dict[str, Any]
) -> Tensor:
    """Restore the merged frame, which is in linear light and has no faults left."""
    done = ("observed", "psf", "mask", "variance", "noise", "saturation", "encoding", "resolution")
    own = {name: value for name, value in given.items() if name not in done}
    own |= {"channel_axis": 0, "upscale": 1, "bad_pixels": False, "spacing": exposures.spacing}
    if exposures.encoding is not None and not isinstance(own["floor"], str | None):
        own["floor"] = float(exposures.encoding.decode(np.array(own["floor"], float)))
    variance = variance[:, 0].detach()
    if exposures.is_estimated and psf.numel() > 1:
        variance = variance.clamp_min((MODEL_ERROR * exposures.contrast) ** 2)
    lowest, highest = (float(each) for each in torch.aminmax(variance))
    if math.isclose(lowest, highest, rel_tol=1e-4) and exposures.is_white:
        own["noise"] = Gaussian(math.sqrt(highest))
    else:  # With a variance, `restore` reads the noise's spectrum.
        own["variance"] = variance
    with warnings.catch_warnings():  # Each frame's own PSF has been looked at.
        warnings.filterwarnings("ignore", ".*PSF")
        return restore(values[:, 0], psf if psf.numel() > 1 else None, **own)[:, None]


def _placed(exposures: Exposures, align: bool, shifts: Any) -> dict[int, Frame]:
    """Return the frames that show the first one's scene, by their index."""
    count, ndim = len(exposures), len(exposures.factors)
    known = np.zeros((count, ndim)) if shifts is None else np.asarray(on_host(shifts), float)
    require(
        known.shape == (count, ndim) and bool(np.isfinite(known).all()),
        f"shifts must be {count} rows of {ndim} finite numbers, not of shape {known.shape}",
    )
    first, placed = exposures.outline(0), {0: exposures.frame(0, (0.0,) * ndim)}
    for index in range(1, count):
        shift = None if align else tuple((known[index] - known[0]).tolist())
        found = match(first, exposures.outline(index), shift)
        if found.is_clear if align else not found.differs:
            placed[index] = exposures.frame(index, found.shift)
            if align:
                logger.info("frame %d has moved by %s", index, _shown(found.shift))
    lost = ", ".join(str(index) for index in range(count) if index not in placed)
    cause = "there is too little detail" if align else "the scene has moved"
    advice = "give shifts= if you know them" if align else "if it has, pass align=True"
    require(
        len(placed) > 1 or count == 1,
        f"no frame matches the first: they are of different scenes, or {cause}; {advice}",
    )
    if lost:
        warnings.warn(
            f"could not place frame {lost}, which is left out: it is of another scene, or {cause};"
            f" {advice}",
            stacklevel=3,
        )
    return placed


def _shown(shift: Sequence[float]) -> str:
    return "(" + ", ".join(f"{pixels:+.2f}" for pixels in shift) + ") pixels"
