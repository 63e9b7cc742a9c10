"""A PSF from a raw image of beads, or of stars, as the camera saved it."""

import logging
import warnings
from collections import Counter

import numpy as np
from scipy import ndimage

from .._checks import require
from .cut_outs import rim
from .field import Field, bulk, clipped_pixels
from .intake import pedestal
from .sources import Source, find_sources, only_patch, points_among
from .stacking import stacked

logger = logging.getLogger(__name__)

_LEAST_SIDE = 15  # A smaller kernel has no rim apart from its own light.


def is_raw(psf: np.ndarray) -> bool:
    """Say whether a PSF has an offset or a floor of noise that would harm a restoration."""
    if psf.ndim == 1 or min(psf.shape[-2:]) < 5:
        return False
    if pedestal(psf):
        return True
    if min(psf.shape[-2:]) < _LEAST_SIDE:
        return False
    peak = np.array(np.unravel_index(psf.argmax(), psf.shape))
    is_rim = rim(psf.shape, peak, np.ones(psf.ndim))
    # Rings are rough but symmetric, and aberrations lopsided but smooth. Only noise is both.
    unlike = psf - psf[..., ::-1, ::-1], ndimage.laplace(psf, mode="nearest") / psf.ndim / 1.5
    noise = min(each[is_rim][bulk(each[is_rim])].std() for each in unlike)
    if noise * psf.size > 0.5 * abs(psf.sum() - np.median(psf) * psf.size):
        return True
    # A tight crop is mostly the point's own light, so only its rim shows the offset.
    low, level = np.percentile(psf[is_rim], [10, 50])
    is_offset = 0.7 * level < low and 0.1 * psf.mean() < level < psf.max() / 2
    if is_offset and noise > 0.005 * level:
        return True
    # A detector that counts photons has neither, but nobody has centred its stack.
    offsets = np.abs(peak - np.array(psf.shape) // 2)[-2:]
    return bool(
        psf.ndim == 3 and peak[1:].any() and offsets.max() > 2 and (psf == psf.round()).all()
    )


def bead_field(image: np.ndarray, saturation: float | None) -> Field:
    """Take a `(Y, X)` or `(Z, Y, X)` image, which is NaN at the pixels to ignore."""
    clipped = clipped_pixels(image, saturation)
    # A PSF that was scaled to fill its file's range has one pixel at the top, and is whole.
    return Field.of(image, clipped & (clipped.sum() > 1))


def psf_from_beads(image: np.ndarray, saturation: float | None = None) -> np.ndarray:
    """Return the PSF of a file that shows beads, stars, or one patch of light."""
    field = bead_field(image, saturation)
    if image.ndim == 3:
        return psf_from_points(field, find_sources(field), "bead")
    return psf_from_points(field, only_patch(field) or find_sources(field), "bead or star")


def psf_from_points(field: Field, sources: list[Source], noun: str) -> np.ndarray:
    """Stack the sources that are points, or raise a message that says why none is."""
    require(bool(sources), f"no {noun} was found: at most single pixels stand out of the noise")
    points, flaws = points_among(sources), Counter(s.flaw for s in sources if s.flaw)
    unlike = len(sources) - flaws.total() - len(points)
    counts = (flaws + Counter({"of another shape": unlike})).most_common()
    reasons = ", ".join(f"{count} {flaw}" for flaw, count in counts)
    fix = "take a shorter exposure" if "saturated" in flaws else "one must lie apart, and be whole"
    require(bool(points), f"no usable {noun} was found ({reasons}); {fix}")
    require(
        len(points) > 1 or unlike < 6,
        f"no usable {noun} was found: points look alike, but these {unlike + 1} sources all differ",
    )
    if len(points) < 4 and unlike > len(points):
        warnings.warn(
            f"the PSF rests on only {len(points)} of {len(sources)} sources; unless those are "
            "points, it is too wide",
            stacklevel=3,
        )
    left_out = f" (left out: {reasons})" if reasons else ""
    logger.info("PSF measured on %d point%s%s", len(points), "s" * (len(points) > 1), left_out)
    return stacked(field, points, sources)
