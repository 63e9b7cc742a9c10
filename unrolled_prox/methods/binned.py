"""Any method at half the resolution: four times as fast, with half the noise."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn import functional

from .._arrays import part, shifts
from ..imaging.light import Estimate
from ..imaging.view import View
from .base import Method, Objection, Run
from .scene import Scene

# A half-band filter: the taps at distances of 0, 1 and 3.
_TAPS = 1.0, 9 / 16, -1 / 16


@dataclass(frozen=True)
class Binned(Method):
    """Restores the 2×2 means of a 2-D image by the `inner` method, and interpolates."""

    inner: Method

    name = "binned"

    @property
    def label(self) -> str:  # type: ignore[override]
        return f"{self.inner.label}, binned"

    @property
    def allows_for_psf(self) -> bool:  # type: ignore[override]
        return self.inner.allows_for_psf

    @property
    def networks(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.networks

    def objection(self, scene: Scene) -> Objection:
        wholes = [whole._replace(sigma=whole.sigma / 2) for whole in scene.wholes]
        coarse = replace(scene, wholes=wholes)
        vars(coarse)["need_of_floor"] = scene.need_of_floor  # Binning does not change that.
        return self.inner.objection(coarse)

    def suited_to(self, scene: Scene) -> "Binned":
        return Binned(self.inner.suited_to(scene))

    def __call__(self, view: View, run: Run) -> Estimate:
        def doubled(estimate: Estimate) -> Estimate:
            rows, columns = view.values.shape[-2:]
            scene, predicted = (
                functional.interpolate(x, scale_factor=2, mode="bicubic")[..., :rows, :columns]
                for x in estimate[:2]
            )
            return Estimate(scene, predicted, estimate.floor)

        report = run.report
        wrapped = report and (lambda count, coarse: report(count, lambda: doubled(coarse())))
        return doubled(self.inner(_halved(view), run._replace(report=wrapped)))


def has_fine_detail(scene: Scene, plane: int) -> bool:
    """Say whether 2×2 means would lose more of a plane than its noise."""
    values, noise = scene.planes[plane].values, scene.noises[plane]
    rows, columns = (n // 2 * 2 for n in values.shape[1:])
    a, b, c, d = (values[:, i:rows:2, j:columns:2] for i in (0, 1) for j in (0, 1))
    # A slope is restored by the interpolation, so only its change counts. These have 4σ².
    across, down = np.diff(a - b + c - d, axis=2), np.diff(a + b - c - d, axis=1)
    details = across / 2**0.5, down / 2**0.5, a - b - c + d
    variance = scene.wholes[plane].sigma ** 2 * noise.harm + noise.error
    return max(float(np.mean(detail**2)) for detail in details) > 1.1 * 4 * variance


def _halved(view: View) -> View:
    values, valid, clipped, noise, instrument, *_ = view

    def means(array: Tensor) -> Tensor:
        return functional.avg_pool2d(array.to(values.dtype), 2, ceil_mode=True)

    binned = means(values)
    if valid is not None:
        share = means(valid)
        binned, valid = means(values * valid) / share.clamp_min(0.25), share >= 0.5
    measured = None if noise.measured is None else means(noise.measured) / 4
    law, whole = noise.law.amplified(0.25), view.whole
    return view._replace(
        values=binned,
        valid=valid,
        clipped=None if clipped is None else means(clipped) > 0,
        noise=replace(noise, law=law, spectrum=None, error=noise.error / 4, measured=measured),
        instrument=instrument._replace(
            psf=None if instrument.psf is None else _halved_psf(instrument.psf),
            extents=[extent // 2 + 1 for extent in instrument.extents],
            spans=instrument.spans and [(a / 2 - 0.25, b / 2 - 0.25) for a, b in instrument.spans],
        ),
        whole=None if whole is None else whole._replace(sigma=whole.sigma / 2),
    )


def _halved_psf(psf: Tensor) -> Tensor:
    for axis in (-2, -1):
        length = psf.shape[axis]
        # Room for the taps, with the centre at an even index of an odd length.
        before = 4 + length // 2 % 2
        after = 2 * (before + length // 2) + 1 - before - length
        psf = functional.pad(psf, [before, after] if axis == -1 else [0, 0, before, after])
        near = shifts(psf, axis, 3)
        psf = _TAPS[0] * psf + _TAPS[1] * (near[2] + near[4]) + _TAPS[2] * (near[0] + near[6])
        psf = part(psf, axis, 0, psf.shape[axis], 2)
    return psf / psf.sum((-2, -1), keepdim=True)
