"""The PSF of a fluorescence microscope, by vectorial diffraction. Lengths are in µm.

The field is that of Richards and Wolf, "Electromagnetic diffraction in optical systems II", for
dyes that point every way. A sample of another index adds the path difference of Gibson and Lanni,
"Experimental test of an analytical model of aberration in an oil-immersion objective lens".
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .._checks import require
from .microscope import KINDS, Microscope
from .resampling import sampling_aperture
from .scanning import SCANS, even_spline
from .widths import full_width

# How far a PSF reaches along and across the axis, in units of `_scales`.
_REACH = {"widefield": (20.0, 32.0), "lightsheet": (20.0, 32.0), "spinningdisk": (20.0, 32.0)}
_SHORT_REACH = (5.0, 8.0)
_MAX_SAMPLES = 1 << 26
# PSFs this many radians apart blend into nearly that between them. Each node costs a convolution.
_NODE_ABERRATION, _MOST_NODES = 1.0, 6


def microscope_psf(
    scope: Microscope, factors: Sequence[int] | int = 1, within: Sequence[int] | None = None
) -> np.ndarray:
    """Return the PSF, of sum 1 and centred on its best focus. With two axes it is that plane.

    Args:
        factors: How many times finer than `scope.voxel` to sample each axis.
        within: The image's shape. Light that goes further than across it is left out.
    """
    psf = _sampled(scope, factors, _reaches([scope], factors, within))
    return psf / psf.sum()


def psfs_by_depth(
    scope: Microscope, factors: Sequence[int] | int, within: Sequence[int]
) -> np.ndarray:
    """Return `(node, z, y, x)` PSFs for a stack, at even steps from its first plane to its last.

    Each is centred on its own best focus, so the result of a restoration keeps the stage's scale
    of depth. There is one node unless the depth is to be followed, and changes the PSF.
    """
    if scope.first is None or scope.sample == scope.index:
        return microscope_psf(scope, factors, within)[None]
    travel = (within[0] - 1) * scope.voxel[0]
    # The focus moves through the sample more slowly than the stage does, or more quickly.
    span = travel * travel / _best_focus(replace(scope, depth=travel))[0]
    count = min(1 + math.ceil(span * _aberration(scope) / _NODE_ABERRATION), _MOST_NODES)
    depths = scope.first + np.linspace(0, span, min(count, within[0] // 2) or 1)
    scopes = [replace(scope, depth=float(depth)) for depth in depths]
    reaches = _reaches(scopes, factors, within)
    psfs = np.stack([_sampled(each, factors, reaches) for each in scopes])
    sums = psfs.sum((1, 2, 3), keepdims=True)
    if scope.kind != "widefield":  # Any other rejects some of the light, which is then gone.
        return psfs / sums
    # A deep point throws more of its light beyond the reach. That joins the outermost haze, since
    # to scale its whole PSF up instead would make the point read too faint.
    ys, xs = (np.linspace(-1, 1, n) ** 4 for n in psfs.shape[2:])
    haze = psfs * np.add.outer(ys, xs)
    whole = max(_sampled(replace(scope, depth=0.0), factors, reaches).sum(), sums.max())
    return (psfs + (whole - sums) * haze / haze.sum((1, 2, 3), keepdims=True)) / whole


def _aberration(scope: Microscope) -> float:
    """Return the rms phase that each µm of depth adds over the pupil, and no refocusing undoes."""
    squares = np.linspace(0, min(scope.na, scope.sample) ** 2, 64)
    sample, immersion = (np.sqrt((n**2 - squares).clip(0)) for n in (scope.sample, scope.index))
    left = sample - np.polyval(np.polyfit(immersion, sample, 1), immersion)
    return float(2000 * math.pi / scope.wavelength * left.std())


def _reaches(
    scopes: Sequence[Microscope], factors: Sequence[int] | int, within: Sequence[int] | None
) -> np.ndarray:
    """Return how many samples each way hold the PSFs of one microscope at several depths."""
    scope = scopes[0]
    ndim, steps = len(scope.voxel), np.divide(scope.voxel, factors)
    axial, lateral = _scales(scope)
    require(
        scope.voxel[-1] < 100 * lateral,
        f"a pixel of {scope.voxel[-1]:g} um is {scope.voxel[-1] / lateral:.0f} times the optics' "
        "resolution; the voxel size is that at the specimen, in um",
    )
    _warn_if_coarse(scope)
    depth_of_focus = max(_best_focus(each)[1] for each in scopes)
    far, wide = _REACH.get(scope.kind, _SHORT_REACH)
    far = min(max(far * axial, 4 * depth_of_focus), 1.5 * scope.sheet)
    # A thin sheet lights only the part of the cone that is near the focus.
    wide = lateral * min(wide, 8 + 4 * far / axial) if ndim == 3 else lateral * 8
    reaches = np.ceil(np.array([far, wide, wide][-ndim:]) / steps)
    if within is not None:
        reaches = np.minimum(reaches, np.multiply(within, factors) - 1)
    require(
        np.prod(2 * reaches + 1) <= _MAX_SAMPLES,
        f"the PSF would be enormous; check the voxel size, {scope.voxel} um",
    )
    return reaches


def _sampled(scope: Microscope, factors: Sequence[int] | int, reaches: np.ndarray) -> np.ndarray:
    ndim, steps = len(scope.voxel), np.divide(scope.voxel, factors)
    (_, lateral), (focus, depth_of_focus) = _scales(scope), _best_focus(scope)
    # A camera's pixel gathers the light on its area, whereas a scan samples points.
    apertures = list(scope.voxel[-2:])
    finest = lateral / math.sqrt(1 + scope.saturation)
    if scope.kind in SCANS and scope.kind != "spinningdisk":
        apertures = [sampling_aperture(side, finest) for side in apertures]
    ys, xs = (
        _nodes(np.arange(reach + 1) * step, aperture, finest)
        for reach, step, aperture in zip(reaches[-2:], steps[-2:], apertures, strict=True)
    )
    zs = np.zeros((1, 1)), np.ones(1)
    if ndim == 3:
        planes = np.arange(-reaches[0], reaches[0] + 1) * steps[0]
        zs = _nodes(planes, sampling_aperture(scope.voxel[0], depth_of_focus), depth_of_focus)

    distances = np.hypot.outer(ys[0], xs[0])
    radii = np.arange(0, distances.max() + lateral, finest / 8)
    profiles = _intensity(scope, radii, zs[0].ravel(), focus).reshape(len(radii), *zs[0].shape)
    quadrant = np.stack(
        [
            np.einsum("yixj,i,j->yx", even_spline(radii, profile)(distances), ys[1], xs[1])
            for profile in (profiles @ zs[1]).T
        ]
    ).clip(0)
    psf = np.pad(quadrant, [(0, 0), *((n - 1, 0) for n in quadrant.shape[1:])], "reflect")
    return psf if ndim == 3 else psf[0]


def _scales(scope: Microscope) -> tuple[float, float]:
    """Return the finest periods in the emitted light's image, along the axis and across it."""
    wavelength, na, index = scope.wavelength / 1000, min(scope.na, scope.sample), scope.index
    return wavelength / (index - math.sqrt(index**2 - na**2)), wavelength / (2 * na)


