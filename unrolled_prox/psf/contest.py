"""The blur of a picture: candidates are proposed, and the evidence chooses among them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal

from .._checks import require
from .beads import psf_from_points
from .blind import STEP, finished, refined, rough_shapes
from .blind_views import JUDGED_SIDE, Photograph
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
from .lamps import ALIKE, TRAIL, find_lamps, shared_shape
from .paths import likely_paths
from .resampling import resampled
from .shapes import likeness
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
# against it by this much, as a sharp picture is against any blur. So does a path's rough drawing.
_REFUTED = 0.25
# Lamps differ in flux, by at least this deviation of its logarithm. Letters and dots do not.
_VARIETY = 0.2
# What a Gaussian of this σ costs a picture, in nats per pixel, is its fine detail: up to 3 for
# print. A trail that takes on the strokes gains up to the second number times the square of that.
_SLIGHT_BLUR, _MIMICRY = 1.2, 0.07
# A shape with this share of its light in 3×3 samples may be no more than a lens's softness.
_COMPACT = 0.75
# A shape that spans a share s of the judged pixels may be a part of the scene, such as the joints
# round a brick. It needs a further lead of s² times this.
_BULK = 60
_SAME = 0.95  # A free shape this like a streak is that streak, with the scene's softness.
# The borders of the judged view, and the slightest error, tell against a kernel over this side.
_LONG = JUDGED_SIDE // 6
_POINT = np.ones((1, 1))
_SHAKE = "camera shake or another free shape, {} pixels wide"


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
    judge = Judge(photograph.judged())
    require(judge.pixels > 0, "too little of the picture is usable to show its blur; mask less")
    sharp = _no_blur(judge)
    if kind is not None:
        if kind == "shake":
            best = _best(_shakes(photograph, judge, sharp, must=True))
        else:
            best = _SHAPES[kind](judge, -math.inf)
        return Finding(best.psf, f"{best.words}, as asked; {_sureness(best.evidence - sharp)}")
    if are_witnesses and _is_wide(shared) and (evidence := judge(shared)) > sharp - _REFUTED:
        rivals = [
            Candidate(shared, by_lamps, evidence + _STRONG),
            _free(refined(photograph, shared), f"{by_lamps}, refined on the edges", judge),
        ]
        # Bright lamps that are out of focus leave only their outline.
        disk = fitted_disk(judge, evidence)
        rivals += [disk] * (likeness(disk.psf, shared) > ALIKE)
        return Finding(*_best(rivals)[:2])

    others = [_free(shared, by_lamps, judge)] if count and _is_wide(shared) else []
    best = _winner(photograph, judge, sharp, others)
    if best.evidence - sharp >= CLEAR and _is_wide(best.psf):
        return Finding(best.psf, f"{best.words}; {_sureness(best.evidence - sharp)}")
    is_open = best.evidence > sharp - _HOPELESS and _core(best.psf) < _COMPACT
    hint = f"; there may be {best.words}, which naming its kind would force" * is_open
    return Finding(_POINT, f"no blur that the evidence bears out, so only noise is removed{hint}")


def _winner(
    photograph: Photograph, judge: Judge, sharp: float, others: list[Candidate]
) -> Candidate:
    """Return the best blur, with its evidence less what it may owe to a sharp scene."""

    def doubted(rival: Candidate, doubt: float = 0) -> Candidate:
        doubt += _BULK * (_area(rival.psf) / judge.pixels) ** 2
        return rival._replace(
            evidence=rival.evidence - doubt - soft * (_core(rival.psf) > _COMPACT)
        )

    # Any soft scene suits a smooth or compact shape a little, so that needs a strong lead.
    soft = _STRONG - CLEAR
    detail = max(sharp - judge(softness(_SLIGHT_BLUR)), 0)
    shakes = _shakes(photograph, judge, sharp)
    # Specks that lie apart from a trail can mimic a pattern, and account for all of the detail.
    rivals = [doubted(s, detail * (_scattered(s.psf) + _MIMICRY * detail)) for s in shakes]
    line = doubted(fitted_line(judge, sharp))
    best = _best([*rivals, *map(doubted, others), line])
    match = likeness(line.psf, best.psf)
    if match > ALIKE and line.evidence > best.evidence - (soft if match > _SAME else CLEAR):
        best = line
    disk, has_lead = fitted_disk(judge, sharp - _HOPELESS), best.evidence > sharp + CLEAR
    # A disk is just another smooth shape, unless the best blur is like it, or it has dark rings.
    # Those may be the lens's own, beside a shake.
    if has_lead and likeness(disk.psf, best.psf) > ALIKE:
        best = _best([best, doubted(disk)])
    elif disk.evidence > sharp + CLEAR and ring_evidence(judge, disk) > CLEAR:
        best = _best([best, doubted(disk, soft * has_lead)])
    if max((shake := _best(shakes)).psf.shape) > _LONG and _beats(shake, best, photograph):
        return shake
    # A free shape can be smooth too, and unlike these it does not take on the scene's softness.
    if best.evidence > sharp + CLEAR:
        return best
    smooth = [fitted(judge, sharp - _HOPELESS) for fitted in (fitted_gaussian, fitted_moffat)]
    return _best([best, *(doubted(each, soft) for each in (disk, *smooth))])


def _shakes(
    photograph: Photograph, judge: Judge, sharp: float, must: bool = False
) -> list[Candidate]:
    """Return free shapes, from the picture's edges or from the ripples of its spectrum.

    Unless it `must` find one, it does not refine what is hopeless.
    """
    coarse = Judge(photograph.judged(STEP))
    rough = _best([Candidate(psf, "", coarse(psf)) for psf in rough_shapes(photograph)])
    shapes = []
    if must or rough.evidence > coarse(_POINT) - _HOPELESS:
        psf = finished(photograph, rough.psf)
        if max(psf.shape) > _LONG and (lead := rough.evidence - _no_blur(coarse)) > CLEAR:
            return [Candidate(psf, _SHAKE.format(max(psf.shape)), sharp + lead)]
        # In a large picture it rests on more pixels than are judged, and so it wins a near tie.
        trust = CLEAR * (max(photograph.plane.shape) > JUDGED_SIDE)
        shapes.append(Candidate(psf, "", _free(psf, "", judge).evidence + trust))
    paths = [Candidate(psf, "", judge(psf)) for psf in likely_paths(judge)]
    paths.sort(key=lambda path: -path.evidence)
    for path in paths[:2]:
        fit, bar = path, sharp - _REFUTED
        # On print a fit takes several runs to settle.
        for _ in range(3):
            if fit.evidence > bar:
                bar = max(fit.evidence + _STRONG, sharp)
                shapes.append(fit := _free(refined(photograph, fit.psf, JUDGED_SIDE), "", judge))
    return [each._replace(words=_SHAKE.format(max(each.psf.shape))) for each in shapes or paths]


def _beats(long: Candidate, other: Candidate, photograph: Photograph) -> bool:
    """Say whether a long shake outweighs another blur, and none, in a wider, coarser view."""
    judge = Judge(photograph.judged(STEP))
    ours, theirs = (judge(resampled(each.psf, [STEP] * 2, [STEP] * 2)) for each in (long, other))
    return ours > max(theirs, _no_blur(judge)) + CLEAR


def _are_knots_of(trail: np.ndarray, sky: Sky) -> bool:
    """Say whether what passed for stars is only parts of a trail."""
    points = points_among(sky.sources)
    areas = [4 * math.pi * np.linalg.det(point.covariance) ** 0.5 for point in points]
    area = 1 / (signal.convolve(trail, softness(SOFT)) ** 2).sum()
    is_larger = area > 1.3 * np.median(areas or [0])
    # A star's window is a Gaussian, which holds only a trail that is straight.
    is_bent = likeness(trail, trail[::-1, ::-1]) < ALIKE and area > np.median(areas or [0]) / 3
    return bool(is_bent or (is_larger and likeness(trail, np.rot90(trail)) < ALIKE))


def _no_blur(judge: Judge) -> float:
    """Return the evidence for a sharp picture, through a lens of any usual softness."""
    return max(judge(psf) for psf in (_POINT, *map(softness, (SOFT - 0.15, SOFT + 0.05))))


def _best(rivals: list[Candidate]) -> Candidate:
    return max(rivals, key=lambda rival: rival.evidence)


def _core(psf: np.ndarray) -> float:
    """Return the light in the 3×3 samples round the peak."""
    return float(psf[window(np.array(np.unravel_index(psf.argmax(), psf.shape)), 1)].sum())


def _area(psf: np.ndarray) -> float:
    """Return the area of the disk that spreads the light as far."""
    places = np.argwhere(psf).T
    return 2 * math.pi * float(np.trace(np.cov(places, aweights=psf[psf != 0], ddof=0)))


def _scattered(psf: np.ndarray) -> float:
    """Return the share of the light that lies apart from the kernel's main trail."""
    parts, _ = ndimage.label(psf > TRAIL * psf.max(), square := np.ones((3, 3)))
    main = parts == np.bincount(parts.ravel(), (psf * (parts > 0)).ravel()).argmax()
    return float(psf[~ndimage.binary_dilation(main, square)].sum() / psf.sum())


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
    return bool((psf**2).sum() < (softness(SOFT + 0.05) ** 2).sum())
