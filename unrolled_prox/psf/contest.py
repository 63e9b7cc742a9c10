"""The blur of a picture: candidates are proposed, and the evidence chooses among them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal

from .._checks import require
from .beads import psf_from_points
from .blind import CLEANING, free_form, refined
from .blind_views import Photograph
from .evidence import SOFT, Judge
from .field import Field
from .fitted_shapes import (
    Candidate,
    fitted_disk,
    fitted_gaussian,
    fitted_line,
    fitted_moffat,
    ring_evidence,
    softness,
)
from .lamps import find_lamps, shared_shape
from .resampling import resampled
from .sources import points_among, window
from .stars import Sky, find_sky

_SHAPES: dict[str, Callable[[Judge, float], Candidate]] = {
    "disk": fitted_disk,
    "motion": fitted_line,
    "gaussian": fitted_gaussian,
    "moffat": fitted_moffat,
}
KINDS = (*_SHAPES, "shake", "lamps", "stars")
# The lead, in nats per pixel, that a blur needs over no blur. `blind.py evidence` measures it.
CLEAR, _STRONG = 0.005, 0.02
# A shape that starts this far behind the best so far is not fitted more closely.
_HOPELESS = 0.02
# Lamps that share a shape show the blur directly. It stands unless the rest of the picture is
# against it by this much, as a sharp picture is against any blur.
_REFUTED = 0.25
# Lamps differ in flux, by at least this deviation of its logarithm. Letters and dots do not.
_VARIETY = 0.2
_OPEN = 0.07  # A wide shape that falls short of no blur by less is still mentioned.
_ALIKE = 0.85  # The correlation from which two kernels have one shape.
# A Gaussian of this σ costs a shaken picture up to about the second number, in nats per pixel, and
# striped cloth up to 1. Specks gain on the cloth at most the third's share of the excess.
_SLIGHT_BLUR, _USUAL_DETAIL, _MIMICRY = 1.2, 0.35, 0.2
_POINT = np.ones((1, 1))


class Finding(NamedTuple):
    """A PSF, what it is and how sure that is in words, and the stars that gave it, if any did."""

    psf: np.ndarray
    words: str
    sky: Sky | None = None


def find_blur(field: Field, kind: str | None, device: torch.device) -> Finding:
    """Return the blur of a `(Y, X)` field: of one of the `KINDS`, or else of any or none."""
    lamps, covered = find_lamps(field)
    shared, count, variety = shared_shape(lamps)
    by_lamps = f"the shape that {count} of {len(lamps)} lamps share"
    if kind == "lamps":
        require(count > 0, "no lamp stands out of the picture; point at one, or name no kind")
        return Finding(shared, by_lamps)
    are_witnesses = count >= len(lamps) / 3 and variety > _VARIETY
    sky = find_sky(field, is_known=kind == "stars") if kind in (None, "stars") else None
    if sky and (kind or not (are_witnesses and _are_knots_of(shared, sky))):
        return Finding(psf_from_points(*sky, "star"), "the shape that the stars share", sky)

    # A lamp is far outside what the scene's model allows for, and would decide alone. But light
    # print on a bare ground is all that there is to go by.
    is_bare = field.relief[~covered].std() < 2 * field.noise
    photograph = Photograph(field, covered & (are_witnesses or not is_bare), device)
    judge = Judge(photograph.judged(1))
    require(judge.pixels > 0, "too little of the picture is usable to show its blur; mask less")
    sharp = _no_blur(judge)
    if kind is not None:
        best = _shake(photograph, judge) if kind == "shake" else _SHAPES[kind](judge, -math.inf)
        return Finding(best.psf, f"{best.words}, as asked; {_sureness(best.evidence - sharp)}")
    if are_witnesses and _is_wide(shared) and (evidence := judge(shared)) > sharp - _REFUTED:
        rivals = [
            Candidate(shared, by_lamps, evidence + CLEAR),
            _free(refined(photograph, shared), f"{by_lamps}, refined on the edges", judge),
        ]
        # Bright lamps that are out of focus leave only their outline.
        disk = fitted_disk(judge, evidence)
        rivals += [disk] * (_likeness(disk.psf, shared) > _ALIKE)
        return Finding(*max(rivals, key=lambda rival: rival.evidence)[:2])

    disk = fitted_disk(judge, sharp - _HOPELESS)
    # A free shape can outdo it by taking on a texture's grain, but no scene has dark rings.
    if (
        disk.evidence - sharp > CLEAR
        and _is_wide(disk.psf)
        and ring_evidence(judge, disk) > 2 * CLEAR
    ):
        return Finding(disk.psf, f"{disk.words}; {_sureness(disk.evidence - sharp)}")
    # Without clear rings it is just another smooth shape.
    disk = disk._replace(evidence=disk.evidence - (_STRONG - CLEAR))
    shake = _shake(photograph, judge)
    doubt = _doubt(shake.psf, judge, sharp)
    rivals = [shake._replace(evidence=shake.evidence - doubt), disk]
    # A free shape can be smooth too, and unlike these it does not take on the scene's softness.
    smooth = [] if rivals[0].evidence - sharp > CLEAR else [fitted_gaussian, fitted_moffat]
    for fitted in (fitted_line, *smooth):
        # The Gaussian starts narrow, so it need only keep up with no blur.
        bar = sharp if fitted is fitted_gaussian else max(sharp, *(r.evidence for r in rivals))
        found = fitted(judge, bar - _HOPELESS)
        # Any soft scene or noisy picture suits a smooth shape a little, so it needs a strong lead.
        handicap = 0 if fitted is fitted_line else _STRONG - CLEAR
        rivals.append(found._replace(evidence=found.evidence - handicap))
    if count and _is_wide(shared):
        rivals.append(_free(shared, by_lamps, judge))
    # The free shape, which comes first, must clearly beat a simple one.
    best = max(rivals, key=lambda rival: rival.evidence - CLEAR * (rival is rivals[0]))
    lead = best.evidence - sharp
    if lead < CLEAR and _core(shake.psf).sum() < 0.5 and judge.pixels > 64**2:
        # A long shake is seldom right to the pixel, but may be in a view of half the size.
        coarse = Judge(photograph.judged(2))
        halved = _free(resampled(shake.psf, (2, 2), (2, 2)), "", coarse)
        best, lead = shake, halved.evidence - doubt - _no_blur(coarse)
    if lead >= CLEAR and _is_wide(best.psf):
        return Finding(best.psf, f"{best.words}; {_sureness(lead)}")
    is_open = lead > -_OPEN and _core(best.psf).sum() < 0.5
    hint = f"; there may be {best.words}, which naming its kind would force" * bool(is_open)
    return Finding(_POINT, f"no blur that the evidence bears out, so only noise is removed{hint}")


def _no_blur(judge: Judge) -> float:
    """Return the evidence for a sharp picture, through a lens of any usual softness."""
    return max(judge(psf) for psf in (_POINT, *map(softness, (SOFT - 0.15, SOFT + 0.05))))


def _are_knots_of(trail: np.ndarray, sky: Sky) -> bool:
    """Say whether what passed for stars is only parts of a trail."""
    points = points_among(sky.sources)
    areas = [4 * math.pi * np.linalg.det(point.covariance) ** 0.5 for point in points]
    area = 1 / (signal.convolve(trail, softness(SOFT)) ** 2).sum()
    is_larger = area > 1.3 * np.median(areas or [0])
    # A star's window is a Gaussian, which holds only a trail that is straight.
    is_bent = _likeness(trail, trail[::-1, ::-1]) < _ALIKE and area > np.median(areas or [0]) / 3
    return bool(is_bent or (is_larger and _likeness(trail, np.rot90(trail)) < _ALIKE))


def _shake(photograph: Photograph, judge: Judge) -> Candidate:
    shapes = [psf := free_form(photograph)]
    if _is_wide(psf):
        shapes.append(refined(photograph, psf, CLEANING))
    words = "camera shake or another free shape, {} pixels wide"
    rivals = (_free(each, words.format(max(each.shape)), judge) for each in shapes)
    return max(rivals, key=lambda rival: rival.evidence)


def _doubt(psf: np.ndarray, judge: Judge, sharp: float) -> float:
    """Return the lead that a free shape may owe to a sharp scene rather than to a blur.

    Its specks can mimic a fine pattern, such as striped cloth, the more the more fine detail the
    picture has. And if it is mostly a point, that point may be a lens's softness that is not round.
    """
    detail = max(sharp - judge(softness(_SLIGHT_BLUR)) - _USUAL_DETAIL, 0)
    doubt, core = _MIMICRY * detail, _core(psf)
    return doubt + (max(judge(core) - sharp, 0) + _STRONG - CLEAR if core.sum() > 0.5 else 0)


def _core(psf: np.ndarray) -> np.ndarray:
    """Return the 3×3 samples round the peak."""
    return psf[window(np.array(np.unravel_index(psf.argmax(), psf.shape)), 1)]


def _free(psf: np.ndarray, words: str, judge: Judge) -> Candidate:
    """Charge a kernel for the samples that were fitted to the picture, as Akaike does."""
    samples = int(np.count_nonzero(psf > 0.02 * psf.max()))
    return Candidate(psf, words, judge(psf) - samples / judge.pixels)


def _sureness(lead: float) -> str:
    word = "strong" if lead > _STRONG else "clear" if lead > CLEAR else "weak"
    verdict = f"the evidence is {word}" if lead > 0 else "the evidence is against it"
    return f"{verdict} ({lead:+.3f} nats per pixel over no blur)"


def _is_wide(psf: np.ndarray) -> bool:
    """Say whether it spreads a point over more pixels than a sharp photograph's lens may."""
    return bool((psf**2).sum() < (softness(SOFT) ** 2).sum())


def _likeness(one: np.ndarray, other: np.ndarray) -> float:
    return float(signal.correlate(one, other).max() / np.linalg.norm(one) / np.linalg.norm(other))
