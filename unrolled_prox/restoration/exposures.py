"""The arguments of `fuse`, shared out among its frames, and each frame's survey."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import on_host, take
from .._checks import require
from .._tensors import as_real
from ..imaging.alignment import Exposure
from ..imaging.merging import Frame
from ..imaging.statistics import variance_of
from ..imaging.upscaling import repeated
from ..noise.blanks import without_thin_lines
from ..noise.laws import Noise, levels_of, with_levels
from ..operators.linear_map import is_operator
from . import arrays
from .computation import as_tensors
from .deciding import binned_psf, decide
from .layout import Layout
from .request import read_request
from .sampling import samples

# The most pixels along each axis that frames are compared on, for 1, 2 and 3 axes.
_COMPARED = (2**20, 1024, 128)


class Exposures:
    """Each frame is surveyed as `restore` would survey it, one channel at a time.

    Attributes:
        factors: The upscaling along each spatial axis.
        spacing: Of the result's samples.
        encoding: The tone curve that reading a frame undoes.
        contrast: The first frame's, in its units.
        is_estimated: Whether the noise was read from the frames.
        is_white: Whether all of it is white.
        resolution: As in `Options`, or zeros.
    """

    def __init__(self, frames: Any, psfs: Any, given: dict[str, Any]) -> None:
        is_list = isinstance(frames, list | tuple)
        require(is_list or np.ndim(frames) > 1, "give the frames along a first axis, or in a list")
        self.frames = [arrays.checked(frames[index]) for index in range(len(frames))]
        require(len(self.frames) > 0, "there is no frame")
        shape, axis = tuple(self.frames[0].shape), given["channel_axis"]
        for index, frame in enumerate(self.frames):
            require(
                tuple(frame.shape) == shape,
                f"the frames have different sizes: frame {index} is {tuple(frame.shape)}, and the"
                f" first {shape}; crop or pad them, and mask the padding",
            )
        require(axis not in (0, -1 - len(shape)), "channel_axis is the frames' axis; count it too")
        axis = axis if axis is None or axis < 0 else axis - 1
        ndim = len(shape) - (axis is not None)
        require(0 < ndim <= 3, f"a frame has {ndim} spatial axes, but may have 1, 2 or 3")
        require(
            axis is not None or not (ndim == 3 and shape[2] <= 4 < shape[0]),
            f"a frame, of shape {shape}, looks like a picture with its channels last; pass"
            " channel_axis=-1",
        )
        self.layout = Layout.of(shape, ndim, axis)
        self.requests, self.decisions = [], []
        for index, own in enumerate(zip(*self._shared_out(psfs, given, ndim), strict=True)):
            psf, noise, mask, variance = own
            mask, variance = (
                a
                if a is None
                else self.layout.pack(arrays.spread_over(name, a, self.frames[index], axis))[0]
                for name, a in (("mask", mask), ("variance", variance))
            )
            # The method has no bearing on the survey, and this one is decided on at no cost.
            apart: dict[str, Any] = {
                "channel_axis": None,
                "method": "richardson-lucy",
                "iterations": None,
                "tol": None,
            }
            apart |= {"noise": noise, "mask": mask, "variance": variance, "tile": None}
            apart["spacing"] = given["spacing"] or [1.0] * ndim
            try:
                request, raw, _ = read_request(
                    self.layout.pack(self.frames[index])[0], psf, given | apart
                )
                found = [
                    decide(request, i, each)[0] for i, each in enumerate(samples(request, raw))
                ]
            except ValueError as error:
                raise ValueError(f"frame {index}: {error}") from None
            self.requests.append((request.items[0].blurs[0].psf, raw))
            self.decisions.append(found)
        options, first = request.options, self.decisions[0]
        self.factors, self.encoding, self.device = options.upscale, options.encoding, options.device
        self.spacing = options.spacing or [1.0] * ndim
        self.contrast = max(d.wholes[0].contrast * d.detector.scale for d in first)
        self.is_estimated = any(found[0].origin == "estimated" for found in self.decisions)
        planes = [d.detector.planes[0] for found in self.decisions for d in found]
        self.is_white = all(plane.noise.spectrum is None for plane in planes)
        self.resolution = options.resolution or [0] * ndim
        self.dtype = getattr(torch, arrays.float_type(self.frames[0]).name)

    def __len__(self) -> int:
        return len(self.frames)

    def frame(self, index: int, shift: tuple[float, ...]) -> Frame:
        """Return one frame, ready to merge."""
        psf = torch.tensor(self._psf(index), dtype=self.dtype, device=self.device)
        return Frame(functools.partial(self._read, index), psf, shift, 1 / self._variance(index))

    def outline(self, index: int) -> Exposure:
        """Return the middle of one frame's brightness, to compare it with another's."""
        read = self._read(index)[:2]
        most, lengths = _COMPARED[len(self.factors) - 1], read[0].shape[2:]
        middle = [slice(max(n - most, 0) // 2, (n + most) // 2) for n in lengths]
        values, valid = (on_host(take(array[:, 0], middle)) for array in read)
        counts = valid.sum(0)
        brightness = (values.astype(float) * valid).sum(0) / counts.clip(1, None)
        sigma = np.sqrt(self._variance(index) / max(int(counts.max()), 1))
        return Exposure(brightness, counts > 0, binned_psf(self._psf(index), self.factors), sigma)

    def with_blanks(self, x: Tensor, unseen: Tensor) -> Tensor:
        """Give a `(channel, *spatial)` result the first frame's blanks, where no frame saw more."""
        planes = list(x)
        for channel, decision in enumerate(self.decisions[0]):
            if (blank := decision.detector.blank) is not None:
                raw = as_tensors(self.requests[0][1].at(channel), self.device)
                found = without_thin_lines(decision.detector.read_light(raw).blank, x.ndim - 1)
                found = repeated(found, self.factors)[0] & unseen[channel, 0]
                planes[channel] = planes[channel].masked_fill(found, blank.values[0])
        return torch.stack(planes)

    def like_frames(self, x: Tensor) -> Any:
        """Return a `(channel, *spatial)` tensor as the kind of array that a frame is."""
        x, first = self.layout.unpack(x[None]), self.frames[0]
        return x.to(first.device) if isinstance(first, Tensor) else x.cpu().numpy()

    def _psf(self, index: int) -> np.ndarray:
        psf = self.requests[index][0]
        return np.ones([1] * len(self.factors)) if psf is None else psf

    def _variance(self, index: int) -> float:
        each = [(d.wholes[0].sigma * d.detector.scale) ** 2 for d in self.decisions[index]]
        return float(np.mean(each))

    def _read(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        columns = []
        for channel, decision in enumerate(self.decisions[index]):
            raw = as_tensors(self.requests[index][1].at(channel), self.device)
            (pixels,), law = (
                decision.detector.read(raw).planes,
                decision.detector.planes[0].noise.law,
            )
            values, valid, _, variance = pixels.mapped(lambda array: array[:, None])
            valid = torch.ones_like(values, dtype=torch.bool) if valid is None else valid
            variance = variance_of(values, valid, law) if variance is None else variance
            scale = decision.detector.scale
            columns.append((law.signal(values) * scale, valid, variance * scale * scale))
        values, valid, variance = (torch.cat(column) for column in zip(*columns, strict=True))
        return values.to(self.dtype), valid, variance.to(self.dtype)

    def _shared_out(self, psfs: Any, given: dict[str, Any], ndim: int) -> list[list[Any]]:
        """Return the PSF, the noise, the mask and the variance of each frame."""
        count, noise = len(self), given["noise"]
        require(not is_operator(psfs), "fuse takes plain PSFs; for operators, restore with a Stack")

        def each(name: str, value: Any, is_per_frame: bool) -> list[Any]:
            require(
                not is_per_frame or len(value) in (1, count),
                f"there are {len(value) if is_per_frame else 0} {name} for {count} frames; give"
                " one for each, or one for all",
            )
            return [value[i % len(value)] if is_per_frame else value for i in range(count)]

        def axes(value: Any) -> int:
            if isinstance(value, list | tuple):
                return 1 + max(map(axes, value), default=0)
            return getattr(value, "ndim", 0)

        require(
            psfs is None or axes(psfs) in (ndim, ndim + 1),
            f"a frame has {ndim} spatial axes, so the PSFs need {ndim}, or {ndim + 1} for one each",
        )
        noises = each("noises", noise, isinstance(noise, list | tuple))
        if isinstance(noise, Noise):
            levels = {
                name: each("noise levels", as_real(name, level).flatten(), True)
                for name, level in levels_of(noise).items()
                if isinstance(level, Tensor)
            }
            noises = [
                with_levels(noise, {k: float(v[i]) for k, v in levels.items()})
                for i in range(count)
            ]
        whole = self.frames[0].ndim + 1
        maps = [
            each(
                f"{name}s",
                given[name],
                isinstance(given[name], list | tuple) or axes(given[name]) == whole,
            )
            for name in ("mask", "variance")
        ]
        return [each("PSFs", psfs, axes(psfs) > ndim), noises, *maps]
