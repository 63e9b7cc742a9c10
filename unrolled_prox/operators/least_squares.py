"""The linear step of the splitting methods, by the cheapest exact route."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from .bands import Signal, accumulate, per_item, safe_divide
from .base import Gram, Operator
from .conjugate_gradients import conjugate_gradients
from .grid import Grid
from .polyphase import Polyphase, invert, is_definite
from .spectral import SpectralOperator


class Fit(NamedTuple):
    """The minimiser as an image `x` and as the problem's `variable`, and each term's Lᵢx."""

    x: Tensor
    variable: Signal
    mapped: Iterable[Signal]  # to be read once; each may be computed only then


class LeastSquares:
    """Minimises Σ ηᵢ‖Lᵢx − vᵢ‖², that is x = (Σ ηᵢ Lᵢ*Lᵢ)⁻¹ Σ ηᵢ Lᵢ*vᵢ.

    The inverse is a division if every Lᵢ*Lᵢ is scalar, a division of spectra if they are
    circulant, one small system per frequency if they have a period (filter banks, decimated
    blur), and otherwise conjugate gradients, preconditioned by a circulant likeness.
    Call `weighted` to set the ηᵢ, then `solve`.

    Args:
        operators: The Lᵢ, each already `on` the grid.
        like: A tensor with the shape, dtype and device of x.
    """

    weights: Sequence[Tensor]
    inverse: Tensor

    def __init__(self, operators: Sequence[Operator], like: Tensor) -> None:
        self.operators = operators
        self.like = like
        self.grid = Grid.of(like)
        declared = [operator.gram(self.grid) for operator in operators]
        self.is_declared = [gram is not None for gram in declared]
        self.inner_steps = min(
            (
                each.inner_steps
                for each, gram in zip(operators, declared, strict=True)
                if gram is None
            ),
            default=Operator.inner_steps,
        )
        self.is_scalar = all(isinstance(gram, float) for gram in declared)
        self.is_direct = all(self.is_declared)
        self.polyphase = self._find_polyphase()
        if self.polyphase is not None:
            self.grams: Sequence[float | Tensor] = self._polyphase_grams(self.polyphase)
            if self._is_invertible(declared):
                self.is_scalar, self.is_direct = False, True
                return
            self.polyphase = None
        self.grams = [
            self._circulant_likeness(operator) if gram is None else gram
            for operator, gram in zip(operators, declared, strict=True)
        ]

    def weighted(self, weights: Sequence[Tensor]) -> Self:
        """Return the solver for these ηᵢ, each of shape `(batch,)`."""
        weighted = copy.copy(self)
        weighted._factorise(weights)
        return weighted

    def solve(self, targets: Sequence[Signal], guess: Signal) -> Fit:
        """Return the minimiser for these vᵢ. Only conjugate gradients read `guess`."""
        if self.is_scalar:
            x = self.inverse * self._gather(targets)
        elif self.is_direct:
            spectrum = self._times(self.inverse, self._gather_spectrum(targets))
            x = self.grid.array(spectrum)
            return Fit(x, x, self._spread(x, spectrum))
        else:
            x = conjugate_gradients(
                self._normal_product,
                self._gather(targets),
                guess,
                self.inner_steps,
                lambda residual: self.grid.array(self.inverse * self.grid.spectrum(residual)),
            )
        return Fit(x, x, self._spread(x))

    def _factorise(self, weights: Sequence[Tensor]) -> None:
        self.weights = [per_item(weight, self.like) for weight in weights]
        normal = self._normal_matrix()
        # Where no operator sees a frequency, zero there is the minimiser of least norm.
        self.inverse = safe_divide(1.0, normal) if self.polyphase is None else invert(normal)

    def _find_polyphase(self) -> Polyphase | None:
        """Return the grouping of frequencies, if the solve needs one and the operators allow it."""
        if self.is_direct:
            return None
        return Polyphase.common(self.grid, (each.period(self.grid) for each in self.operators))

    def _polyphase_grams(self, polyphase: Polyphase) -> list[Tensor]:
        return [each.polyphase_gram(polyphase, self.like.shape[:2]) for each in self.operators]

    def _is_invertible(self, declared: Sequence[Gram]) -> bool:
        """Say whether the polyphase matrices have inverses, whatever the ηᵢ."""
        has_identity = any(isinstance(gram, float) for gram in declared)
        return has_identity or is_definite(cast(Sequence[Tensor], self.grams))

    def _times(self, matrix: float | Tensor, spectrum: Tensor) -> Tensor:
        """Multiply a half spectrum by another, or by polyphase matrices."""
        if self.polyphase is None:
            return matrix * spectrum
        return self.polyphase.apply(cast(Tensor, matrix), spectrum)

    def _per_matrix(self, weight: Tensor) -> Tensor:
        """Shape a weight of each item to broadcast against the grams."""
        return weight if self.polyphase is None else weight.reshape(-1, 1, 1, 1, 1)

    def _normal_matrix(self) -> Tensor:
        """Return Σ ηᵢ Lᵢ*Lᵢ as a half spectrum, or as polyphase matrices."""
        pairs = zip(self.weights, self.grams, strict=True)
        first, *rest = (self._per_matrix(eta) * gram for eta, gram in pairs)
        return sum(rest, first)

    def _normal_product(self, x: Tensor) -> Tensor:
        """Return Σ ηᵢ Lᵢ*Lᵢx, with one pair of FFTs for all the circulant terms."""
        terms = list(zip(self.operators, self.weights, self.grams, self.is_declared, strict=True))
        circulant = [eta * gram for _, eta, gram, is_declared in terms if is_declared]
        total = self.grid.array(sum(circulant) * self.grid.spectrum(x)) if circulant else None
        for operator, eta, _, is_declared in terms:
            if not is_declared:
                total = accumulate(total, eta, operator.adjoint(operator(x)))
        assert total is not None
        return total

    def _gather(self, targets: Iterable[Signal]) -> Tensor:
        """Return Σ ηᵢ Lᵢ*vᵢ."""
        total = None
        for operator, eta, target in zip(self.operators, self.weights, targets, strict=True):
            total = accumulate(total, eta, operator.adjoint(target))
        assert total is not None
        return total

    def _gather_spectrum(self, targets: Sequence[Signal]) -> Tensor:
        """Return the half spectrum of Σ ηᵢ Lᵢ*vᵢ, with one FFT for all the spatial operators."""
        spatial, spectral = None, []
        for operator, eta, target in zip(self.operators, self.weights, targets, strict=True):
            if isinstance(operator, SpectralOperator) and operator.prefers_spectrum:
                spectral.append((operator, eta, target))
            else:
                spatial = accumulate(spatial, eta, operator.adjoint(target))
        total = None if spatial is None else self.grid.spectrum(spatial)
        del spatial
        for operator, eta, target in spectral:
            total = accumulate(total, eta, operator.to_spectrum(target))
        assert total is not None
        return total

    def _spread(self, x: Tensor, spectrum: Tensor | None = None) -> Iterator[Signal]:
        """Yield each Lᵢx, from the spectrum of x where that saves an FFT."""
        for operator in self.operators:
            if spectrum is None or not isinstance(operator, SpectralOperator):
                yield operator(x)
            else:
                yield operator.from_spectrum(spectrum) if operator.prefers_spectrum else operator(x)

    def _circulant_likeness(self, operator: Operator) -> Tensor:
        """Return L's own likeness, or the spectrum of L*L if it acted as it does at the centre."""
        power = operator.likeness(self.grid)
        if power is None:
            impulse = torch.zeros_like(self.like)
            centre: tuple[Any, ...] = (..., *(length // 2 for length in self.grid.shape))
            impulse[centre].fill_(1)
            power = self.grid.spectrum(operator.adjoint(operator(impulse))).abs()
        peak = power.amax(self.grid.axes, keepdim=True)
        # The floor keeps the preconditioner definite, even if L does not see the centre.
        return torch.where(peak > 0, power + 1e-3 * peak, 1)
