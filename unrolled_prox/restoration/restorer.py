"""`restore` as a module: decided once, and then only computed."""

import copy
import dataclasses
import itertools
import operator
from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import shifts, take
from .._checks import require
from .._tensors import as_real, as_tensor, compile_time_constant, held_type, store
from ..imaging.upscaling import repeated
from ..methods.base import Networks
from ..methods.learned import Learned
from ..methods.names import networks_for
from ..noise.laws import Noise, levels_of
from ..noise.pixels import Raw
from ..operators.varying_blur import VaryingBlur
from . import arrays
from .computation import Tensors, restore_tile
from .deciding import decide
from .decision import Decision
from .findings import log_decisions
from .inverse import Inverse, is_inverse
from .request import Request, packed_psfs, per_plane, read_request
from .restore import with_defaults
from .sampling import samples
from .stored import recovered, stored
from .tiles import Span

_DECISIONS = "decisions"
_NETWORKS = ("rule", "shipped", "deep", "calibrated")


class Restorer(nn.Module):
    """`restore` for many arrays of one kind, with every decision made from an example.

    It is differentiable, follows `.to()`, never waits for a device, and passes
    `torch.compile(fullgraph=True)` and `torch.export`. A PSF or a noise level that is an
    `nn.Parameter`, and a network given as `method`, are its parameters.

    The noise, the method, the level of no light and the values of blank or clipped pixels are the
    example's. The contrast, the ground and the places of bad pixels are each array's own,
    but with periodic borders those are looked for only if the example had some. Its state dict
    holds those decisions.

    Args:
        example: An array or a tensor. If it has batch axes, the first may have any length later,
            and its first entry is the example. Later images may have any size.
        psf: As in `restore`, but the same along that first axis.
        options: Those of `restore`, except `callback` and `progress`. `mask`, `variance` and the
            noise's levels must be the same along that first axis too.
    """

    psf: Tensor | None
    mask: Tensor | None
    variance: Tensor | None
    rule: Any
    shipped: Any
    deep: Any
    calibrated: Any

    def __init__(self, example: Any, psf: Any = None, **options: Any) -> None:
        super().__init__()
        given = with_defaults(options)
        require(
            given["callback"] is None and not given["progress"],
            "a Restorer takes no callback and shows no progress; call restore for those",
        )
        self.inverse = None
        if is_inverse(psf):
            first = [each[:1] for each in example] if isinstance(example, list) else example[:1]
            self.inverse = Inverse(first, psf, given, with_defaults({})).announced()
            if not isinstance(given["method"], nn.Module):  # Shipped ones are shared by all calls.
                self.inverse.method = copy.deepcopy(self.inverse.method)
            return
        example = arrays.checked(example)
        layout = read_request(example, psf, given)[0].layout
        # Where the first batch axis is, which may be after the channels.
        self.batch_axis = int(layout.channel_axis == 0) if layout.batch else None
        if self.batch_axis is not None:
            example = example[(*[slice(None)] * self.batch_axis, slice(1))]
        try:
            request, raw, _ = read_request(example, psf, given)
        except ValueError as error:
            raise ValueError(f"a Restorer treats all of a batch alike, but {error}") from None
        self.shape = tuple(example.shape)
        self.decisions = []
        for index, sample in enumerate(samples(request, raw)):
            self.decisions += (own := decide(request, index, sample, is_example=True))
            log_decisions(request, own)
        self.request = dataclasses.replace(request, psfs=None, levels={})

        device, dtype = request.options.device, getattr(torch, arrays.float_type(example).name)
        self.method = request.options.module
        self._gather_networks(device)
        psf = psf.psfs if isinstance(psf, VaryingBlur) else psf
        self.learns_psf = isinstance(psf, nn.Parameter)
        store(self, "psf", psf if self.learns_psf else _kept(request.psfs, device, dtype))
        store(self, "mask", _kept(raw.mask, device, dtype))
        store(self, "variance", _kept(raw.variance, device, dtype))
        self.level_names = list(request.levels)
        for name in self.level_names:
            level = levels_of(given["noise"])[name] if isinstance(given["noise"], Noise) else None
            is_learned = isinstance(level, nn.Parameter)
            store(self, f"noise_{name}", level if is_learned else _kept(level, device, dtype))

    def forward(self, observed: Tensor) -> Tensor:
        """Return the restored tensor, in float32, or float64 if `observed` is."""
        if self.inverse is not None:
            return self.inverse(self.inverse.read(observed))
        observed = as_real("observed", observed)
        request, tiles = _planned(self, tuple([operator.index(n) for n in self._size_of(observed)]))
        layout, factors = request.layout, request.options.upscale
        if layout.channel_axis is not None:
            observed = observed.movedim(layout.channel_axis, len(layout.batch))
        whole = observed.reshape(-1, len(self.request.items), layout.channels, *layout.spatial)
        count = len(self.request.items[0].blurs)
        data = whole[:, :, :count]
        if not all(decision.detector.has_holes for decision in self.decisions):
            data = _without_holes(data, len(factors))
        mask, variance = (a if a is None else a.expand_as(data) for a in (self.mask, self.variance))
        raw, tensors = (
            Raw(data, mask, variance if variance is None else variance.to(data)),
            self._tensors(),
        )
        result = data.new_empty(
            *data.shape[:3], *[n * f for n, f in zip(layout.spatial, factors, strict=True)]
        )
        for spans in tiles:
            read = [span.read for span in spans]
            part = Raw(*[a if a is None else take(a, read) for a in raw])
            cores = [span.scaled(f).core for span, f in zip(spans, factors, strict=True)]
            result[:, :, :, *cores] = restore_tile(request, tensors, self.decisions, part, spans)
        if count < layout.channels:
            result = torch.cat([result, repeated(whole[:, :, count:], factors)], 2)
        result = result.reshape(*observed.shape[: -len(factors)], *result.shape[3:])
        if layout.channel_axis is None:
            return result
        return result.movedim(len(layout.batch), layout.channel_axis)

    def _size_of(self, observed: Tensor) -> list[int]:
        """Return the spatial shape, if all else is as it was planned."""
        layout, shape = self.request.layout, list(self.shape)
        others = [axis for axis in range(len(shape)) if axis != layout.channel_axis]
        spatial = others[len(layout.batch) :]
        # A mask or a variance is for one size.
        free = spatial if self.mask is None and self.variance is None else []
        for axis in [*free, self.batch_axis] if observed.ndim == len(shape) else []:
            if axis is not None:
                shape[axis] = observed.shape[axis]
        if list(observed.shape) != shape or 0 in shape:
            raise ValueError(
                f"this Restorer was planned for shape {self.shape}, not {tuple(observed.shape)};"
                " only the first batch axis may differ, and without a mask or a variance the size"
            )
        return [shape[axis] for axis in spatial]

    def _gather_networks(self, device: torch.device) -> None:
        """Hold a copy of each shared module that the decisions need."""
        methods = [method for decision in self.decisions for method in decision.choice.methods]
        networks = networks_for(methods, self.method, device)
        for name in _NETWORKS:
            held, needed = getattr(self, name, None), getattr(networks, name)
            if held is None or needed is None:
                setattr(self, name, copy.deepcopy(needed))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.inverse is None:
            destination[prefix + _DECISIONS] = stored(self.decisions)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        if self.inverse is None:
            if prefix + _DECISIONS in state:
                self._take_over(recovered(state.pop(prefix + _DECISIONS)))
            else:
                self._suit_earlier_release(state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _take_over(self, decisions: list[Decision]) -> None:
        saved, own = ({(d.item, d.channels.stop) for d in ds} for ds in (decisions, self.decisions))
        if max(saved) != max(own):
            raise RuntimeError("that Restorer was planned for other channels than this one")
        self.decisions = decisions
        held = next(itertools.chain(self.parameters(), self.buffers()), None)
        self._gather_networks(self.request.options.device if held is None else held.device)

    def _suit_earlier_release(self, state: Any, prefix: str) -> None:
        """That saved no decisions, and the networks of its own choice. It had no deeper model."""
        if any(key.startswith(f"{prefix}shipped.") for key in state):
            self._take_over([_with_quick_model(decision) for decision in self.decisions])
        for name in _NETWORKS:
            keys = [key for key in state if key.startswith(f"{prefix}{name}.")]
            if getattr(self, name) is None:
                for key in keys:
                    del state[key]
            elif not keys:
                state.update(getattr(self, name).state_dict(prefix=f"{prefix}{name}."))

    def _tensors(self) -> Tensors:
        layout, psfs = self.request.layout, self.psf
        if self.learns_psf and psfs is not None:
            total = psfs.sum(tuple(range(-len(layout.spatial), 0)), keepdim=True)
            if self.request.varies and psfs.ndim > 2 * len(layout.spatial) and not layout.batch:
                psfs, total = psfs[0], total[0]
            psfs = packed_psfs(psfs / total, layout, self.request.varies)
        levels = {n: per_plane(n, getattr(self, f"noise_{n}"), layout) for n in self.level_names}
        networks = Networks(self.rule, self.shipped, self.method, self.deep, self.calibrated)
        return Tensors(psfs, levels, networks)


@compile_time_constant
def _planned(restorer: Restorer, size: tuple[int, ...]) -> tuple[Request, list[list[Span]]]:
    request = restorer.request.resized(size)
    return request, list(request.tiling)


def _with_quick_model(decision: Decision) -> Decision:
    if decision.is_a_colour:
        return decision
    methods = [Learned() if isinstance(m, Learned) else m for m in decision.choice.methods]
    return decision.with_choice(decision.choice._replace(methods=tuple(methods)), decision.weight)


def _kept(array: Any, device: torch.device, dtype: torch.dtype) -> Tensor | None:
    """Return a copy of an array for a module to hold."""
    dtype = held_type(dtype, device)
    return None if array is None else as_tensor(array).detach().to(device, dtype, copy=True)


def _without_holes(data: Tensor, ndim: int) -> Tensor:
    """Give each value that is not finite the mean of its neighbours, or else of its plane."""
    is_finite = data.isfinite()
    total, count = torch.where(is_finite, data, 0), is_finite.to(data.dtype)
    axes = tuple(range(-ndim, 0))
    mean = total.sum(axes, keepdim=True) / count.sum(axes, keepdim=True).clamp_min(1)
    for axis in axes:
        total, count = (sum(shifts(array, axis, 1)) for array in (total, count))  # type: ignore[assignment]
    return torch.where(is_finite, data, (total + 1e-3 * mean) / (count + 1e-3))
