"""The PSFs of microscopes that light the specimen point by point. Lengths are in µm."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .microscope import Microscope

# The `(radius, z)` intensity of a focus, from its wavelength in nm, the radii and its vortex.
Focus = Callable[[float, np.ndarray, int], np.ndarray]


def confocal(scope: Microscope, focus: Focus, radii: np.ndarray) -> np.ndarray:
    """The exciting light, times the share of the emitted light that passes the pinhole."""
    passed = _within(scope, focus, scope.wavelength, radii, scope.pinhole)
    return passed * focus(scope.excitation, radii, 0)


def spinning_disk(scope: Microscope, focus: Focus, radii: np.ndarray) -> np.ndarray:
    """The emitted light on the camera, times how brightly the point is lit while a hole is there.

    The point is lit through that hole and through all the others, which is the crosstalk. The
    turning disk smears those into an even sheet, outside the hole's own cell of the lattice.
    """
    cell = scope.pitch * math.sqrt(2 * math.sqrt(3) / math.pi)  # A circle of a hexagon's area.
    own, near = (_within(scope, focus, scope.excitation, radii, d) for d in (scope.pinhole, cell))
    # Every plane holds the same light, and the sharpest holds it closest.
    far = np.linspace(0, 40, 640) * _airy_unit(scope)
    whole = (2 * math.pi * far * far[1] @ focus(scope.excitation, far, 0)).max()
    others = (whole / (math.pi * (cell * _airy_unit(scope) / 2) ** 2) - near).clip(0)
    return focus(scope.wavelength, radii, 0) * (own + others)


def two_photon(scope: Microscope, focus: Focus, radii: np.ndarray) -> np.ndarray:
    """The square of the exciting light. All that is emitted is gathered."""
    return focus(scope.excitation, radii, 0) ** 2


def sted(scope: Microscope, focus: Focus, radii: np.ndarray) -> np.ndarray:
    """The confocal PSF over 1 + saturation·D, for a vortex's doughnut D whose crest is 1."""
    doughnut = focus(scope.depletion, radii, 1)
    return confocal(scope, focus, radii) / (1 + scope.saturation * doughnut / doughnut.max())


SCANS = {"confocal": confocal, "spinningdisk": spinning_disk, "twophoton": two_photon, "sted": sted}


def even_spline(radii: np.ndarray, values: np.ndarray) -> CubicSpline:
    return CubicSpline(radii, values, bc_type=("clamped", "natural"))


def _airy_unit(scope: Microscope) -> float:
    return 1.22 * scope.wavelength / 1000 / scope.na


def _within(
    scope: Microscope, focus: Focus, nm: float, radii: np.ndarray, diameter: float
) -> np.ndarray:
    """Return a focus's mean over a disc of `diameter` Airy units, centred at each radius."""
    edge, step = diameter * _airy_unit(scope) / 2, _airy_unit(scope) / 20
    count = 8 + math.ceil(8 * diameter)
    # In rings of equal area, and over half a turn.
    areas, weights = special.roots_sh_legendre(count)
    turns = np.exp(1j * math.pi * (np.arange(count) + 0.5) / count)
    centres = np.arange(0, radii[-1] + step, step)
    wider = np.arange(0, centres[-1] + edge + step, step)
    distances = np.abs(centres[:, None, None] + edge * np.sqrt(areas)[:, None] * turns)
    means = [
        weights @ even_spline(wider, plane)(distances).mean(2).T for plane in focus(nm, wider, 0).T
    ]
    return even_spline(centres, np.transpose(means))(radii)
