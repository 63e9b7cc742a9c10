"""PSFs that differ over the field or between colours, where the stars or beads show that they do.

Each sample of the PSF is a polynomial in the point's place. Its degree is the one that best
foretells each point from the others, so a PSF that does not vary stays one.
"""

import math

import numpy as np

from .cut_outs import MISMATCH, cut_out, quantile, rim
from .field import Field
from .shapes import on_one_support
from .sources import Source, points_among
from .stacking import core_of, cropped, significant, stacked
from .widths import full_widths

_NODES, _CELLS = 5, 3
_MOST_DEGREE, _POINTS_PER_TERM = 4, 3
# A higher degree must leave at most this share of the error. Chance alone seldom gains a tenth.
_BETTER = 0.85
# Widths that differ by less than this share restore alike.
_ALIKE = 0.04


def grid_of_psfs(field: Field, sources: list[Source]) -> np.ndarray | None:
    """Return `(*nodes, *kernel)` PSFs across Y and X, or None if one serves as well."""
    points = _points_everywhere(field, sources)
    if len(points) < 3 * _POINTS_PER_TERM:
        return None
    core, widths, most = core_of(field, points)
    points = points[:most]
    places = _places(field, points)
    images, noises = np.zeros((2, len(points), *core.shape))
    # Only near ones may say what in a point's image is foreign: coma would be, to the middle.
    for group in _by_cell(places):
        cut = cut_out(field, [points[i] for i in group], sources, core)
        images[group] = np.where(np.isnan(cut.images), quantile(cut.images, 0.5), cut.images)
        noises[group] = cut.noises
    images, noises = (np.nan_to_num(each).reshape(len(points), -1) for each in (images, noises))
    trust = 1 / (np.median(noises, 1) ** 2 + MISMATCH**2)
    near = images[:, core.ravel() > 1e-3]
    degree, trust = _best_degree(places, near, trust)
    if not degree:
        return None

    # Beyond the outermost points a polynomial is a wild guess.
    nodes = np.stack(np.meshgrid(*[np.linspace(-1, 1, _NODES)] * 2, indexing="ij"), -1)
    nodes = nodes.reshape(-1, 2).clip(places.min(0), places.max(0))
    shares = _terms(nodes, degree) @ _solver(_terms(places, degree), trust)
    fitted = shares @ near
    if fitted.std(0) @ fitted.std(0) < _ALIKE**2 * (fitted.mean(0) @ fitted.mean(0)):
        return None
    is_rim = rim(core.shape, np.array(core.shape) // 2, widths)
    psfs = [
        cropped(significant(mean.reshape(core.shape), noise.reshape(core.shape), is_rim))
        for mean, noise in zip(shares @ images, np.sqrt(shares**2 @ noises**2), strict=True)
    ]
    grid = on_one_support(psfs)
    return grid.reshape(*[1] * (core.ndim - 2), _NODES, _NODES, *grid.shape[1:])


def psfs_of_colours(colours: list[Field], sources: list[Source]) -> list[np.ndarray] | None:
    """Return each colour's PSF or grid, from the same stars, or None if their widths agree."""
    points = points_among(sources)
    psfs = [stacked(colour, points, sources) for colour in colours]
    widths = np.array([np.mean(full_widths(psf)) for psf in psfs])
    # A width is known to about twice the noise's share in the light, and a colour has part of that.
    error = 2 * math.sqrt(len(colours)) / math.hypot(*(point.signal for point in points))
    return psfs if np.ptp(np.log(widths)) > _ALIKE + 3 * error else None


def _points_everywhere(field: Field, sources: list[Source]) -> list[Source]:
    """Return the sources whose shape follows that of the points near them, brightest first."""
    usable = [source for source in sources if source.flaw is None]
    if len(usable) < 3 * _POINTS_PER_TERM:
        return []
    places, is_point = _places(field, usable), np.zeros(len(usable), bool)
    for group in _by_cell(places):
        found = {id(point) for point in points_among([usable[i] for i in group])}
        is_point[group] = [id(usable[i]) in found for i in group]
    shapes = np.array([source.shape.ravel() for source in usable])
    errors, terms = np.array([source.shape_error for source in usable]), _terms(places, 2)
    for _ in range(4):
        misfits = shapes - terms @ _solver(terms, is_point / errors**2) @ shapes
        is_point = np.linalg.norm(misfits, axis=1) < 3 * errors * math.sqrt(field.values.ndim)
    return [source for source, is_kept in zip(usable, is_point, strict=True) if is_kept]


def _best_degree(
    places: np.ndarray, images: np.ndarray, trust: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the degree with the least leave-one-out error, and weights without the outliers."""
    best = math.inf, 0, trust
    for degree in range(_MOST_DEGREE + 1):
        terms, weights = _terms(places, degree), trust
        if len(places) < _POINTS_PER_TERM * terms.shape[1]:
            break
        for _ in range(3):
            hat = terms @ _solver(terms, weights)
            left_out = (images - hat @ images) / (1 - hat.diagonal()[:, None]).clip(1e-3)
            errors = trust * (left_out**2).sum(1)
            weights = trust / np.maximum(errors / (4 * np.median(errors)), 1) ** 2
        # The logarithm keeps one blend from deciding.
        if (error := float(np.exp(np.log(errors).mean()))) < _BETTER * best[0]:
            best = error, degree, weights
    return best[1:]


def _places(field: Field, points: list[Source]) -> np.ndarray:
    """Return their Y and X, from −1 at the first pixel to 1 at the last."""
    centres = np.array([point.centre[-2:] for point in points])
    return 2 * centres / np.subtract(field.values.shape[-2:], 1) - 1


def _by_cell(places: np.ndarray) -> list[np.ndarray]:
    cells = ((places + 1) / 2 * _CELLS).astype(int).clip(0, _CELLS - 1) @ [_CELLS, 1]
    return [np.flatnonzero(cells == cell) for cell in np.unique(cells)]


def _terms(places: np.ndarray, degree: int) -> np.ndarray:
    y, x = places.T
    return np.stack([y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)], 1)


def _solver(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix that takes values to the coefficients of their weighted fit."""
    return np.linalg.pinv(terms * np.sqrt(weights)[:, None], 1e-4) * np.sqrt(weights)
