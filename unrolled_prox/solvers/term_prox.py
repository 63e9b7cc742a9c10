"""The prox of a whole term, operator included, in the cases where it is known exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..functions.base import Function, Term
from ..operators.bands import Signal, add_scaled
from ..operators.base import Identity, Operator
from ..operators.least_squares import LeastSquares
from ..operators.synthesis_least_squares import SynthesisLeastSquares
from .base import Proxes, exact_proxes
from .squares import Squares


@dataclass(frozen=True)
class ComposedProx:
    """The prox of f∘L for LL* = χI, clipped to `boxes` (Combettes and Pesquet, Props. 11, 12).

    The clipping is exact if L is the identity and f is pointwise.
    """

    term: Term
    chi: float
    boxes: Sequence[Function] = ()

    def __call__(self, v: Signal, step: Tensor, proxes: Proxes = exact_proxes) -> Signal:
        operator = self.term.operator
        mapped = operator(v)
        (moved,) = proxes([self.term.function], [mapped], [self.chi * step])
        for box in self.boxes:
            moved = box.prox(moved, 1.0)
        if isinstance(operator, Identity):
            return moved
        return add_scaled(v, 1 / self.chi, operator.adjoint(moved - mapped))


@dataclass(frozen=True)
class TightDataProx:
    """The prox of a closed-form data term, of x or else of F*c for F*F = νI (Proposition 27)."""

    prox: ComposedProx
    step: Tensor
    frame: Operator | None = None
    nu: float = 1.0

    def at(self, step: Tensor) -> Self:
        """Return the prox for another step."""
        return replace(self, step=step)

    def __call__(self, v: Signal, guess: Signal) -> tuple[Tensor, Signal]:
        """Return the prox at v as an image, and as coefficients if there is a frame."""
        if self.frame is None:
            return self.prox(v, self.step), None
        synthesised = self.frame.adjoint(v)
        x = self.prox(synthesised, self.nu * self.step)
        return x, v + self.frame((x - synthesised) / self.nu)


@dataclass(frozen=True)
class GaussianDataProx:
    """The prox of a Gaussian data term behind any operator and any frame: a linear solve."""

    squares: Squares
    least_squares: LeastSquares

    @classmethod
    def of(cls, squares: Squares, frame: Operator | None, like: Tensor) -> Self:
        """Return the prox for x like `like`, or for its coefficients. Call `at` before use."""
        if frame is None:
            return cls(squares, LeastSquares([Identity(), squares.operator], like))
        return cls(squares, SynthesisLeastSquares([frame, squares.operator], like, [True, False]))

    @property
    def is_exact(self) -> bool:
        """Whether the solve is direct, and not a few conjugate gradients."""
        return self.least_squares.is_direct

    def at(self, step: Tensor) -> Self:
        """Return the prox for another step."""
        weights = [1 / step, 1 / self.squares.variance]
        return replace(self, least_squares=self.least_squares.weighted(weights))

    def __call__(self, v: Signal, guess: Signal) -> tuple[Tensor, Signal]:
        """Return the prox at v as an image, and as coefficients if there is a frame."""
        fit = self.least_squares.solve([v, self.squares.target], guess)
        return fit.x, None if isinstance(v, Tensor) else fit.variable