def _warn_if_coarse(scope: Microscope) -> None:
    """Warn of a step over 1.5 times Nyquist's. The band's last third carries next to no light."""
    axial, lateral = _scales(scope)
    lateral /= math.sqrt(1 + scope.saturation)
    if "pinhole" in KINDS[scope.kind] and scope.pinhole < 1:
        # Closing the pinhole adds the exciting light's band, which is otherwise very faint.
        gain = 1 + (1 - scope.pinhole) * scope.wavelength / scope.excitation
        axial, lateral = axial / gain, lateral / gain
    steps = [max(scope.voxel[-2:]), *scope.voxel[:-2]]
    periods = {"across": lateral, "in depth": 1 / (1 / axial + 1 / scope.sheet)}
    coarse = [
        f"{step:.3g} um {way}, where Nyquist's step is {period / 2:.3g}"
        for step, (way, period) in zip(steps, periods.items(), strict=False)
        if step > 1.5 * period / 2
    ]
    if coarse:
        warnings.warn(
            f"the image is sampled too coarsely to restore fine detail: {'; '.join(coarse)}",
            stacklevel=4,
        )


def _best_focus(scope: Microscope) -> tuple[float, float]:
    """Return how far to focus for the brightest image of the point, and that peak's FWHM."""
    axial, _ = _scales(scope)
    # Rays near the axis meet at depth·index/sample, and steeper ones on one side of that.
    paraxial = scope.depth * scope.index / scope.sample
    reach = 4 * axial + 3 * abs(scope.depth - paraxial)
    count = math.ceil(8 * reach / axial)
    offsets = np.linspace(-reach, reach, 2 * count + 1)
    nm = scope.excitation if scope.kind == "twophoton" else scope.wavelength
    on_axis = _emission(scope, nm, np.zeros(1), paraxial + offsets)[0]
    fine = offsets[on_axis.argmax()] + np.linspace(-1, 1, 33) * reach / count
    best = fine[CubicSpline(offsets, on_axis)(fine).argmax()]
    return paraxial + best, min(full_width(on_axis) * reach / count, scope.sheet)


