"""Whether a picture's three channels are restored together.

In a photograph they have nearly the same detail, and joining them gains 1 to 3 dB. In a drawing,
in coloured print, or with one dye in each, they do not, and joining them loses as much.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import part
from ..methods.scene import Scene, beyond
from ..methods.trial import PARTS
from ..noise.opponent import to_opponent
from ..noise.pixels import Pixels

# The colour differences' detail over the brightness's, at which either way does as well. 19 of 20
# training photographs have under half of this.
_EVEN = 0.6
# Where each colour has holes of its own, it has more to gain from the others.
_EVEN_WITH_HOLES = 1.2
# With so many times their noise in the brightness, the colours share it, as after demosaicing.
# Only together can they be rid of that.
_SHARED_NOISE = 2.0
# Detail is read between local means under this window, which weighs the sites of a mosaic alike.
_TENT, _STRIDE = np.array([1, 2, 3, 4, 3, 2, 1], np.float32) / 16, 4


def share_apart(scenes: Sequence[Scene], scales: Sequence[float]) -> float:
    """Return the share of the result, in eighths, that comes from restoring each colour alone.

    Args:
        scenes: One of a picture's `opponent` planes, or one for each of its colours.
        scales: The unit of each scene.
    """
    if min(scenes[0].planes[0].values.shape[-2:]) < len(_TENT) + _STRIDE:
        return 0.0
    means, noises, gaps = [], [], 0.0
    for scene, scale in zip(scenes, np.divide(scales, max(scales)), strict=True):
        for pixels, noise, whole in zip(scene.planes, scene.noises, scene.wholes, strict=True):
            power = whole.sigma**2 * (1 if noise.spectrum is None else float(noise.spectrum[0]))
            mean, seen = _local_means(pixels)
            means.append(scale * mean)
            noises.append(scale**2 * power * 2 * float(_TENT @ _TENT) ** 2 / seen)
            gaps = max(gaps, 1 - seen)
    bright, *hues = (_detail(m) for m in (means if len(scenes) == 1 else to_opponent(means)))
    of_noise = sum(noises[1:]) if len(scenes) == 1 else 2 * np.mean(noises)
    even = _EVEN + (_EVEN_WITH_HOLES - _EVEN) * min(2 * gaps, 1)
    # The noise is doubled, so that an error in it never parts the colours of a flat picture.
    share = beyond((sum(hues) - 2 * of_noise) / (bright + 1e-30), even)
    if len(scenes) == 1:
        own, *others = (whole.sigma**2 for whole in scenes[0].wholes)
        share *= 1 - beyond(own / float(np.mean(others)), _SHARED_NOISE)
    return round(PARTS * share) / PARTS


def _local_means(pixels: Pixels) -> tuple[np.ndarray, float]:
    """Return those of the valid pixels, or NaN; and the share that is valid where any is."""
    if pixels.valid is None:
        return _pooled(pixels.values), 1.0
    seen = _pooled(pixels.valid)
    means = _pooled(pixels.values) / np.where(seen > 0, seen, np.nan)
    return means, float(seen.sum() / max(np.count_nonzero(seen), 1)) or 1.0


def _pooled(array: np.ndarray) -> np.ndarray:
    for axis in (-2, -1):
        count = array.shape[axis] - len(_TENT) + 1
        parts = (tap * part(array, axis, i, i + count, _STRIDE) for i, tap in enumerate(_TENT))
        array = sum(parts)  # type: ignore[assignment]
    return array


def _detail(means: np.ndarray) -> float:
    """Return the mean square of the steps between neighbours."""
    steps = np.concatenate([np.diff(means, axis=axis).ravel() for axis in (-2, -1)]).astype(float)
    return float(np.nansum(steps**2) / max(np.count_nonzero(~np.isnan(steps)), 1))
