"""What every linear operator provides, and the operators that need nothing else."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._tensors import without_autocast
from .bands import Signal
from .foreign import with_true_gradient
from .grid import Grid
from .polyphase import Polyphase

# The structure of L*L: a number for a multiple of the identity, the real half spectrum of a
# circulant matrix, or None if it has no structure to exploit.
Gram: TypeAlias = float | Tensor | None

_PACKAGE = __name__.partition(".")[0] + "."
_MAPS = ("forward", "adjoint")
_COMPUTING = (*_MAPS, "from_spectrum", "to_spectrum", "on", "gram")


def is_foreign(kind: type) -> bool:
    """Say whether a class is from outside the package."""
    return not kind.__module__.startswith(_PACKAGE)


class Operator(nn.Module):
    """A linear map L from `(batch, channel, *spatial)` tensors to tensors or `Bands`.

    A subclass writes `forward` and `adjoint`. Declaring `gram` or `period` lets the solvers invert
    Σ ηᵢ Lᵢ*Lᵢ directly; without either they use conjugate gradients. `A @ B` is the composition.

    Autocast does not reach into an operator. One that autograd cannot follow, such as one written
    in NumPy, is differentiated by its adjoint.
    """

    is_convolution = False
    # A solver tests the adjoint of any operator from outside the package, and of one that says so.
    is_trusted = True
    # Whether it calls functions that a user gave it.
    runs_foreign_code = False
    # The conjugate gradients that a linear step takes for it. Each starts from the last iterate, so
    # the error of a few dies out as a solver settles.
    inner_steps = 6
    # Whether x's channels are the real parts, and then the imaginary parts, of a complex unknown.
    takes_complex = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _COMPUTING:
            method = vars(cls).get(name)
            if inspect.isfunction(method):
                # In half precision a map is not linear enough for a solver to invert.
                method = without_autocast(method)
                if name in _MAPS and (cls.runs_foreign_code or is_foreign(cls)):
                    method = with_true_gradient(method, name)
                setattr(cls, name, method)

    def forward(self, x: Signal) -> Signal:
        """Return Lx."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, y: Signal) -> Signal:
        """Return L*y, for the real inner product Re⟨·, ·⟩."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def as_unknown(self, x: Tensor) -> Tensor:
        """Return the solvers' real x as the user knows it, which may be complex."""
        return torch.complex(*x.chunk(2, 1)) if self.takes_complex and not x.is_complex() else x

    def gram(self, grid: Grid) -> Gram:
        """Return L*L: a number, a real half spectrum if it is circulant, or else None."""
        return None

    def likeness(self, grid: Grid) -> Tensor | None:
        """Return the half spectrum of a circulant matrix that is like L*L, if one is known."""
        return None

    def period(self, grid: Grid) -> tuple[int, ...] | None:
        """Return a shift along each axis that L*L commutes with, or None if there is none.

        Each divides its axis's length. L*L must not mix channels.
        """
        return None if self.gram(grid) is None else (1,) * grid.ndim

    def polyphase_gram(self, polyphase: Polyphase, leading: Sequence[int] = (1, 1)) -> Tensor:
        """Return L*L as one matrix per frequency, for a multiple of its `period`.

        `leading` is the `(batch, channel)` of x, which matters if L differs along them.
        """
        gram = self.gram(polyphase.grid)
        if gram is not None:
            return polyphase.circulant(gram)
        return polyphase.measure(lambda x: self.adjoint(self(x)), leading)

    def cogram(self, grid: Grid) -> float | None:
        """Return χ if LL* = χI, or else None."""
        return None

    def codomain(self, grid: Grid) -> Grid | None:
        """Return the grid of Lx, or None if that is unknown or Lx is not an image."""
        return None

    def octaves(self, ndim: int) -> Sequence[float] | None:
        """Return how often each array of Lx is halved, at a size that allows all its decimation.

        None leaves an adaptive network to read that off the shapes.
        """
        return None

    def on(self, grid: Grid) -> Operator:
        """Return the same map, with all that depends on the grid computed once."""
        return self

    def __matmul__(self, inner: Operator) -> Operator:
        if not isinstance(inner, Operator):
            return NotImplemented
        if isinstance(self, Identity):
            return inner
        return self if isinstance(inner, Identity) else Composition(self, inner)


class Identity(Operator):
    """Lx = x."""

    is_convolution = True

    def forward(self, x: Signal) -> Signal:
        return x

    def adjoint(self, y: Signal) -> Signal:
        return y

    def gram(self, grid: Grid) -> float:
        return 1.0

    def cogram(self, grid: Grid) -> float:
        return 1.0

    def codomain(self, grid: Grid) -> Grid:
        return grid


class Composition(Operator):
    """Lx = outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.takes_complex = inner.takes_complex
        self.is_convolution = outer.is_convolution and inner.is_convolution

    def forward(self, x: Signal) -> Signal:
        return self.outer(self.inner(x))

    def adjoint(self, y: Signal) -> Signal:
        return self.inner.adjoint(self.outer.adjoint(y))

    def gram(self, grid: Grid) -> Gram:
        between = self.inner.codomain(grid)
        outer = None if between is None else self.outer.gram(between)
        inner = self.inner.gram(grid)
        if outer is None or inner is None:
            return None
        commutes = isinstance(outer, float) or self.inner.is_convolution
        return outer * inner if commutes else None

    def period(self, grid: Grid) -> tuple[int, ...] | None:
        if self.inner.is_convolution:
            return self.outer.period(grid)
        between = self.inner.codomain(grid)
        is_isometry = between is not None and isinstance(self.outer.gram(between), float)
        return self.inner.period(grid) if is_isometry else None

    def cogram(self, grid: Grid) -> float | None:
        between = self.inner.codomain(grid)
        outer = None if between is None else self.outer.cogram(between)
        inner = self.inner.cogram(grid)
        return None if outer is None or inner is None else outer * inner

    def codomain(self, grid: Grid) -> Grid | None:
        between = self.inner.codomain(grid)
        return None if between is None else self.outer.codomain(between)

    def octaves(self, ndim: int) -> Sequence[float] | None:
        return self.outer.octaves(ndim) if self.inner.is_convolution else None

    def on(self, grid: Grid) -> Operator:
        between = self.inner.codomain(grid)
        outer = self.outer if between is None else self.outer.on(between)
        return Composition(outer, self.inner.on(grid))
