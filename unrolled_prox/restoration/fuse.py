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
from ..methods.normalised import scene_spectrum
from ..noise.laws import Gaussian
from ..operators.differences import Gradient
from .exposures import Exposures
from .restore import restore, with_defaults

logger = logging.getLogger("unrolled_prox")

# Two frames that disagree cannot say which is right.
_FEWEST_TO_VOTE = 3
# What is left out no longer drags the estimate, which then shows the fainter rest of it.
_ROUNDS = 2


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
    x = burst.linear(prior)
    for _ in range(_ROUNDS * (given["bad_pixels"] and len(placed) >= _FEWEST_TO_VOTE)):
        with torch.no_grad():
            counts = dict(zip(placed, burst.leave_out_transients(x), strict=True))
        if not any(counts.values()):
            break
        for index, count in counts.items():
            logger.log(
                logging.INFO if count else logging.DEBUG,
                "frame %d: %d pixels show what the others do not",
                index,
                count,
            )
        x = burst.linear(prior)
    values, variance, psf = burst.merged(x)
    return exposures.like_frames(_restored(exposures, values, variance, psf, given))


def _restored(
    exposures: Exposures, values: Tensor, variance: Tensor, psf: Tensor, given: dict[str, Any]
) -> Tensor:
    """Restore the merged frame, which is in linear light and has no faults left."""
    ignored = ("observed", "psf", "mask", "variance", "noise", "saturation", "encoding", "white")
    own = {name: value for name, value in given.items() if name not in ignored}
    values, variance = values[:, 0], variance[:, 0].detach()
    own |= {"channel_axis": 0, "upscale": 1, "bad_pixels": False, "spacing": exposures.spacing}
    if exposures.encoding is not None and not isinstance(own["floor"], str | None):
        own["floor"] = float(exposures.encoding.decode(np.array(own["floor"], float)))
    lowest, highest = (float(each) for each in torch.aminmax(variance))
    if math.isclose(lowest, highest, rel_tol=1e-4) and not exposures.is_estimated:
        own["noise"] = Gaussian(math.sqrt(highest))
    else:
        own["variance"] = variance
    with warnings.catch_warnings():  # Each frame's own PSF has been looked at.
        warnings.filterwarnings("ignore", ".*PSF")
        x = restore(values, psf if psf.numel() > 1 else None, **own)
    return x if exposures.encoding is None else exposures.encoding.encode(x)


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
    cause = (
        "too little detail, or another scene" if align else "another scene, or one that has moved"
    )
    advice = "give shifts= if you know them" if align else "if it has, pass align=True"
    require(
        len(placed) > 1 or count == 1,
        f"no frame matches the first: they are of different scenes, or show {cause}; {advice}",
    )
    if lost:
        warnings.warn(
            f"could not place frame {lost}, which is left out: it shows {cause}; {advice}",
            stacklevel=3,
        )
    return placed


def _shown(shift: Sequence[float]) -> str:
    return "(" + ", ".join(f"{pixels:+.2f}" for pixels in shift) + ") pixels"