def _intensity(scope: Microscope, radii: np.ndarray, z: np.ndarray, focus: float) -> np.ndarray:
    """Return the `(radius, z)` image of a point, where z counts from `focus`."""
    if scope.kind in SCANS:
        return SCANS[scope.kind](
            scope, lambda nm, r, m: _emission(scope, nm, r, focus + z, m), radii
        )
    sheet = 0.5 ** ((2 * z / scope.sheet) ** 2)
    return _emission(scope, scope.wavelength, radii, focus + z) * sheet


def _emission(
    scope: Microscope, nm: float, radii: np.ndarray, focus: np.ndarray, vortex: int = 0
) -> np.ndarray:
    """Return |I₀|² + 2|I₁|² + |I₂|² by `(radius, focus)`, where Iₘ = ∫ aₘ(ρ) Jₘ(kρr) e^(ikΔ) ρ dρ.

    Here ρ = n sin θ is the same in both media, and Δ = depth·n₂ cos θ₂ − focus·n₁ cos θ₁ for the
    immersion 1 and the sample 2. No ray that leaves the sample has ρ above n₂. A vortex
    that turns with the circular polarisation adds its charge to the order of each J.
    """
    k, n1, n2 = 2000 * math.pi / nm, scope.index, scope.sample
    na = min(scope.na, n2)
    sag = 1 - math.sqrt(1 - (na / max(n1, n2, na)) ** 2)
    phase = k * (na * radii.max() + sag * n1 * np.ptp(focus) + abs(scope.depth * (n1 - n2)) * 4)
    # With ρ = NA·sin t the integrand is smooth even where a cosine reaches 0 at the rim.
    nodes, weights = special.roots_sh_legendre(48 + math.ceil(phase))
    rho = na * np.sin(nodes * math.pi / 2)
    cos1, cos2 = np.sqrt(1 - (rho / n1) ** 2), np.sqrt(1 - (rho / n2) ** 2)
    weights = weights * np.cos(nodes * math.pi / 2) * rho / np.sqrt(cos1)
    s, p = (2 * n1 * cos1 / (a * cos1 + b * cos2) for a, b in [(n1, n2), (n2, n1)])  # Fresnel's.
    amplitudes = s + p * cos2, math.sqrt(2) * p * rho / n2, s - p * cos2
    waves = np.exp(1j * k * ((scope.depth * n2 * cos2)[:, None] - np.outer(n1 * cos1, focus)))
    arguments = k * np.outer(radii, rho)
    fields = [
        (special.jv(m, arguments) * weights * a) @ waves for m, a in enumerate(amplitudes, vortex)
    ]
    return (np.abs(fields) ** 2).sum(0)


def _nodes(centres: np.ndarray, aperture: float, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `(centre, node)` places and their weights, for the mean over `aperture` at each."""
    nodes, weights = special.roots_sh_legendre(1 + math.ceil(3 * aperture / scale))
    return centres[:, None] + aperture * (nodes - 0.5), weights
