"""The disk, line, Gaussian and Moffat that explain a picture best."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal, special

from .evidence import SOFT, Judge
from .shapes import shape_from_spec

_RINGS = 160
# The evidence allows for the borders only while the view is about this many radii wide.
_RADII_ACROSS = 14
# The steps in which a size is tried. Sharp zeros in the spectrum need fine ones.
_COARSE, _FINE = 1.35, 1.04
_MOST_STEPS = 8
_FLAT = 5e-4  # A step that gains less, in nats per pixel, is not worth taking.
_BETA = 3  # Of the Moffat: between a telescope's 2.5 and the 4.8 of turbulence alone.


class Candidate(NamedTuple):
    """A kernel, what it is in words, and its evidence in nats per pixel."""

    psf: np.ndarray
    words: str
    evidence: float


def fitted_disk(judge: Judge, bar: float) -> Candidate:
    """Return the best disk. Here and below, one whose evidence starts under `bar` is left rough."""

    def disk(radius: float) -> tuple[str, str]:
        return f"disk:{radius:.4g}", f"defocus, radius {radius:.1f}"

    return _with_zeros(judge, disk, _likely_radii(judge), bar)


def ring_evidence(judge: Judge, disk: Candidate) -> float:
    """Return a disk's lead over those a quarter smaller and larger: what its dark rings add."""
    radius = (1 / math.pi / disk.psf.max()) ** 0.5
    others = (f"disk:{radius * ratio:.4g}" for ratio in (0.8, 1.25))
    return disk.evidence - max(
        _weighed(judge, spec, "", is_soft).evidence for spec in others for is_soft in (False, True)
    )


def fitted_line(judge: Judge, bar: float) -> Candidate:
    """Return the best straight streak. Its zeros make a dip in the cepstrum, at its far end."""
    cepstrum = torch.fft.irfft2((judge.power + 1).log(), judge.shape).numpy()
    y, x = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in judge.shape), indexing="ij")
    is_far = (np.hypot(y, x) > 3.5) & (np.hypot(y, x) < min(judge.shape) / 4)
    end = np.where(is_far, cepstrum, np.inf).argmin()
    near = np.hypot(y - y.flat[end], x - x.flat[end]) < 1.5
    down, across = (np.average(z[near], weights=cepstrum[near].clip(None, -1e-9)) for z in (y, x))
    degrees = math.degrees(math.atan2(-down, across)) % 180

    def line(length: float) -> tuple[str, str]:
        words = f"straight motion, {length:.1f} pixels at {degrees:.0f} degrees"
        return f"motion:{length:.4g},{degrees:.4g}", words

    return _with_zeros(judge, line, [math.hypot(down, across)], bar)


def fitted_gaussian(judge: Judge, bar: float) -> Candidate:
    def gaussian(sigma: float) -> Candidate:
        return _weighed(judge, f"gaussian:{sigma:.4g}", f"a Gaussian blur, sigma {sigma:.2f}")

    return _climbed(gaussian, 1.2, _COARSE, bar)


def fitted_moffat(judge: Judge, bar: float) -> Candidate:
    def moffat(fwhm: float) -> Candidate:
        return _weighed(judge, f"moffat:{fwhm:.4g},{_BETA}", f"a Moffat blur, FWHM {fwhm:.1f}")

    return _climbed(moffat, 2.6, _COARSE, bar)


def _with_zeros(
    judge: Judge, shape: Callable[[float], tuple[str, str]], sizes: list[float], bar: float
) -> Candidate:
    """Fit a hard-edged shape, from the best of some sizes, to a crisp or a soft scene.

    A smooth shape takes up the scene's softness by itself, and would otherwise win by that.
    """
    weighed = functools.cache(lambda size, is_soft: _weighed(judge, *shape(size), is_soft))
    start = max(sizes, key=lambda size: weighed(size, False).evidence)
    is_soft = weighed(start, True).evidence > weighed(start, False).evidence
    return _climbed(lambda size: weighed(size, is_soft), start, _FINE, bar)


def _weighed(judge: Judge, spec: str, words: str, is_soft: bool = False) -> Candidate:
    name, _, numbers = spec.partition(":")
    psf = shape_from_spec(name, numbers, 2)
    return Candidate(psf, words, judge(signal.convolve(psf, softness(SOFT)) if is_soft else psf))


def softness(sigma: float) -> np.ndarray:
    """Return the blur that a sharp photograph's own lens may have."""
    return shape_from_spec("gaussian", str(sigma), 2)


def _climbed(
    shape: Callable[[float], Candidate], size: float, ratio: float, bar: float
) -> Candidate:
    """Step the size by `ratio` while the evidence rises, and end on a parabola's top."""
    at = functools.cache(lambda step: shape(size * ratio**step))
    if at(0).evidence < bar:
        return at(0)
    step, way = 0, 1 if at(1).evidence > at(0).evidence else -1
    while abs(step) < _MOST_STEPS and at(step + way).evidence > at(step).evidence + _FLAT:
        step += way
    before, here, after = (at(step + n).evidence for n in (-1, 0, 1))
    if here <= max(before, after):
        return at(step)
    return at(step + (after - before) / (2 * (2 * here - before - after)))


def _likely_radii(judge: Judge) -> list[float]:
    """Return the two radii whose dark rings best fit the power on rings, by Whittle's likelihood.

    The scene's log power is linear in 1, log f and f², and is fitted for each radius.
    """
    ring = (judge.frequency.numpy() * _RINGS / math.pi).round().astype(int).ravel()
    counts, sums, places = (
        np.bincount(ring, weights)[3:_RINGS]
        for weights in (None, judge.power.numpy().ravel(), judge.frequency.numpy().ravel())
    )
    power, f = (each[counts > 0] / counts[counts > 0] for each in (sums, places))
    counts, radii = counts[counts > 0], np.geomspace(1.4, min(judge.shape) / _RADII_ACROSS, 240)
    # The picture's finite size smears each frequency over its neighbours.
    phases = radii[:, None, None] * (f[:, None] + np.array([-2, 0, 2]) / min(judge.shape))
    passed = ((2 * special.j1(phases) / phases) ** 2).mean(-1)
    terms = np.stack([np.ones_like(f), -np.log(f), -(f**2)], 1)
    fit = np.zeros((len(radii), 3))
    fit[:, 0], fit[:, 1] = np.log((power * f**2) @ counts / (passed @ counts)), 2
    for _ in range(12):
        total = passed * np.exp(fit @ terms.T) + 1
        slopes = (1 - 1 / total)[..., None] * terms
        weighted = slopes.swapaxes(1, 2) * counts
        step = np.linalg.solve(
            weighted @ slopes + np.eye(3), weighted @ (power / total - 1)[..., None]
        )
        fit += step[..., 0] / np.abs(step).max(1).clip(1)
    total = passed * np.exp(fit @ terms.T) + 1
    costs = np.pad((np.log(total) + power / total) @ counts, 1, constant_values=np.inf)
    dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] <= costs[2:]))
    return radii[dips[np.argsort(costs[1:-1][dips])[:2]]].tolist()
