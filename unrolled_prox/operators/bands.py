"""A frame's coefficients, and arithmetic that treats them and plain tensors alike."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._tensors import may_overwrite, real_type


@dataclass(frozen=True, eq=False)
class Bands:
    """The coefficients of a frame. They add, subtract and scale like one tensor.

    `torch.compile` cannot trace an operator between `Bands` and a tensor: use `bandwise` there.

    Attributes:
        arrays: One `(batch, channel, subband, *spatial)` tensor per level, finest first, then
            the lowpass.
        shape: The spatial shape of the array that they describe.
        lowpasses: How many of the last `arrays` are lowpass: one per member of a union.
    """

    arrays: tuple[Tensor, ...]
    shape: tuple[int, ...]
    lowpasses: int = 1

    @property
    def details(self) -> tuple[Tensor, ...]:
        """The arrays that are not lowpass."""
        return self.arrays[: len(self.arrays) - self.lowpasses]

    @property
    def lowpass(self) -> Tensor:
        """The last lowpass array."""
        return self.arrays[-1]

    def __add__(self, other: Operand) -> Bands:
        return bandwise(operator.add, self, other)

    def __sub__(self, other: Operand) -> Bands:
        return bandwise(operator.sub, self, other)

    def __rsub__(self, other: Operand) -> Bands:
        return bandwise(operator.sub, other, self)

    def __mul__(self, other: Operand) -> Bands:
        return bandwise(operator.mul, self, other)

    def __truediv__(self, other: Operand) -> Bands:
        return bandwise(operator.truediv, self, other)

    def __rtruediv__(self, other: Operand) -> Bands:
        return bandwise(operator.truediv, other, self)

    def __neg__(self) -> Bands:
        return bandwise(operator.neg, self)

    __radd__ = __add__
    __rmul__ = __mul__


# torch has no public way to do this: `export.register_dataclass` would make leaves of the shape,
# which `vmap` refuses.
pytree.register_pytree_node(
    Bands,
    lambda bands: (list(bands.arrays), (bands.shape, bands.lowpasses)),
    lambda arrays, layout: Bands(tuple(arrays), *layout),
    serialized_type_name="unrolled_prox.Bands",
)

# A Tensor or Bands. Which of the two depends on the operator at run time, so mypy is not told.
Signal: TypeAlias = Any
Operand: TypeAlias = Bands | Tensor | float


def bandwise(function: Callable[..., Tensor], *operands: Any) -> Signal:
    """Apply `function` to each level of the operands that are `Bands`, or once if none is."""
    for layout in operands:
        if isinstance(layout, Bands):
            count = len(layout.arrays)
            columns = [v.arrays if isinstance(v, Bands) else (v,) * count for v in operands]
            return with_arrays(layout, [function(*row) for row in zip(*columns, strict=True)])
    return function(*operands)


def arrays_of(signal: Signal) -> tuple[Tensor, ...]:
    """Return the tensors that make up a signal."""
    return signal.arrays if isinstance(signal, Bands) else (signal,)


def with_arrays(like: Signal, arrays: list[Tensor]) -> Signal:
    """Undo `arrays_of`: return `arrays` in the structure of `like`."""
    if isinstance(like, Bands):
        return Bands(tuple(arrays), like.shape, like.lowpasses)
    return arrays[0]


def per_item(value: Operand, like: Signal) -> Any:
    """Make `value` broadcast against `like`; a 1-D tensor holds one number per batch item."""
    if not isinstance(value, Tensor):
        return value
    array = arrays_of(like)[0]
    if value.is_floating_point():
        value = value.to(array.device, real_type(array))
    return value.reshape(-1, *[1] * (array.ndim - 1)) if value.ndim == 1 else value


def item_sum(signal: Signal) -> Tensor:
    """Sum everything but the batch axis; shape `(batch,)`."""
    first, *rest = (array.flatten(1).sum(1) for array in arrays_of(signal))
    return sum(rest, first)


def inner(a: Signal, b: Signal) -> Tensor:
    """Return the real inner product Re⟨a, b⟩ of each batch item; shape `(batch,)`."""
    return item_sum(bandwise(lambda u, v: (u.conj() * v).real, a, b))


def squared_magnitude(array: Tensor) -> Tensor:
    """Return |array|², which unlike `abs` is quick for complex numbers and smooth at zero."""
    if not array.is_complex():
        return array * array
    real, imaginary = _as_real(array).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def safe_sqrt(array: Tensor) -> Tensor:
    """Return the square root, with a finite gradient at zero."""
    return array.clamp_min(torch.finfo(array.dtype).tiny).sqrt()


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Return the quotient, or zero with a finite gradient where the denominator is not positive."""
    usable = denominator > torch.finfo(denominator.dtype).tiny
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def add_scaled(base: Signal, factor: Operand, direction: Signal) -> Signal:
    """Return base + factor·direction in one pass; `factor` is read by `per_item`."""
    if isinstance(factor, int | float):
        return bandwise(lambda b, d: torch.add(b, d, alpha=factor), base, direction)
    return bandwise(torch.addcmul, base, per_item(factor, direction), direction)


def accumulate(total: Tensor | None, weight: Tensor, term: Tensor) -> Tensor:
    """Return total + weight·term, in the memory of `total` if possible."""
    if total is None:
        return weight * term
    if total.shape == term.shape and may_overwrite(total, weight, term):
        return total.addcmul_(weight, term)
    return torch.addcmul(total, weight, term)


def reflect(point: Signal, centre: Signal) -> Signal:
    """Return 2·centre − point in one pass."""
    return bandwise(lambda a, b: _like(a, torch.lerp(_as_real(a), _as_real(b), 2.0)), point, centre)


def towards_reflection(start: Signal, share: Tensor, point: Signal, centre: Signal) -> Signal:
    """Go a `share` of the way from `start` to 2·centre − point. It may overwrite `point`."""

    def one(array: Tensor, point: Tensor, centre: Tensor) -> Tensor:
        start, point, centre = _as_real(array), _as_real(point), _as_real(centre)
        weight = per_item(share, start)
        if point.shape == centre.shape and may_overwrite(start, weight, point, centre):
            return _like(array, torch.lerp(start, point.lerp_(centre, 2.0), weight, out=point))
        return _like(array, torch.lerp(start, torch.lerp(point, centre, 2.0), weight))

    return bandwise(one, start, point, centre)


def _as_real(array: Tensor) -> Tensor:
    """View complex numbers as pairs, for which torch has vectorised and compiled kernels."""
    return torch.view_as_real(array.resolve_conj()) if array.is_complex() else array


def _like(array: Tensor, pairs: Tensor) -> Tensor:
    """Undo `_as_real(array)`."""
    return torch.view_as_complex(pairs) if array.is_complex() else pairs


def tensors_in(tree: Any) -> list[Tensor]:
    """Return every tensor in nested tuples, lists and `Bands`, such as a solver's state."""
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, Tensor)]


def with_tensors(tree: Any, tensors: list[Tensor] | tuple[Tensor, ...]) -> Any:
    """Undo `tensors_in`: return `tree` with its tensors replaced, in order."""
    supply = iter(tensors)
    return pytree.tree_map_only(Tensor, lambda _: next(supply), tree)
