"""Several frames of one scene as one frame that tells as much.

With yₖ = Hₖx + noise of variance 1/wₖ, all that the frames say of x is in Σ wₖHₖ*yₖ. That is one
image behind a blur with |H|² = Σ wₖ|Hₖ|² / Σ wₖ, under white noise of variance 1 / Σ wₖ (Zackay
and Ofek, "How to coadd images? II"). Borders, gaps and undersampling break that identity, so it is
applied only to what a linear estimate from all the frames leaves unexplained.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import over_window
from ..operators.bands import squared_magnitude
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.convolution import Convolution
from .forward import Boundary, Instrument, centred
from .upscaling import on_fine_grid, repeated

_STEPS = 12
# In standard deviations: chance passes this in one pixel of two million.
_OUTLYING = 5.0
_REACH = 2
# Of the range of the pixels nearby: what an inexact PSF or shift leaves at a star or an edge.
_MODEL_ERROR = 0.05
_EXTREMES = torch.maximum, torch.minimum
# A transfer function under this is rounding, whose phase means nothing.
_NOTHING = 1e-5
# Small transfer functions take long to make for their size, so this many pixels of them are kept.
_KEPT_PIXELS = 2**18


class Frame(NamedTuple):
    """One exposure, which is read again for each use so that only one is ever in memory.

    Attributes:
        read: Returns its values, where they are valid, and their variances. Each is
            `(channel, 1, *spatial)`.
        psf: Of unit sum, on the result's grid.
        shift: How far the scene has moved in it, in its own pixels.
        weight: One over its typical variance.
        transfer: That of its PSF and shift on a `Burst`'s grid, if it is kept.
    """

    read: Callable[[], tuple[Tensor, Tensor, Tensor]]
    psf: Tensor
    shift: tuple[float, ...]
    weight: float
    transfer: Tensor | None = None


class Merged(NamedTuple):
    """One frame on the result's grid: `(channel, 1, *spatial)` arrays, and its PSF.

    The variance is infinite where no frame saw the scene.
    """

    values: Tensor
    variance: Tensor
    psf: Tensor


class Burst:
    """Frames on one periodic grid, which has room for their PSFs and shifts.

    Args:
        frames: The result lies on the grid of one without a shift.
        factors: How many times finer that is.
        boundary: Whether the scene goes on or wraps.

    Attributes:
        fills_grid: Whether the merged frame covers the whole grid. With PSFs that differ, some of
            what the frames tell is spread past their borders.
    """

    def __init__(self, frames: Sequence[Frame], factors: Sequence[int], boundary: Boundary) -> None:
        first = frames[0].read()[0]
        self.shape, like = first.shape, on_fine_grid(first, factors)
        sides = np.max([frame.psf.shape for frame in frames], 0)
        travel = np.ptp([[0] * len(factors), *(frame.shift for frame in frames)], axis=0) * factors
        extents = (sides + np.ceil(travel)).astype(int).tolist()
        self.model = Instrument(None, extents, [boundary] * len(factors)).model(like)
        self.grid, self.factors, self.wraps = self.model.grid, factors, boundary == "periodic"
        total = sum(frame.weight for frame in frames)
        self.frames = [frame._replace(weight=frame.weight / total) for frame in frames]
        self.noise = 1 / total
        # A bit for each pixel, and none for a frame that is whole.
        self.masks = [_packed(frame.read()[1]) for frame in frames]
        self.power = sum(f.weight * squared_magnitude(self._blur(f.psf)) for f in self.frames)
        for index, frame in enumerate(self.frames[: _KEPT_PIXELS // math.prod(self.grid.shape)]):
            self.frames[index] = frame._replace(transfer=self._transfer(frame))
        self.fills_grid = not all(torch.equal(frame.psf, frames[0].psf) for frame in frames)
        if not self.fills_grid:
            self.psf, self.transfer = frames[0].psf, self._blur(frames[0].psf)
        else:
            self.transfer = self.power.sqrt() + 0j  # type: ignore[union-attr]
            whole = torch.fft.fftshift(self.grid.array(self.transfer))
            psf = centred(whole, np.minimum(sides // 4 * 2 + sides | 1, whole.shape).tolist())
            self.psf = psf / psf.sum()

    def linear(self, prior: Tensor) -> Tensor:
        """Return the best estimate of a scene with this power spectrum, on the grid."""
        grid, precision = self.grid, self.noise / prior
        inverse = 1 / (self.power / math.prod(self.factors) + precision)
        light = count = precision.new_zeros(())
        for frame, valid in self._each():
            light = light + frame.weight * (frame.read()[0] * valid).sum(grid.axes, keepdim=True)
            count = count + frame.weight * valid.sum(grid.axes, keepdim=True)
        mean = light / count.clamp_min(1e-9)

        def normal(x: Tensor) -> Tensor:
            spectrum = grid.spectrum(x)
            total = spectrum * precision
            for frame, valid in self._each():
                transfer = self._transfer(frame)
                back = self._spread(valid * self._seen(spectrum * transfer))
                total = total + frame.weight * transfer.conj() * back
            return grid.array(total)

        back = sum(
            f.weight * self._transfer(f).conj() * self._spread(valid * (f.read()[0] - mean))
            for f, valid in self._each()
        )
        rhs = grid.array(back)  # type: ignore[arg-type]
        return mean + conjugate_gradients(
            normal, rhs, 0 * rhs, _STEPS, lambda r: grid.array(grid.spectrum(r) * inverse)
        )

    def leave_out_transients(self, prior: Tensor) -> list[int]:
        """Mask what one frame shows and the `linear` estimate does not. Return the counts.

        An error of the model shows in all the frames. What is in one alone has most of the misfit.
        """
        spectrum, ndim, counts = self.grid.spectrum(self.linear(prior)), self.grid.ndim, []

        def misfit(frame: Frame, valid: Tensor) -> Tensor:
            values, _, variance = frame.read()
            predicted = self._seen(spectrum * self._transfer(frame))
            highest, lowest = (over_window(f, predicted, ndim, _REACH) for f in _EXTREMES)
            variance = variance + (_MODEL_ERROR * (highest - lowest)) ** 2
            scores = valid * (values - predicted) * variance.rsqrt()
            patch = over_window(operator.add, scores, ndim, _REACH) / (2 * _REACH + 1) ** (ndim / 2)
            return scores.square().maximum(patch.square()).amax(0, keepdim=True)

        total = sum(self._moved(misfit(f, valid), f.shift, -1) for f, valid in self._each())
        for index, (frame, valid) in enumerate(self._each()):
            own = misfit(frame, valid)
            is_alone = (own > _OUTLYING**2) & (2 * own > self._moved(total, frame.shift, 1))  # type: ignore[arg-type]
            counts.append(int(is_alone.sum()))
            self.masks[index] = _packed(valid & ~over_window(operator.or_, is_alone, ndim, _REACH))
        return counts

    def merged(self, x: Tensor) -> Merged:
        """Return the one frame, given an estimate on the grid to fill in what no frame shows."""
        spectrum, is_faint = self.grid.spectrum(x), self.transfer.abs() < _NOTHING
        unblurring = 1 / torch.where(is_faint, 1, self.transfer.conj())
        rest = cover = spread = x.new_zeros(())
        for frame, valid in self._each():
            (values, _, variance), transfer = frame.read(), self._transfer(frame)
            residual = self._spread(valid * (values - self._seen(spectrum * transfer)))
            filtered = torch.where(
                is_faint, self._shift(frame).conj(), transfer.conj() * unblurring
            )
            rest = rest + frame.weight * filtered * residual
            cover = cover + self._moved(frame.weight * valid.to(x), frame.shift, -1)
            spread = spread + self._moved(frame.weight**2 * valid * variance, frame.shift, -1)
        # Each fine pixel has that share of the observed ones.
        count, is_seen = math.prod(self.factors), cover > 0
        cover = torch.where(is_seen, cover, 1)
        variance = torch.where(is_seen, count * spread / cover**2, torch.inf)
        cover, variance = (repeated(array, self.factors) for array in (cover, variance))
        explained, rest = (self.grid.array(a) for a in (spectrum * self._blur(self.psf), rest))
        if self.fills_grid:
            outside = 1 - self.model.padded(torch.ones_like(cover))
            cover = self.model.padded(cover) + outside
            variance = self.model.padded(variance) + count * self.noise * outside
        else:
            explained, rest = self.model.cropped(explained), self.model.cropped(rest)
        return Merged(explained + count * rest / cover, variance, self.psf)

    def unseen(self) -> Tensor:
        """Return where no frame has a valid pixel, on the result's pixels."""
        count = sum(self._moved(1 * valid, frame.shift, -1) for frame, valid in self._each())
        return repeated(count == 0, self.factors)

    def _each(self) -> Iterator[tuple[Frame, Tensor]]:
        for frame, bits in zip(self.frames, self.masks, strict=True):
            valid = torch.ones((), dtype=torch.bool)
            if bits is not None:
                valid = torch.from_numpy(np.unpackbits(bits, count=math.prod(self.shape))).bool()
                valid = valid.reshape(self.shape)
            yield frame, valid.to(self.grid.device).expand(self.shape)

    def _blur(self, psf: Tensor) -> Tensor:
        return Convolution(psf).on(self.grid).transfer

    def _shift(self, frame: Frame) -> Tensor:
        ramp = torch.ones((), device=self.grid.device)
        for omega, pixels, factor in zip(
            self.grid.frequencies(), frame.shift, self.factors, strict=True
        ):
            turn = torch.polar(torch.ones_like(omega), -omega * (pixels * factor))
            # The highest frequency is its own mirror, so a real image cannot turn it.
            ramp = ramp * torch.where(omega.abs() > 3.14159, turn.real + 0j, turn)
        return ramp

    def _transfer(self, frame: Frame) -> Tensor:
        if frame.transfer is not None:
            return frame.transfer
        return self._blur(frame.psf) * self._shift(frame)

    def _seen(self, spectrum: Tensor) -> Tensor:
        steps = [slice(None, None, factor) for factor in self.factors]
        return self.model.cropped(self.grid.array(spectrum))[:, :, *steps]

    def _spread(self, pixels: Tensor) -> Tensor:
        """The adjoint of `_seen`."""
        return self.grid.spectrum(self.model.padded(on_fine_grid(pixels, self.factors)))

    def _moved(self, array: Tensor, shift: Sequence[float], sign: int) -> Tensor:
        """Move a map by a frame's shift, in whole pixels. Zeros come in at an open border."""
        steps = [sign * round(pixels) for pixels in shift]
        array = array.roll(steps, self.grid.axes)
        for axis, step in zip(self.grid.axes, steps, strict=True):
            if step and not self.wraps:
                length = min(abs(step), array.shape[axis])
                array.narrow(axis, 0 if step > 0 else array.shape[axis] - length, length).zero_()
        return array


def _packed(valid: Tensor) -> np.ndarray | None:
    return None if valid.all() else np.packbits(valid.cpu().numpy())
